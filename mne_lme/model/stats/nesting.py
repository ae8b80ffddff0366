"""Whether one model is a special case of another, judged from their matrices."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from mne_lme.model.design.design import Design


def is_nested(small: Design, large: Design) -> bool:
    """Tell whether the large model can give every mean and covariance of the small one."""
    # Matrices are linearly dependent if and only if their products with a random vector are.
    probes = np.random.default_rng(0).standard_normal((3, small.n_trials))
    inner, outer = (np.vstack([_covariance_times(d, v) for v in probes]) for d in (small, large))
    own, other = (np.zeros(d.n_trials) if d.offset is None else d.offset for d in (small, large))
    means = np.column_stack([small.fixed.values, own - other])
    return spans(large.fixed.values, means) and spans(outer, inner)


def _covariance_times(design: Design, vector: np.ndarray) -> np.ndarray:
    """Multiply a vector by each of the matrices that the trials' covariance is a sum of."""
    columns, noise = [vector / design.weights], design.noise
    if noise is not None and noise.n_parameters:
        columns = [columns[0] * (noise.subjects.codes == s) for s in range(noise.subjects.size)]
    for term in design.random:
        z, codes = term.effects.values.T, term.grouping.codes
        sums = [np.bincount(codes, column * vector)[codes] for column in z]
        pairs = combinations_with_replacement(range(term.width), 2)
        columns += [z[i] * sums[j] + z[j] * sums[i] for i, j in pairs]
    return np.column_stack(columns)


def spans(basis: np.ndarray, targets: np.ndarray, tolerance: float = 1e-8) -> bool:
    """Tell whether every column of ``targets`` is a combination of those of ``basis``."""
    sizes = np.linalg.norm(basis, axis=0)
    basis = basis[:, sizes > 0] / sizes[sizes > 0]
    left = targets - basis @ np.linalg.lstsq(basis, targets)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= tolerance * np.linalg.norm(targets, axis=0)))
