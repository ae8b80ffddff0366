"""Mapping keys: tables that say which stimulus a code or a trigger stands for."""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from mne.utils import verbose

from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import listing
from mne_lme.study.events.codes import FACES, CodeScheme, trigger_of
from mne_lme.study.recordings.subjects import is_path
from mne_lme.study.tables.sheets import Grid, read_grids
from mne_lme.study.tables.table_files import choose_sheet, cut_columns
from mne_lme.study.tables.values import Column, bare_name, is_missing, is_number

_STEMS = ("newprecedingcode", "precedingcode", "code")
_TRIGGERS = ("numericalvalue", "trigger")
_FACE_FIELDS = {"emotion": 1, "actor": 2}
_MOST_FIELDS = 5


@verbose
@fill_doc
def read_key(
    path: str | os.PathLike,
    *,
    sheet: str | None = None,
    presentation_digits: int = 2,
    encoding: str | None = None,
    verbose: bool | str | int | None = None,
) -> CodeScheme:
    """Read a mapping key, with one row for each stimulus.

    ``NewPrecedingCode`` is the code without its presentation number. Each column such as
    ``EmotionCode`` or ``ActorCode`` is a field, whose place in the code is worked out from the
    values. A column such as ``EmotionLabel`` names a field's values. ``NumericalValue``, if
    present, is the raw trigger. Case and spaces in these names do not matter, and other columns
    are ignored.

    Parameters
    ----------
    path : path-like
        An ``.xlsx`` workbook or a delimited text file.
    sheet : str | None
        The name of the sheet. It is needed only if several hold a key.
    presentation_digits : int
        How many digits follow the preceding code, to count presentations.
    %(encoding)s
    %(verbose)s

    Returns
    -------
    CodeScheme
        The scheme, for ``key=`` of :func:`decode_events` and :func:`encode_events`.
    """
    grids = read_grids(Path(path).expanduser(), sheet, encoding, None, None)
    grid = choose_sheet(grids, _holds_key, Path(path).name)
    return _scheme(cut_columns(grid, _header_line(grid)), presentation_digits)


def as_scheme(key: Any) -> CodeScheme:
    """Turn what a user passed as ``key`` into a scheme."""
    if key is None:
        return FACES
    if isinstance(key, CodeScheme):
        return key
    if is_path(key):
        return read_key(key)
    if isinstance(key, pd.DataFrame) and key.size:
        lines = range(1, len(key) + 1)
        texts = {str(n): ["" if pd.isna(v) else str(v).strip() for v in key[n]] for n in key}
        return _scheme([Column(name, cells, lines, "the key") for name, cells in texts.items()], 2)
    raise TypeError(
        "key must be the path of a mapping key, a DataFrame with its rows, or a CodeScheme; got "
        f"{type(key).__name__}."
    )


def _header_line(grid: Grid) -> int | None:
    for row in grid.rows:
        names = [bare_name(cell) for cell in row.cells if len(cell) < 40]
        if any(n.endswith("label") for n in names) and any(n.endswith("code") for n in names):
            return row.line
    return None


def _holds_key(grid: Grid) -> bool:
    return _header_line(grid) is not None


def _scheme(columns: Sequence[Column], presentation_digits: int) -> CodeScheme:
    named = {bare_name(column.name): column for column in columns}
    source = columns[0].source
    stem = next((named.pop(name) for name in _STEMS if name in named), None)
    trigger = next((named.pop(name) for name in _TRIGGERS if name in named), None)
    labels = {n[:-5]: column for n, column in named.items() if re.fullmatch(".+label", n)}
    codes = {n[:-4]: _numbers(column) for n, column in named.items() if re.fullmatch(".+code", n)}
    if not labels or (stem is None and codes.keys() != _FACE_FIELDS.keys()):
        raise ValueError(
            f"{source} has no column {'NewPrecedingCode' if labels else 'such as EmotionLabel'}; "
            f"it has {listing(column.name for column in columns)}. Add or rename one."
        )
    if stem is None:
        faces = zip(codes["emotion"], codes["actor"], strict=True)
        cells = [f"{emotion}{actor:02d}" for emotion, actor in faces]
        stem = Column("EmotionCode and ActorCode", cells, columns[0].lines, source)
    stems = _numbers(stem)
    layout = _find_layout(stem, stems, codes)
    fields = _split(stems, layout)
    if unplaced := [column.name for name, column in labels.items() if name not in fields]:
        raise ValueError(
            f"{source} has labels in {listing(unplaced)} but no matching column ending in Code. "
            "Add that column, or remove the labels."
        )
    triggers = {}
    if trigger is not None:
        triggers = _one_to_one(_triggers(trigger), stems, trigger, "trigger")
    return CodeScheme(
        {**layout, "presentation": presentation_digits},
        labels={
            name: _one_to_one(fields[name], _complete(column), column, f"{name} code")
            for name, column in labels.items()
        },
        triggers=triggers,
        stimuli=sorted(set(stems)),
    )


