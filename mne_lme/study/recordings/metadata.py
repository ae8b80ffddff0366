"""Pool the subjects' metadata into one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import listing, logger
from mne_lme.study.recordings.evokeds import counts_column
from mne_lme.study.recordings.origins import FOUND, PARTS, Origin, some_of, who, with_found
from mne_lme.study.recordings.recording import Recording
from mne_lme.study.tables.values import as_text


def pool_metadata(
    recordings: Sequence[Recording], metadata: Any, doubt: str | None = None
) -> pd.DataFrame:
    """Stack the recordings' tables, or the user's in their place, with what the input tells.

    That is ``subject``, ``event``, and any ``session``, ``task`` and ``run``. ``doubt`` is the
    warning to give if the subjects have to be taken from the labels.
    """
    tables = [table.reset_index(drop=True) for table in _tables(recordings, metadata)]
    origins = [recording.origin for recording in recordings]
    for origin, table in zip(origins, tables, strict=True):
        if table.columns.has_duplicates:
            twice = listing(table.columns[table.columns.duplicated()])
            raise ValueError(f"The metadata of {who(origin)} has {twice} twice. Rename one.")
    if doubt and not all("subject" in table for table in tables):
        warn("subjects", doubt)
    tables = _with_subject([origin.subject for origin in origins], tables)
    _check_distinct(recordings, tables)
    # The user's own numbering of runs or sessions is not mixed with that of the paths.
    own = {name for table in tables for name in table if name not in table.attrs.get(FOUND, ())}
    for place, recording in enumerate(recordings):
        parts = recording.origin.parts
        found: dict[str, Any] = {n: parts[n] for n in PARTS if n in parts and n not in own}
        if recording.events is not None:
            found["event"] = recording.events
        if recording.table is not None and counts_column(recording.table):
            found["n_trials"] = recording.table["n_trials"].to_numpy()  # It outlives metadata=.
        tables[place] = with_found(tables[place], found)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    pooled = pd.DataFrame({name: _pool_column(name, origins, tables) for name in names})
    if added := [name for name in names if name not in own and name != "subject"]:
        pooled.attrs[FOUND] = added
    return pooled


def _tables(recordings: Sequence[Recording], metadata: Any) -> list[pd.DataFrame]:
    if metadata is None:
        return [_own_table(recording) for recording in recordings]
    if isinstance(metadata, pd.DataFrame):
        return _shared_out(metadata, recordings, None)
    if not isinstance(metadata, Mapping) or not all(
        isinstance(table, pd.DataFrame) for table in metadata.values()
    ):
        raise TypeError(
            "metadata must be a pandas DataFrame with one row a trial, or a dict of them by "
            f"subject; got {type(metadata).__name__}."
        )
    by_label = {str(label): table for label, table in metadata.items()}
    places: dict[str, list[int]] = {}
    for place, recording in enumerate(recordings):
        places.setdefault(str(recording.origin.subject), []).append(place)
    if lacking := [subject for subject in places if subject not in by_label]:
        raise ValueError(
            f"metadata has no table for subject {listing(lacking)}. Use the same keys for the "
            "data and the metadata."
        )
    tables: dict[int, pd.DataFrame] = {}
    for subject, own in places.items():
        runs, table = [recordings[place] for place in own], by_label[subject]
        if len(runs) > 1 and all(run.data.shape[0] == len(table) for run in runs):
            warn(
                "reading",
                f"metadata has {len(table)} rows for {who(subject)}, and they were used for each "
                f"of its {len(runs)} recordings. If those differ, give the rows of all, in order.",
                subject,
            )
            table = pd.concat([table] * len(runs))
        tables.update(zip(own, _shared_out(table, runs, subject), strict=True))
    return [tables[place] for place in range(len(recordings))]


def _shared_out(
    table: pd.DataFrame, recordings: Sequence[Recording], subject: object
) -> list[pd.DataFrame]:
    """Cut a table into the rows of each recording. It may have rows for marked epochs too."""
    counts = [recording.data.shape[0] for recording in recordings]
    read = np.concatenate(
        [
            np.ones(count, bool) if recording.unmarked is None else recording.unmarked
            for recording, count in zip(recordings, counts, strict=True)
        ]
    )
    if len(table) == len(read):
        table = table[read]
    _check_rows(table, sum(counts), subject)
    ends = np.cumsum(counts)
    return [table.iloc[end - count : end] for end, count in zip(ends, counts, strict=True)]


def _own_table(recording: Recording) -> pd.DataFrame:
    if recording.table is not None:
        return recording.table
    if recording.events is not None:
        return pd.DataFrame(index=pd.RangeIndex(len(recording.events)))
    raise ValueError(
        f"There is no metadata for {who(recording.origin)}. Pass metadata=, a DataFrame with one "
        "row a trial."
    )


def _check_distinct(recordings: Sequence[Recording], tables: Sequence[pd.DataFrame]) -> None:
    """Notice one run that was given twice, as before and after cleaning."""
    seen: dict[tuple, list[np.ndarray]] = {}
    for recording, table in zip(recordings, tables, strict=True):
        onsets = recording.onsets
        # Epochs that were made from an array have evenly spaced onsets, which tell nothing.
        if onsets is None or "subject" not in table or len(set(np.diff(onsets).tolist())) < 5:
            continue
        subject = table["subject"].iloc[0]
        earlier = seen.setdefault((str(subject), *recording.origin.parts.items()), [])
        if any(np.isin(onsets, o).sum() > 0.8 * min(len(o), len(onsets)) for o in earlier):
            warn(
                "subjects",
                f"Two recordings of {who(subject)} have their epochs at the same samples, so they "
                "seem to be versions of one, and its trials count twice. Give only one of them.",
                subject,
            )
            return
        earlier.append(onsets)


def _check_rows(table: pd.DataFrame, count: int, subject: object) -> None:
    if len(table) != count:
        raise ValueError(
            f"metadata has {len(table)} rows for the {count} trials of {who(subject)}. It needs "
            "one row for each trial that is left after rejection, in order; trials are the first "
            "axis of an array."
        )


def _with_subject(subjects: Sequence[object], tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    if subjects[0] is None:
        return tables
    taken = {str(name) for table in tables if "subject" in table for name in table["subject"]}
    for subject, table in zip(subjects, tables, strict=True):
        if "subject" not in table:
            if str(subject) in taken:
                raise ValueError(
                    f"The label of {who(subject)} is also in another's subject column, which would "
                    "merge the two. Give all subjects that column, or none."
                )
            table.insert(0, "subject", subject)
    if (
        len(taken) == 1
        and len(set(subjects)) > 1
        and all(set(table["subject"].astype(str)) == taken for table in tables)
    ):
        warn(
            "subjects",
            f"The subject column holds {listing(taken)} in all {len(tables)} recordings, so they "
            "count as one subject. If they are not, drop that column from the metadata.",
        )
    return tables


def _pool_column(
    name: object, origins: Sequence[Origin], tables: Sequence[pd.DataFrame]
) -> pd.Series:
    lacking = [who(origin) for origin, t in zip(origins, tables, strict=True) if name not in t]
    if lacking:
        logger.info(f"Column {name!r} is absent for {some_of(lacking)}: left empty there.")
    # An empty column has no type of its own, and must not change the others'.
    parts, start = [], 0
    for table in tables:
        if name in table and table[name].notna().any():
            parts.append(table[name].set_axis(pd.RangeIndex(start, start + len(table))))
        start += len(table)
    if not parts:
        return pd.Series(float("nan"), index=pd.RangeIndex(start))
    orders = [p.dtype for p in parts if isinstance(p.dtype, pd.CategoricalDtype)]
    plain = [p.astype(p.cat.categories.dtype) if _is_full_category(p) else p for p in parts]
    column = pd.concat([p.astype(object) if p.dtype == "category" else p for p in plain])
    if plain[1:] and {"text", "number"} <= {_kind(part) for part in plain}:
        column = _reconcile(name, column)
    elif orders:
        column = column.astype(_merged_categories(name, orders, column))
    return column.reindex(pd.RangeIndex(start))


def _is_full_category(part: pd.Series) -> bool:
    return isinstance(part.dtype, pd.CategoricalDtype) and bool(part.notna().all())


def _kind(part: pd.Series) -> str:
    kind = infer_dtype(part.dropna().astype(object))
    if kind in ("integer", "floating", "mixed-integer-float"):
        return "number"
    return "text" if kind == "string" else kind


def _reconcile(name: object, column: pd.Series) -> pd.Series:
    """Make "01" in one subject and 1 in another the same value."""
    numbers = pd.to_numeric(column, errors="coerce")
    numeric = numbers.count() == column.count()
    warn(
        "reading",
        f"Column {name!r} holds numbers for some subjects and text for others; all were read as "
        f"{'numbers' if numeric else 'text'}. Give it one type to choose otherwise.",
    )
    if numeric:
        return numbers
    return column.map(as_text, na_action="ignore")


def _merged_categories(
    name: object, orders: Sequence[pd.CategoricalDtype], column: pd.Series
) -> pd.CategoricalDtype:
    """Follow the longest list of levels, and fit the others' levels in where they had them."""
    levels = list(max(orders, key=lambda order: len(order.categories)).categories)
    conflict = False
    for order in orders:
        place = len(levels)
        for level in reversed(order.categories):
            if level in levels:
                conflict |= levels.index(level) > place
                place = levels.index(level)
            else:
                levels.insert(place, level)
    if conflict:
        warn(
            "reading",
            f"Subjects order the levels of {name!r} differently; using {listing(levels)}. Give "
            "all the same categories to choose the reference level.",
        )
    levels += sorted(set(column.dropna()) - set(levels), key=str)
    return pd.CategoricalDtype(levels, ordered=all(order.ordered for order in orders))
