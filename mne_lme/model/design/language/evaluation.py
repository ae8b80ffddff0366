"""Evaluate a checked tree on columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.model.design.language import functions, operators
from mne_lme.model.design.language import operands as read
from mne_lme.model.design.language.operands import Call, Fault, Labels, Value
from mne_lme.model.design.language.tree import Node
from mne_lme.runtime.history import Problem

Memory = dict[str, dict[str, Any]]

# In a memory: the formula is from a file of version 1, where true + true was true.
VERSION_1 = "version 1"

_FRACTIONAL = ("log", "log2", "log10", "exp", "sqrt", *functions.CENTRING)


def column_value(column: pd.Series) -> Value:
    """Read a column that is numeric or categorical."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(float)
    values = column.array
    levels = tuple(values.categories.tolist())
    return Labels(values.codes.astype(np.intp), levels, bool(values.ordered), is_text=True)


class Columns(dict[str, Value]):
    """The values of a table's columns, each read when it is first needed."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    def __missing__(self, name: str) -> Value:
        self[name] = column_value(self._table[name])
        return self[name]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._table


@dataclass(frozen=True)
class Scope:
    """Where expressions are evaluated.

    ``memory`` holds what each call learnt from the trials of the fit. ``held`` may give a node's
    value, in place of its evaluation.
    """

    columns: Mapping[str, Value]
    memory: Memory
    remarks: list[Problem] = field(default_factory=list)
    held: Callable[[Node], Value] | None = None

    def evaluate(self, node: Node) -> Value:
        """Return a node's value; an error names the innermost part at fault."""
        if self.held is not None and (value := self.held(node)) is not None:
            return value
        if node.kind == "name":
            return self._name(node.value)
        if node.kind == "literal":
            kind = np.bool_ if isinstance(node.value, bool) else np.float64
            return node.value if isinstance(node.value, str) else kind(node.value)
        with blaming(node.text), np.errstate(all="ignore"):
            return self._call(node) if node.kind == "call" else self._operate(node)

    def _name(self, name: str) -> Value:
        if name not in functions.CONSTANTS:
            return self.columns[name]
        # What was a constant in the fit stays one, whatever columns new rows have.
        known = self.memory.setdefault(name, {"constant": name not in self.columns})
        return functions.CONSTANTS[name] if known["constant"] else self.columns[name]

    def _operate(self, node: Node) -> Value:
        value = self.evaluate(node.children[0])
        if node.kind == "unary":
            return operators.unary(node.value, value)
        call = Call(node.text, {}, self.remarks)
        for sign, child in zip(node.value, node.children[1:], strict=True):
            right = self.evaluate(child)
            if VERSION_1 in self.memory and read.is_factor(value) and read.is_factor(right):
                sign = {"+": "|", "*": "&"}.get(sign, sign)
            value = operators.binary(call, sign, value, right)
        return value

    def _call(self, node: Node) -> Value:
        memory = self.memory.setdefault(memory_key(node), {})
        if "summary" in memory:
            return memory["summary"]
        whole = not node.calls(*functions.RECODING) or not any(map(_is_fractional, node.walk()))
        call = Call(node.text, memory, self.remarks, whole)
        function = functions.FUNCTIONS[node.value]
        if node.calls(*functions.BY_GROUP):
            return function(call, self.evaluate(node.children[0]), self._groups(node.children[1]))
        pairs = list(zip(node.keywords, map(self.evaluate, node.children), strict=True))
        if None in node.keywords:  # All but the options then go by place.
            pairs = [(None if name == "x" else name, value) for name, value in pairs]
        by_place = [value for name, value in pairs if name is None]
        found = function(call, *by_place, **{name: value for name, value in pairs if name})
        if node.calls(*functions.SUMMARIES):
            memory["summary"] = found
        return found

    def _groups(self, node: Node) -> Labels | None:
        names = [part.value for part in node.children or [node]]
        if not all(name in self.columns for name in names):
            return None
        parts = [read.labels(self.columns[name]) for name in names]
        if len(parts) == 1:
            return parts[0]
        cells, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        levels = (tuple(p.levels[c] for p, c in zip(parts, cell, strict=True)) for cell in cells.T)
        return Labels(codes.ravel(), tuple(levels))


def memory_key(node: Node) -> str:
    """Name a call's memory. ``within()`` and ``between()`` share theirs."""
    if node.calls(*functions.BY_GROUP):
        return f"between({node.children[0].text}, {node.children[1].text})"
    return node.text


def _is_fractional(node: Node) -> bool:
    """Tell whether a node gives numbers that are written with a point even if they are whole."""
    if node.kind == "chain":
        return "/" in node.value or any(isinstance(c.value, float) for c in node.children)
    return node.calls(*_FRACTIONAL)


@contextmanager
def blaming(text: str) -> Iterator[None]:
    """Turn a fault into an error that names the expression."""
    try:
        yield
    except Fault as fault:
        raise ValueError(f"{text!r} {fault}{'' if str(fault).endswith('?') else '.'}") from None