def _complete(column: Column) -> Sequence[str]:
    if "" in column.cells:
        line = column.lines[column.cells.index("")]
        raise ValueError(f"{column.name} is empty on line {line} of {column.source}. Fill it in.")
    return column.cells


def _triggers(column: Column) -> Sequence[int | str]:
    """Read numbers, or names such as "S 50" and "DIN4"; one word among numbers is a slip."""
    if 2 * sum(is_number(cell) or is_missing(cell) for cell in column.cells) > len(column.cells):
        return _numbers(column)
    return [trigger_of(cell) for cell in _complete(column)]


def _numbers(column: Column) -> list[int]:
    numbers = []
    for cell in _complete(column):
        value = pd.to_numeric(unicodedata.normalize("NFKC", cell), errors="coerce")
        if not (0 <= value < 1e9 and value == int(value)):
            raise ValueError(f"{column.place(cell)} is not a whole number. Correct the key.")
        numbers.append(int(value))
    return numbers


def _split(stems: Sequence[int], layout: Mapping[str, int]) -> dict[str, list[int]]:
    fields, below = {}, sum(layout.values())
    for name, width in layout.items():
        below -= width
        fields[name] = [stem // 10**below % 10**width for stem in stems]
    return fields


def _layouts(names: Sequence[str], length: int) -> Iterator[dict[str, int]]:
    """Offer the faces' layout first, then every way to share the digits among the fields."""
    if set(names) <= _FACE_FIELDS.keys() and length == 3:
        yield _FACE_FIELDS
    if 0 < len(names) <= _MOST_FIELDS:
        for order in itertools.permutations(names):
            for cuts in itertools.combinations(range(1, length), len(names) - 1):
                edges = itertools.pairwise((0, *cuts, length))
                yield {name: high - low for name, (low, high) in zip(order, edges, strict=True)}


def _find_layout(
    column: Column, stems: Sequence[int], codes: Mapping[str, Sequence[int]]
) -> dict[str, int]:
    """Find the layout under which every row's fields spell its code."""
    lengths = [
        len(cell) if cell.isdigit() else len(str(stem))
        for cell, stem in zip(column.cells, stems, strict=True)
    ]
    fewest = list(range(len(stems)))
    # The usual length comes second, so that one mistyped code is the one to be named.
    for length in dict.fromkeys((max(lengths), max(lengths, key=lengths.count))):
        for layout in _layouts(list(codes), length):
            fields = _split(stems, layout)
            wrong = [
                row
                for row, stem in enumerate(stems)
                if stem >= 10**length or any(fields[n][row] != codes[n][row] for n in codes)
            ]
            if not wrong:
                return layout
            fewest = min(fewest, wrong, key=len)
    row = fewest[0]
    values = ", ".join(f"{name} {numbers[row]}" for name, numbers in codes.items())
    raise ValueError(
        f"The code {column.cells[row]} on line {column.lines[row]} of {column.source} is not made "
        f"of that row's fields ({values or 'it has none'}). Correct the row, give each field a "
        "column such as ActorCode, or describe the layout with a CodeScheme."
    )


def _one_to_one(keys: Sequence, values: Sequence, column: Column, what: str) -> dict:
    mapping: dict = {}
    for key, value, line in zip(keys, values, column.lines, strict=True):
        if mapping.setdefault(key, value) != value:
            raise ValueError(
                f"The {what} {key} stands for {value!r} on line {line} of {column.source}, but for "
                f"{mapping[key]!r} above. Make {column.name} agree."
            )
    return mapping
