"""A trial table in a result file, with its columns' types and its labels.

A column of NumPy numbers is one array. Any other is its distinct values, and each row's place
among them. Values that JSON lacks, such as dates, are a list of their type's name and their parts.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.model.design.columns import as_factor
from mne_lme.results.storage.payloads import Payload

# The types that a file may name. A column of any other comes back as pandas infers it.
_DTYPES = re.compile(
    r"object|str|string|boolean|U?Int(8|16|32|64)|Float(32|64)|complex(64|128)"
    r"|(datetime|timedelta)64\[(s|ms|us|ns)\]"
)
_READERS: dict[str, Callable] = {
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)
    ),
    "timedelta": pd.Timedelta,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "period": lambda ordinal, step: pd.Period(ordinal=ordinal, freq=step),
    "interval": lambda left, right, closed: pd.Interval(_value(left), _value(right), closed),
    "decimal": Decimal,
    "complex": complex,
    "bytes": bytes.fromhex,
    "tuple": lambda *items: tuple(map(_value, items)),
}


class _Foreign(TypeError):
    """A value that a file has no type for."""


def _zone(name: str) -> str:
    """Let only a real zone's name through to pandas, which would also take a path."""
    from zoneinfo import ZoneInfo

    return ZoneInfo(name).key


def _stored(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return ["NA" if value is pd.NA else "NaT"]
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        zone = getattr(stamp.tzinfo, "key", None) or getattr(stamp.tzinfo, "zone", None)
        return ["timestamp", stamp.isoformat(), zone]
    if isinstance(value, dt.timedelta | np.timedelta64):
        return ["timedelta", str(pd.Timedelta(value))]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, dt.date | dt.time):
        return ["date" if isinstance(value, dt.date) else "time", value.isoformat()]
    if isinstance(value, pd.Period):
        return ["period", value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return ["interval", _stored(value.left), _stored(value.right), value.closed]
    if isinstance(value, Decimal | complex):
        return ["decimal" if isinstance(value, Decimal) else "complex", str(value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, tuple):
        return ["tuple", *map(_stored, value)]
    raise _Foreign


def _value(stored: Any) -> Any:
    if isinstance(stored, list):
        return _READERS[stored[0]](*stored[1:])
    if isinstance(stored, dict | np.ndarray):
        raise TypeError("a table's value is not one value")
    return stored


def _objects(stored: list) -> np.ndarray:
    return np.fromiter(map(_value, stored), object, len(stored))


def _column_to_payload(column: pd.Series) -> Payload:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return {"dtype": None, "values": column.to_numpy()}
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [_stored(level) for level in column.cat.categories]
        codes, ordered = column.cat.codes.to_numpy(), bool(column.cat.ordered)
        return {"dtype": "category", "levels": levels, "values": codes, "ordered": ordered}
    places: dict[str, tuple[int, Any]] = {}
    stored = map(_stored, column.astype(object))
    found = [places.setdefault(repr(value), (len(places), value))[0] for value in stored]
    levels = [value for _, value in places.values()]
    return {"dtype": str(column.dtype), "levels": levels, "values": np.array(found, np.int32)}


def _column_from_payload(payload: Payload) -> pd.Series:
    values, dtype = payload["values"], payload["dtype"]
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise ValueError("a table's column is not one array")
    if dtype is None:
        return pd.Series(values)
    levels = _objects(payload["levels"])
    if dtype == "category":
        categories = pd.Index(levels, tupleize_cols=False).infer_objects()
        return pd.Series(pd.Categorical.from_codes(values, categories, payload["ordered"]))
    column = pd.Series(levels[values], dtype=object)
    if dtype == "str":  # pandas 2 has no such type, and would write missing values as text
        return column.infer_objects()
    return column.astype(dtype) if _DTYPES.fullmatch(dtype) else column.infer_objects()


def _as_text(column: pd.Series) -> pd.Series:
    """Write a column's values as text, keeping the order in which a model took them as levels."""
    try:
        return pd.Series(as_factor(column).rename_categories(str))
    except ValueError:
        return pd.Series([str(value) for value in column], dtype=object)


def table_to_payload(table: pd.DataFrame) -> tuple[Payload, list[Any]]:
    """Describe a table with its index. Also name the columns that could be kept only as text."""
    as_text: list[Any] = []

    def describe(name: Any, column: pd.Series) -> Payload:
        try:
            label = _stored(name)
        except _Foreign:
            label = str(name)
        try:
            return {"name": label, **_column_to_payload(column)}
        except _Foreign:
            as_text.append(name)
            return {"name": label, **_column_to_payload(_as_text(column))}

    levels = [pd.Series(table.index.get_level_values(n)) for n in range(table.index.nlevels)]
    return {
        "columns": [describe(name, column) for name, column in table.items()],
        "index": [describe(*level) for level in zip(table.index.names, levels, strict=True)],
    }, as_text


def table_from_payload(payload: Payload) -> pd.DataFrame:
    """Rebuild a table."""
    columns, levels = (list(map(_column_from_payload, payload[k])) for k in ("columns", "index"))
    if len({len(column) for column in (*columns, *levels)}) != 1:
        raise ValueError("a table's columns differ in length")
    names, labels = (_objects([one["name"] for one in payload[k]]) for k in ("columns", "index"))
    index = pd.MultiIndex.from_arrays(levels, names=list(labels))
    table = pd.concat(columns, axis=1).set_axis(index if levels[1:] else index.get_level_values(0))
    return table.set_axis(pd.Index(names, tupleize_cols=False).infer_objects(), axis=1)
