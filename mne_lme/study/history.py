"""The history that travels with Epochs and tables, from one public call to the next.

Epochs carry it as a line of ``info["description"]``, which MNE keeps through copies, averages,
time-frequency transforms and files. A table carries it in ``attrs``.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mne_lme.runtime.history import History, recording, remember, so_far, warn

F = TypeVar("F", bound=Callable[..., Any])

_ATTR, _LINE = "mne_lme_history", "mne-lme history: "
_IN_TEXT = re.compile(f"{_LINE}(.*)\n?")
# So many of a column's first values, and as many from all over it, tell whether it was rescaled.
_MARKS = 128


def keeps_history(call: F) -> F:
    """Record a public call: it takes over its tables' history, and passes all on to its output."""

    @wraps(call)
    def recorded(*args: Any, **options: Any) -> Any:
        with recording():
            for given in (*args, *options.values()):
                if isinstance(given, pd.DataFrame):
                    remember(history_of(given))
            _attach(output := call(*args, **options), so_far())
            return output

    return cast(F, recorded)


def history_of(item: pd.DataFrame | Mapping[str, Any]) -> History:
    """Read the history of a table or of an ``Info``."""
    if isinstance(item, pd.DataFrame):
        texts = [item.attrs[_ATTR]] if _ATTR in item.attrs else []
    else:
        texts = _IN_TEXT.findall(item["description"] or "")
    found = History()
    for text in texts:
        try:
            found += _still_true(History.from_payload(payload := json.loads(text)), payload, item)
        except (LookupError, TypeError, ValueError):
            warn("reading", "The record of earlier steps is damaged, so the result will lack them.")
    return found


def _still_true(history: History, payload: Mapping[str, Any], table: Any) -> History:
    """Forget what a column was once its values have been changed, as pandas keeps ``attrs``."""
    if history.measure is None:
        return history
    units = {
        name: unit
        for name, unit in history.measure.units.items()
        if name in table and np.any(table[name].isin(payload["marks"][name]))
    }
    if not units:
        return replace(history, rows=None, measure=None)
    return replace(history, measure=replace(history.measure, units=units))


def _attach(output: Any, history: History) -> None:
    """Write a history into what a call made: a table, Epochs, or lists and dicts of Epochs."""
    if isinstance(output, pd.DataFrame) and history != History():
        units = history.measure.units if history.measure else ()
        marks = {name: _marks(output[name]) if name in output else [] for name in units}
        output.attrs[_ATTR] = json.dumps(history.to_payload() | {"marks": marks})
    elif isinstance(output, Mapping | list):
        for item in output.values() if isinstance(output, Mapping) else output:
            _attach(item, history)
    elif hasattr(output, "events") and history != History():
        whole = replace(history_of(output.info) + history, measure=None)
        own = _IN_TEXT.sub("", output.info["description"] or "").rstrip("\n")
        line = f"{_LINE}{json.dumps(whole.to_payload())}\n"  # what is added later starts anew
        output.info["description"] = f"{own}\n{line}" if own else line


def _marks(column: pd.Series) -> list[float]:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    some = np.append(values[:_MARKS], np.random.default_rng(0).choice(values, _MARKS))
    return np.unique(some[np.isfinite(some) & (some != 0)]).tolist()
