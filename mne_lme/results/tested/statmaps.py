"""The maps of all terms of one call."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.facts.map_tables import summary_table
from mne_lme.model.design.formula import term_key
from mne_lme.results import storage
from mne_lme.results.tested import map_fields
from mne_lme.results.tested.statmap import StatMap
from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.messages import suggest


class StatMaps(dict[str, StatMap]):
    """A dict from term to :class:`StatMap` that also finds ``"a:b"`` under ``"b:a"``."""

    def __missing__(self, name: str) -> StatMap:
        for known, found in self.items():
            if isinstance(name, str) and term_key(known) == term_key(name):
                return found
        raise KeyError(f"No map is named {name!r}. {suggest(name, self)}")

    def __getattr__(self, name: str) -> Any:
        first = next(iter(self), "term")
        known = hasattr(StatMap, name) or name in StatMap.__dataclass_fields__
        hint = f" Pick one first, as in maps[{first!r}].{name}." if known else ""
        raise AttributeError(f"A dict of maps has no attribute {name!r}.{hint}")

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))

    @fill_doc
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Make a table with a row for each term, significant or not.

        Parameters
        ----------
        %(level)s

        Returns
        -------
        pandas.DataFrame
            ``term``, ``effect_label``, ``stat_name``, ``df_num``, ``df_den``, the smallest
            corrected ``p_value``, ``significant``, and the numbers of significant features and
            clusters. Then the peak of the first significant cluster, or of the map: its place,
            ``stat``, ``estimate``, ``se``, and the simultaneous band there, ``ci_low`` and
            ``ci_high``, which allows for the peak's being picked. A map without standard errors
            has its ``effect`` as the estimate, and NaN for the last three.
        """
        return self._stack(lambda result: summary_table(result._findings(level)))

    @fill_doc
    def describe(self, level: float = 0.95, *, regions: Any = None, windows: Any = None) -> str:
        """Write a results paragraph for each term.

        Parameters
        ----------
        %(level)s
        %(regions:planned)s
        %(windows:planned)s

        Returns
        -------
        str
            The paragraphs of :meth:`StatMap.describe`.
        """
        texts = (one.describe(level, regions=regions, windows=windows) for one in self.values())
        return "\n\n".join(texts)

    def cluster_table(self) -> pd.DataFrame:
        """Make a table with a row for each cluster of each term.

        Returns
        -------
        pandas.DataFrame
            ``term``, then the columns of :meth:`StatMap.cluster_table`.
        """
        return self._stack(StatMap.cluster_table)

    def to_data_frame(self) -> pd.DataFrame:
        """Make a table with a row for each feature of each term.

        Returns
        -------
        pandas.DataFrame
            ``term``, then the columns of :meth:`StatMap.to_data_frame`.
        """
        return self._stack(StatMap.to_data_frame)

    @fill_doc
    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write all the maps to one HDF5 file, which ``read_result`` opens as such a dict.

        %(save_parameters)s
        """
        maps = [map_fields.to_payload(vars(result)) for result in self.values()]
        storage.write(path, "StatMaps", {"names": list(self), "maps": maps}, overwrite)

    def _stack(self, make: Callable[[StatMap], pd.DataFrame]) -> pd.DataFrame:
        if not self:
            raise ValueError("This dict holds no maps.")
        tables = [make(result) for result in self.values()]
        table = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
        table.insert(0, "term", np.repeat(list(self), [len(one) for one in tables]))
        return table
