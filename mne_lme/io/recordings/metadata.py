"""Pool the subjects' metadata into one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from mne_lme.io.notes import warn
from mne_lme.io.recordings.origins import who
from mne_lme.io.recordings.recording import Recording
from mne_lme.io.tables.values import as_text
from mne_lme.runtime.messages import listing, logger


def pool_metadata(recordings: Sequence[Recording], metadata: Any) -> pd.DataFrame:
    """Stack the subjects' tables, or the user's in their place, and see to ``subject``."""
    tables = _tables(recordings, metadata)
    subjects = [recording.subject for recording in recordings]
    for subject, table in zip(subjects, tables, strict=True):
        if table.columns.has_duplicates:
            twice = listing(table.columns[table.columns.duplicated()])
            raise ValueError(f"The metadata of {who(subject)} has {twice} twice. Rename one.")
    tables = _with_subject(subjects, [table.reset_index(drop=True) for table in tables])
    names = dict.fromkeys(name for table in tables for name in table.columns)
    return pd.DataFrame({name: _pool_column(name, subjects, tables) for name in names})


def _tables(recordings: Sequence[Recording], metadata: Any) -> list[pd.DataFrame]:
    counts = [recording.data.shape[0] for recording in recordings]
    if metadata is None:
        return [_own_table(recording) for recording in recordings]
    if isinstance(metadata, Mapping) and all(
        isinstance(table, pd.DataFrame) for table in metadata.values()
    ):
        by_label = {str(label): table for label, table in metadata.items()}
        if lacking := [r.subject for r in recordings if str(r.subject) not in by_label]:
            raise ValueError(
                f"metadata has no table for subject {listing(lacking)}. Use the same keys for the "
                "data and the metadata."
            )
        tables = [by_label[str(recording.subject)] for recording in recordings]
        for recording, table, count in zip(recordings, tables, counts, strict=True):
            _check_rows(table, count, recording.subject)
        return tables
    if not isinstance(metadata, pd.DataFrame):
        raise TypeError(
            "metadata must be a pandas DataFrame with one row a trial, or a dict of them by "
            f"subject; got {type(metadata).__name__}."
        )
    _check_rows(metadata, sum(counts), None)
    ends = pd.Series(counts).cumsum()
    return [metadata.iloc[end - count : end] for end, count in zip(ends, counts, strict=True)]


def _own_table(recording: Recording) -> pd.DataFrame:
    if recording.table is not None:
        return recording.table
    remedy = "Pass metadata=, a DataFrame with one row a trial."
    if recording.info is not None:
        remedy = "Make it from the event codes with decode_events, or set epochs.metadata."
    raise ValueError(f"There is no metadata for {who(recording.subject)}. {remedy}")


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
            f"The subject column holds {listing(taken)} in all {len(tables)} recordings, so they "
            "count as one subject. If they are not, drop that column from the metadata."
        )
    return tables


def _pool_column(
    name: object, subjects: Sequence[object], tables: Sequence[pd.DataFrame]
) -> pd.Series:
    lacking = [s for s, table in zip(subjects, tables, strict=True) if name not in table]
    if lacking:
        logger.info(f"Column {name!r} is absent for subject {listing(lacking)}: left empty there.")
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
    kinds = {_kind(part) for part in plain}
    if {"text", "number"} <= kinds:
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
        f"Column {name!r} holds numbers for some subjects and text for others; all were read as "
        f"{'numbers' if numeric else 'text'}. Give it one type to choose otherwise."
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
            f"Subjects order the levels of {name!r} differently; using {listing(levels)}. Give "
            "all the same categories to choose the reference level."
        )
    levels += sorted(set(column.dropna()) - set(levels), key=str)
    return pd.CategoricalDtype(levels, ordered=all(order.ordered for order in orders))
