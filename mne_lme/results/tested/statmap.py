"""The result of testing one term at every feature."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mne_lme.results import storage
from mne_lme.results.tested import map_fields, map_tables, map_text
from mne_lme.results.tested.map_plots import MapPlots
from mne_lme.runtime.arguments import fill_doc

if TYPE_CHECKING:
    import mne
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StatMap(MapPlots):
    """The test of one term at every channel, time, frequency or vertex.

    ``mass_test`` and ``MassFit.test`` make these. Each map has the shape of one trial.

    Attributes
    ----------
    term : str
        The term that was tested.
    stat : ndarray
        The test statistic, before any enhancement. It is 0 where the data are flat.
    effect : ndarray
        The effect in the data's units; for an F test, the root mean square difference. It is NaN
        where the model could not be fitted.
    p_values : ndarray
        The corrected p-values.
    H0 : ndarray, shape (n_draws,)
        The maximum of each null map; empty if the correction uses none.
    cluster_labels : ndarray of int
        Each feature's cluster, counted from 1 with the most significant first; 0 outside.
    cluster_p_values : ndarray, shape (n_clusters,)
        The p-value of each cluster.
    analysis : Analysis
        The formula, options, seed, levels and package versions.
    meld : MeldDetails | None
        The stable features and the components, if the method was MELD.
    z : ndarray | None
        The map that was corrected: the statistic as a z, but for lmeEEG's t and MELD's weighted
        t, which are used as they are. None in a file of format version 1.
    conditions : dict | None
        The marginal mean of each compared condition, by its label; a covariate is taken at its
        10th, 50th and 90th percentiles. It is empty for weights on the coefficients, and None in
        a file of format version 1.
    noise : NoiseWeights | None
        The weights that ``noise=`` estimated; None for ``"equal"``.
    """

    def __repr__(self) -> str:
        return map_text.summary(self)

    @fill_doc
    def to_mne(self, kind: str = "stat") -> Any:
        """Copy a map into the MNE object that matches the input.

        Parameters
        ----------
        %(kind)s

        Returns
        -------
        EvokedArray | AverageTFRArray | SpectrumArray | source estimate
            The values, unscaled.

        Notes
        -----
        MNE's plots take these values for measurements. Give a statistic ``scalings=1``, and a
        spectrum ``dB=False``; the plots of this class need neither.
        """
        return self.space.to_mne(self._values(kind), comment=f"{self.term} ({self._name(kind)})")

    @fill_doc
    def to_evoked(self, kind: str = "stat") -> mne.EvokedArray:
        """Copy a map of channels and times into an ``EvokedArray``.

        Parameters
        ----------
        %(kind)s

        Returns
        -------
        mne.EvokedArray
            The values, unscaled. MNE's plots multiply EEG by a million, so give them
            ``scalings=1`` for any map but the effect.
        """
        if self.space.kind not in ("evoked", "array"):
            raise TypeError(
                f"An Evoked holds channels and times, but this map has {self.space.extent}. "
                "Use to_mne() for the matching MNE object."
            )
        return self.to_mne(kind)

    def to_data_frame(self) -> pd.DataFrame:
        """Make a table with a row for each feature.

        Returns
        -------
        pandas.DataFrame
            The feature's place (such as ``channel``, ``ch_type`` and ``time``), then ``stat``,
            ``effect`` (in the data's units), ``p_value``, ``significant`` and ``cluster``.
        """
        return map_tables.feature_table(self)

    def cluster_table(self) -> pd.DataFrame:
        """Make a table with a row for each cluster, the most significant first.

        Returns
        -------
        pandas.DataFrame
            ``cluster``, ``p_value``, ``significant``, ``sign``, ``size`` (in features), ``mass``
            (the tested sum of z for ``correction="cluster"``, else the sum of the statistic),
            ``peak_stat``, ``peak_effect`` and ``mean_effect`` (in the data's units), then the
            place of the peak and the cluster's extent. ``correction="depth"`` adds
            ``present_by`` (the first significant time), ``present_at`` (its channel) and
            ``at_edge``.
        """
        return map_tables.cluster_table(self)

    @fill_doc
    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the result to one HDF5 file, which ``read_result`` opens.

        Parameters
        ----------
        %(path:save)s
        %(overwrite)s
        """
        storage.write(path, "StatMap", map_fields.to_payload(self), overwrite)
