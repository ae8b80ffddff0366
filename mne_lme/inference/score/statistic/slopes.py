"""Whether the data show that an effect differs between the levels of a factor.

At each feature an F compares the levels' own slopes with the noise within cells. The answer
only raises a warning, so it is tuned to be quiet unless the evidence is strong.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mne_lme.inference.score.statistic.crossed_cells import Cells
from mne_lme.inference.score.statistic.unit_scores import Sums
from mne_lme.inference.score.statistic.working_model import Stratum

_LEVEL = 1e-3
_TOO_SMALL_TO_MATTER = 1.1
_SAMPLE = 12


@dataclass(frozen=True)
class SlopeEvidence:
    """The evidence from one chunk of features."""

    ratio: np.ndarray
    df: tuple[float, float]
    products: np.ndarray  # of a few levels' standardised slope maps


def _evidence(ratio: np.ndarray, slopes: np.ndarray, cells: Cells, side: int) -> SlopeEvidence:
    """Keep what is needed of one side of `Cells.analyse`."""
    k = cells.shares.shape[1]
    sample = np.zeros((_SAMPLE, slopes[0].size))
    scale = np.sqrt(np.square(slopes).sum(axis=(0, 1))) + 1e-300
    sample[: len(slopes)] = (slopes[:_SAMPLE] / scale).reshape(-1, sample.shape[1])
    df = k * (cells.sides[side].n_effective - 1), cells.left * cells.n_effective
    return SlopeEvidence(ratio, df, sample @ sample.T)


def inner_slopes(sums: Sums, cells: Cells, second: bool) -> SlopeEvidence:
    """Compare the slopes of the levels of the first or the second of two crossed factors."""
    return _evidence(sums.slope_ratio[int(second)], sums.slope[second], cells, int(second))


def outer_slopes(stratum: Stratum, scores: np.ndarray, parent: np.ndarray) -> SlopeEvidence:
    """Compare the units' scores between the levels of a factor that holds them, and within."""
    each, together = np.arange(parent.size), np.zeros_like(parent)
    cells = Cells.of(each, (together, parent), stratum.shares, np.linalg.inv(stratum.precision))
    weighted = stratum.shares.swapaxes(1, 2) @ scores
    slopes = np.tensordot(np.arange(parent.max() + 1)[:, None] == parent, weighted, 1)
    squares = np.square(scores).sum(axis=(0, 1))
    ratios = cells.analyse(squares, [slopes.sum(axis=0, keepdims=True), slopes])[1]
    return _evidence(ratios[1], slopes, cells, 1)


def differs_by_level(evidence: Sequence[SlopeEvidence]) -> bool:
    """Test the map's mean F, and its largest with Bonferroni's correction."""
    ratio = np.concatenate([one.ratio for one in evidence]) / _TOO_SMALL_TO_MATTER
    df = np.min([one.df for one in evidence], axis=0)
    products = np.sum([one.products for one in evidence], axis=0)
    used = np.flatnonzero(np.diag(products))
    if df.min() < 1 or used.size < 2:
        return False
    # Two independent maps have a mean squared cosine of one over their independent features.
    norms = np.sqrt(np.diag(products)[used])
    cosines = (products[np.ix_(used, used)] / np.outer(norms, norms))[np.triu_indices(used.size, 1)]
    independent = np.clip(1 / np.mean(cosines**2 + 1e-12), 1, ratio.size)
    everywhere = special.fdtrc(*(df * independent), ratio.mean())
    somewhere = special.fdtrc(*df, ratio.max()) * ratio.size
    return bool(min(everywhere, somewhere) < _LEVEL)
