"""MNE's tags, as in ``valid/left``, as columns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mne_lme.runtime.messages import listing


def split_tags(name: str) -> list[str]:
    """Split an event's name as MNE does."""
    return [tag.strip() for tag in name.split("/")]


class Tags:
    """Which column each tag goes to: by its place in the name, or by the levels of the column."""

    def __init__(self, given: Any) -> None:
        self.levels: dict[str, list[str]] | None = None
        if isinstance(given, Mapping):
            self.levels = {column: _levels(column, own) for column, own in given.items()}
        names = [given] if isinstance(given, str) else given
        self.columns = list(names) if isinstance(names, Mapping | Sequence) else []
        if not self.columns or not all(isinstance(name, str) and name for name in self.columns):
            raise ValueError(
                "tags must name a column for each tag, such as ['validity', 'side'], or give each "
                f"column its levels, such as {{'side': ['left', 'right']}}; got {given!r}."
            )
        if len(set(self.columns)) < len(self.columns):
            raise ValueError(f"tags names a column twice: {listing(self.columns)}. Rename one.")

    def decode(self, name: str) -> dict[str, str]:
        """Return each column's tag. A LookupError says why the name does not fit."""
        tags = split_tags(name)
        if self.levels is None:
            if len(tags) != len(self.columns) or not all(tags):
                raise LookupError(
                    f"It has {sum(map(bool, tags))} tags for the {len(self.columns)} columns "
                    f"{listing(self.columns)}. Name a column for each tag, pass tags={{column: "
                    "levels}"
                )
            return dict(zip(self.columns, tags, strict=True))
        row = {}
        for column, levels in self.levels.items():
            found = [level for level in levels if set(split_tags(level)) <= set(tags)]
            if len(found) != 1:
                raise LookupError(
                    f"It has {len(found)} of the levels of {column!r} ({listing(levels)}), and "
                    "needs one. Correct the levels"
                )
            row[column] = found[0]
        return row

    def table(self, rows: Sequence[Mapping[str, Any] | None]) -> pd.DataFrame:
        """Tabulate decoded names. Levels that were given keep their order."""
        table = pd.DataFrame(rows, columns=self.columns)
        return table.astype({c: pd.CategoricalDtype(own) for c, own in (self.levels or {}).items()})

    def doubt(self, names: Iterable[str]) -> str | None:
        """Notice tags that change places. Prime and target may, but then some name repeats one."""
        split = [split_tags(name) for name in names]
        if self.levels is not None or any(len(set(tags)) < len(tags) for tags in split):
            return None
        first: dict[str, list[str]] = {}
        for tags in split:
            for place, tag in enumerate(tags):
                if not tag.isdigit() and first.setdefault(tag, tags).index(tag) != place:
                    return (
                        f"The tag {tag!r} has different places in {'/'.join(first[tag])!r} and "
                        f"{'/'.join(tags)!r}, so it went to different columns. If the order of "
                        "tags means nothing, pass tags={column: levels}."
                    )
        return None


def _levels(column: object, given: Any) -> list[str]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    levels = [str(level).strip() for level in given] if many else []
    if not levels or len(set(levels)) < len(levels):
        raise ValueError(f"tags must list the levels of {column!r}, each once; got {given!r}.")
    return sorted(levels) if isinstance(given, set | frozenset) else levels
