"""Corrections that start from each feature's p-value against its own null."""

from collections.abc import Sequence

import numpy as np

from mne_lme.inference.corrections.correction import Claim, Correction, Tally, or_equal
from mne_lme.model.stats.multiplicity import adjusted
from mne_lme.runtime.works import Work

_BENJAMINI = Work(
    "Benjamini & Hochberg, 1995",
    "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: A practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society, Series B, "
    "57(1), 289–300.",
    "10.1111/j.2517-6161.1995.tb02031.x",
)


class Uncorrected(Correction):
    """Count each feature's exceedances."""

    label, phrase = "uncorrected", "not corrected for multiple comparisons"
    claim = Claim(
        "Without a correction some points pass by chance, so this establishes no effect.",
        family_wise=False,
    )

    def summarise(self, maps: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Count the draws that reach each observed value."""
        return (self.height(maps) >= or_equal(self.height(observed))).sum(axis=0)

    def joined(self, summaries: Sequence[np.ndarray]) -> np.ndarray:
        """Add up the counts."""
        return np.sum(summaries, axis=0)

    def p_values(self, tallies: Sequence[Tally], tested: np.ndarray) -> np.ndarray:
        """Adjust the tested features of all maps as one family."""
        found = np.array([(1 + one.summary) / (1 + one.n_draws) for one in tallies])
        found[:, tested] = self.adjust(found[:, tested].ravel()).reshape(len(found), -1)
        return found

    def adjust(self, p_values: np.ndarray) -> np.ndarray:
        """Leave the p-values as they are."""
        return p_values


class FalseDiscoveryRate(Uncorrected):
    """Benjamini and Hochberg's (1995) step-up procedure."""

    label, works = "FDR-corrected", (_BENJAMINI,)
    phrase = f"adjusted for the false discovery rate ({_BENJAMINI})"
    claim = Claim(
        "This limits the expected share of false findings, and establishes no single point.",
        family_wise=False,
    )

    def adjust(self, p_values: np.ndarray) -> np.ndarray:
        """Apply the procedure."""
        return adjusted(p_values, "fdr")
