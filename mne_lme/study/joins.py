"""Join a subject table or a behavioural log to the trials."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from mne.utils import verbose

from mne_lme.runtime import subject_names
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import check_option, listing, logger, suggest
from mne_lme.study.history import keeps_history
from mne_lme.study.recordings.copies import map_copies
from mne_lme.study.recordings.origins import FOUND, Origin, event_names, who, with_found
from mne_lme.study.recordings.subjects import own_metadata, set_metadata
from mne_lme.study.tables.table_files import read_table
from mne_lme.study.tables.values import as_text, bare_name

_OTHER_NAMES = {"subject": subject_names.KEYS, "session": ("session", "sessionid", "ses")}


@keeps_history
@verbose
@fill_doc
def join_table(
    inst: Any,
    table: str | os.PathLike | pd.DataFrame,
    *,
    on: str | Sequence[str] | Mapping[str, str] = "subject",
    unmatched: str = "raise",
    verbose: bool | str | int | None = None,
) -> Any:
    """Add the columns of a subject table or a behavioural log to each trial.

    Keys match whatever their type, case or padding: ``1``, ``"01"`` and ``"sub-01"`` are one
    subject. Where that would merge keys that one side keeps apart, they must match exactly. Rows
    without a trial, such as those of rejected trials, are counted in the log.

    Parameters
    ----------
    inst : mne.Epochs | path-like | list | dict | pandas.DataFrame
        Epochs (or ``EpochsTFR``, ``EpochsSpectrum``) or the path of an epochs file, a list or
        ``{subject: Epochs}`` dict of them, or a trial table.
    table : path-like | pandas.DataFrame
        A table with one row for each key, or a file for :func:`read_table`.
    on : str | sequence of str | dict
        The key columns, or ``{name in the metadata: name in the table}``. ``"subject"`` also
        finds ``participant_id`` (BIDS), ``SUBJECTID`` and the like.
    unmatched : "raise" | "missing"
        Whether a trial without a row is an error, or gets missing values and a warning.
    %(verbose)s

    Returns
    -------
    mne.Epochs | list | dict | pandas.DataFrame
        Copies, in the same kind of container and with the trials in the same order.
    """
    check_option("unmatched", unmatched, ("raise", "missing"))
    rows = read_table(table) if isinstance(table, str | os.PathLike) else table
    if not isinstance(rows, pd.DataFrame):
        raise TypeError(f"table must be a path or a DataFrame; got {type(table).__name__}.")
    names = [on] if isinstance(on, str) else list(on)
    if not names:
        raise ValueError("on must name at least one column.")
    if indexed := [name for name in rows.index.names if name is not None and name not in rows]:
        rows = rows.reset_index(indexed)  # A subject table is often indexed by its key.
    keys = {
        name: _find_column(rows, on[name] if isinstance(on, Mapping) else name, "the table")
        for name in names
    }
    if isinstance(inst, pd.DataFrame):
        return _join([("the trials", inst)], rows, keys, unmatched)[0]

    # A place in a list says nothing of who the subject is.
    named = isinstance(inst, Mapping)
    copies: list[Any] = []
    tables: list[tuple[str, pd.DataFrame]] = []

    def collect(origin: Origin, epochs: Any) -> Any:
        own, subject = own_metadata(epochs), origin.subject
        if named and "subject" not in own:
            own.insert(0, "subject", subject)
        found = {**origin.parts, "event": event_names(epochs)}
        own = with_found(own, {name: found[name] for name in keys if name in found})
        place = who(origin) if named or subject is None else f"item {len(copies)} of the list"
        tables.append((f"the metadata of {place}", own))
        copies.append(epochs)
        return epochs

    result = map_copies(inst, collect)
    for epochs, joined in zip(copies, _join(tables, rows, keys, unmatched), strict=True):
        set_metadata(epochs, joined)
    return result


def _find_column(table: pd.DataFrame, name: str, owner: str) -> str:
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise ValueError(f"There is more than one column {twice} in {owner}. Rename one.")
    if name in table:
        return name
    for wanted in _OTHER_NAMES.get(name, (bare_name(name),)):
        if len(found := [column for column in table if bare_name(column) == wanted]) == 1:
            return found[0]
    near = suggest(name, table.columns) if len(table.columns) else "It has no columns."
    raise ValueError(
        f"There is no column {name!r} in {owner}. {near} Name the keys with on={{name in the "
        "metadata: name in the table}; a {subject: Epochs} dict supplies 'subject'."
    )


def _exact(value: object) -> str | None:
    return None if pd.isna(value) is True else as_text(value).strip()


def _loose(key: str | None) -> str | None:
    if key is None:
        return None
    key = re.sub("^(sub|ses|run)-", "", key.casefold())
    number = re.fullmatch(r"0*(\d+)(\.0*)?", key)
    return number.group(1) if number else key


def _comparable(*sides: list[str | None]) -> list[list[str | None]]:
    """Spell the keys of both sides alike, unless that merges keys within a side."""
    spellings = [{key: _loose(key) for key in set(side)} for side in sides]
    if any(len(set(spelled.values())) < len(spelled) for spelled in spellings):
        return list(sides)
    return [[spelled[key] for key in side] for side, spelled in zip(sides, spellings, strict=True)]


def _join(
    tables: Sequence[tuple[str, pd.DataFrame]],
    rows: pd.DataFrame,
    keys: Mapping[str, str],
    unmatched: str,
) -> list[pd.DataFrame]:
    ours = [
        [_exact(v) for owner, t in tables for v in t[_find_column(t, name, owner)]] for name in keys
    ]
    theirs = [[_exact(value) for value in rows[name]] for name in keys.values()]
    positions = _match(ours, theirs, list(keys), unmatched)
    added = rows.drop(columns=list(keys.values())).reset_index(drop=True)
    added = added.reindex(positions)
    joined, start, replaced = [], 0, set()
    for owner, table in tables:
        own = added.iloc[start : start + len(table)].set_axis(table.index)
        start += len(table)
        # What came from paths and events gives way to what the user brings.
        found = table.attrs.get(FOUND, ())
        for name in (name for name in own if name in table):
            pairs = zip(table[name], own[name], strict=True)
            if any(
                _exact(new) and _loose(_exact(old)) != _loose(_exact(new)) for old, new in pairs
            ):
                if name not in found:
                    raise ValueError(
                        f"Column {name!r} is both in the table and in {owner}, with different "
                        "values. Check the keys, or rename or drop one of the two."
                    )
                replaced.add(name)
        table = table.drop(columns=[name for name in own if name in found and name in table])
        joined.append(pd.concat([table, own[[n for n in own if n not in table]]], axis=1))
        if remaining := [name for name in found if name not in own]:
            joined[-1].attrs[FOUND] = remaining
    if replaced:
        warn(
            "reading",
            f"The table's {listing(sorted(replaced))} replaced other values, read from the files.",
        )
    return joined


def _match(
    ours: Sequence[list], theirs: Sequence[list], names: Sequence[str], unmatched: str
) -> list[int]:
    """Return each trial's row of the table, or -1."""

    def show(side: Sequence[list], places: Sequence[int]) -> str:
        keys = dict.fromkeys(", ".join(str(column[i]) for column in side) for i in places)
        return f"{', '.join(names)} = {listing(keys, 8)}"

    left, right = zip(*map(_comparable, ours, theirs), strict=True)
    row_of: dict[tuple, int] = {}
    repeated = [
        row
        for row, key in enumerate(zip(*right, strict=True))
        if None not in key and row_of.setdefault(key, row) != row
    ]
    if repeated:
        raise ValueError(
            f"The table has more than one row for {show(theirs, repeated)}. Remove the repeats, or "
            "add the column that tells them apart to on=."
        )
    positions = [row_of.get(key, -1) for key in zip(*left, strict=True)]
    lost = [trial for trial, row in enumerate(positions) if row < 0]
    unused = sorted(set(row_of.values()) - set(positions))
    spare = f" {len(unused)} rows have no trial: {show(theirs, unused)}." if unused else ""
    if lost:
        problem = f"{len(lost)} trials have no row in the table: {show(ours, lost)}.{spare}"
        if unmatched == "raise" or len(lost) == len(positions):
            way = ", or pass unmatched='missing'" if len(lost) < len(positions) else ""
            raise ValueError(f"{problem} Add the rows or correct the keys{way}.")
        warn("reading", f"{problem} Those trials get missing values.")
    elif spare:
        logger.info(f"Every trial has its row in the table.{spare}")
    return positions
