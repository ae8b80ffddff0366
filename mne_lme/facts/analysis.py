"""The record of how a map was tested."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any

_PACKAGES = ("mne-lme", "mne", "numpy", "scipy", "pandas", "numba")


@cache
def _installed() -> dict[str, str]:
    import platform
    from contextlib import suppress
    from importlib.metadata import PackageNotFoundError, version

    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def package_versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that a result depends on."""
    return dict(_installed())


@dataclass(frozen=True)
class Analysis:
    """How a map was tested: enough to report the analysis and to repeat it.

    Attributes
    ----------
    formula : str
        The model.
    method : str
        ``"score"``, ``"lmeeeg"`` or ``"meld"``.
    correction : str
        ``"tfce"``, ``"cluster"``, ``"depth"``, ``"max"``, ``"fdr"`` or ``"none"``.
    stat_name : str
        ``"t"``, ``"F"`` or ``"weighted t"``.
    df_num : int
        The degrees of freedom of the term.
    df_den : float
        The denominator degrees of freedom; NaN if the statistic has none.
    alpha : float
        The level at or below which a corrected p-value is significant.
    tail : int
        0 for a two-sided test, 1 for positive effects only, -1 for negative effects only.
    n_permutations : int
        The number of draws that were made.
    exact : bool
        Whether the draws were all possible sign flips.
    seed : int
        The seed of the draws.
    units : dict
        The number of levels of each grouping factor that the result generalises over. lmeEEG
        and MELD shuffle single trials within ``options["blocks"]``, and have ``{"trial": n}``.
    n_trials : int
        The number of trials in the model.
    levels : dict
        The levels of each categorical predictor.
    effect_label : str
        What the effect is, such as ``"happy - angry"``.
    options : dict
        The other settings of the test.
    notes : tuple of str
        The warnings that the analysis gave, and what to know when reading the effect.
    versions : dict
        The versions of Python and of the packages that computed the result.
    groups : dict
        The number of levels of each grouping factor of the formula.
    trial_counts : dict
        ``by`` names the subjects' column and ``labels`` lists them. ``total`` has each one's
        trials, and ``factors[factor][level]`` those at one level.
    diagnostics : dict
        The number of features that are ``singular``, ``not_converged``, ``flat``, or
        ``incomplete`` (fitted on some of the trials); and under ``icc``, the three quartiles
        over features of each grouping factor's ICC.
    """

    formula: str
    method: str
    correction: str
    stat_name: str
    df_num: int
    df_den: float
    alpha: float
    tail: int
    n_permutations: int
    exact: bool
    seed: int
    units: dict[str, int]
    n_trials: int
    levels: dict[str, list[str]]
    effect_label: str
    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    versions: dict[str, str] = field(default_factory=package_versions)
    groups: dict[str, int] = field(default_factory=dict)
    trial_counts: dict[str, Any] = field(default_factory=dict, repr=False)
    diagnostics: dict[str, Any] = field(default_factory=dict)

    @property
    def signed(self) -> bool:
        """Whether the statistic has a direction, which that of an omnibus test lacks."""
        return self.df_num == 1 and self.stat_name != "F"
