"""From a column of text to numbers, labels and missing values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mne_lme.runtime.history import warn

_MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "#N/A", "#NULL!"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)
# Among labels these may be real levels: a mask of "none", the syllable "na".
_NO_NUMBER = frozenset({".", "-", "--", "?", "na", "n.a.", "n/a", "nan", "none", "null", "missing"})
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d+)?"),
}
_DRESSED = re.compile(r"[(+-]?\d+([,. ']\d{3})*[.,]\d+[)-]? ?(%|[mμun]?[vs])?")


@dataclass(frozen=True)
class Column:
    """A column's cells, with their file and line numbers for messages."""

    name: str
    cells: Sequence[str]
    lines: Sequence[int]
    source: str

    def place(self, cell: str) -> str:
        """Say where a value first stands."""
        line = self.lines[self.cells.index(cell)]
        return f"{cell!r} in column {self.name!r}, line {line} of {self.source},"


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.lower()


def bare_name(name: object) -> str:
    """Spell a column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name)).casefold()


def as_text(value: object) -> str:
    """Write a label. A whole number that has passed through a float loses its ".0"."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return f"{value:z.0f}" if whole else str(value)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return _NUMBER.fullmatch(_plain(cell)) is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell would be a missing value in a column of numbers."""
    return cell in _MISSING or _plain(cell) in _NO_NUMBER


def _present(column: Column) -> dict[str, str]:
    return {cell: _plain(cell) for cell in dict.fromkeys(column.cells) if not is_missing(cell)}


def find_decimal(columns: Iterable[Column], separator: str | None) -> str:
    """Decide the file's decimal mark, or say why it cannot be told."""
    marked: dict[str, list[tuple[Column, str]]] = {".": [], ",": []}
    for column in columns:
        present = _present(column)
        numbers = {cell: text for cell, text in present.items() if _NUMBER.fullmatch(text)}
        if 2 * len(numbers) > len(present):
            for mark, found in marked.items():
                found.extend((column, cell) for cell, text in numbers.items() if mark in text)
    if not marked[","]:
        return "."
    column, cell = marked[","][0]
    if marked["."]:
        other, point = marked["."][0]
        raise ValueError(
            f"{column.place(cell)} has a comma, but {other.place(point)} has a point. Use one "
            f"decimal mark; pass decimal= if the other marks thousands, or text=[{column.name!r}] "
            "if these are labels."
        )
    # Spreadsheets write semicolons for the very reason that the comma is the decimal mark.
    if separator != ";" and all(_GROUPED["."].fullmatch(_plain(c)) for _, c in marked[","]):
        raise ValueError(
            f"The comma of {column.place(cell)} may mark decimals or thousands. Pass decimal=',' "
            "or decimal='.'."
        )
    return ","


def _value(text: str, decimal: str) -> float | None:
    if _GROUPED[decimal].fullmatch(text):
        text = "".join(char for char in text if char not in ".,' " or char == decimal)
    if not _NUMBER.fullmatch(text) or ("," if decimal == "." else ".") in text:
        return None
    return float(text.replace(",", "."))


def convert(column: Column, decimal: str) -> pd.Series:
    """Read a column as numbers if all its values are, and otherwise as labels."""
    present = _present(column)
    if not present and set(column.cells) - _MISSING - {"."}:
        return as_labels(column)
    if set(present.values()) in ({"true"}, {"false"}, {"true", "false"}):
        flags = {cell: text == "true" for cell, text in present.items()}
        return pd.Series([flags.get(cell, np.nan) for cell in column.cells])
    numbers = {cell: _value(text, decimal) for cell, text in present.items()}
    if strays := [cell for cell, number in numbers.items() if number is None]:
        _check_strays(column, present, strays)
    # Padding with zeros marks an identifier, and a float would round a very long one.
    elif not any(re.fullmatch(r"0\d+|\d{16,}", text) for text in present.values()):
        values = np.array([numbers.get(cell, np.nan) for cell in column.cells], float)
        whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
        return pd.Series(values.astype(np.int64) if whole else values)
    _warn_of_twins(column)
    return as_labels(column)


def as_labels(column: Column) -> pd.Series:
    """Keep a column as text."""
    return pd.Series([np.nan if cell in _MISSING else cell for cell in column.cells])


def _check_strays(column: Column, present: dict[str, str], strays: list[str]) -> None:
    """Object to a few words among numbers, which would turn a measure into a factor."""
    alike = {
        c for c, text in present.items() if _NUMBER.fullmatch(text) or _DRESSED.fullmatch(text)
    }
    counted = [cell in alike for cell in column.cells if cell in present]
    if 2 * sum(counted) <= len(counted):
        return
    problem = f"{column.place(strays[0])} is not a plain number, in a column of numbers."
    remedy = (
        "Correct or empty the cell, or remove a row of units or notes. Or pass header= if that "
        f"line has the names, decimal= if thousands are marked, or text=[{column.name!r}] if the "
        "column holds labels."
    )
    if any(mark in present[cell] for cell in alike for mark in ".,"):
        raise ValueError(f"{problem} {remedy}")
    warn("reading", f"{problem} The column was read as text. {remedy}")


def _warn_of_twins(column: Column) -> None:
    """Point out labels that are probably one level, typed in two ways."""
    seen: dict[str, str] = {}
    for cell in dict.fromkeys(column.cells):
        bare = " ".join(_plain(cell).rstrip(".").split())
        bare = bare.lstrip("0") or "0" if bare.isdigit() else bare
        if bare and cell not in _MISSING and seen.setdefault(bare, cell) != cell:
            warn(
                "reading",
                f"{column.place(cell)} differs from {seen[bare]!r} only in how it is typed; they "
                f"count as two levels. Make them alike, or pass text=[{column.name!r}] if they "
                "are.",
            )
            return
