"""Refuse a design that the data cannot identify, naming the cause."""

from itertools import combinations

import numpy as np

from mne_lme.design import safety
from mne_lme.design.model_matrix import ModelMatrix
from mne_lme.design.random import RandomTerm, level_products
from mne_lme.runtime.messages import listing

_RANK_TOLERANCE = 1e-8


def check_design(fixed: ModelMatrix, random: tuple[RandomTerm, ...]) -> None:
    """Run every check."""
    _check_dimensions(random)
    _check_fixed_rank(fixed)
    basis = np.linalg.qr(fixed.values)[0]
    for term in random:
        _check_levels(term)
        _check_slopes_vary(term)
        _check_not_fixed(term, basis)
    for first, second in combinations(random, 2):
        _check_distinct(first, second)


def _dependent_column(values: np.ndarray) -> int | None:
    """Find the first column that the earlier ones determine."""
    norms = np.linalg.norm(values, axis=0)
    diagonal = np.zeros(values.shape[1])
    found = np.abs(np.diag(np.linalg.qr(values, mode="r")))
    diagonal[: found.size] = found
    dependent = np.flatnonzero(diagonal <= _RANK_TOLERANCE * norms)
    return int(dependent[0]) if dependent.size else None


def _check_dimensions(random: tuple[RandomTerm, ...]) -> None:
    widths: dict[str, int] = {}
    sizes: dict[str, int] = {}
    for term in random:
        name = term.grouping.name
        widths[name] = widths.get(name, 0) + term.width
        sizes[name] = widths[name] * term.grouping.size
        if widths[name] > safety.MAX_COLUMNS_PER_FACTOR:
            raise ValueError(
                f"{name!r} has {widths[name]} random effects a level; the limit is "
                f"{safety.MAX_COLUMNS_PER_FACTOR}."
            )
    dense = sum(sizes.values()) - max(sizes.values())
    if dense > safety.MAX_DENSE_EFFECTS:
        raise ValueError(
            f"Besides its largest grouping factor the model has {dense} random effects; the "
            f"limit is {safety.MAX_DENSE_EFFECTS}."
        )


def _check_fixed_rank(fixed: ModelMatrix) -> None:
    values, names = fixed.values, fixed.names
    if not names:
        raise ValueError("The formula has no fixed effect. Keep at least the intercept.")
    if len(values) <= len(names):
        raise ValueError(f"{len(values)} trials are too few for {len(names)} coefficients.")
    column = _dependent_column(values)
    if column is None:
        return
    target, earlier = values[:, column], values[:, :column]
    if not target.any():
        cause = "is zero in every trial, as when a combination of levels has no trials"
    elif np.ptp(target) == 0:
        cause = "has one value in every trial"
    else:
        parts = np.abs(np.linalg.lstsq(earlier, target)[0]) * np.linalg.norm(earlier, axis=0)
        sources = [names[i] for i in np.flatnonzero(parts > 1e-6 * np.linalg.norm(target))]
        cause = f"is determined by {listing(sources)}"
    raise ValueError(
        f"The design is rank-deficient: {names[column]!r} {cause}. Remove that term, or merge "
        "the levels that lack trials."
    )


def _check_levels(term: RandomTerm) -> None:
    grouping, n_trials = term.grouping, len(term.grouping.codes)
    if grouping.size < 2:
        raise ValueError(
            f"The grouping factor {grouping.name!r} has only one level, {grouping.levels[0]!r}, "
            f"so its variance cannot be estimated. Remove {term.bar} from the formula."
        )
    if grouping.size * term.width >= n_trials:
        raise ValueError(
            f"The data cannot identify {term.bar}: it has {grouping.size * term.width} random "
            f"effects for {n_trials} trials, so it cannot be told from the residual. Remove "
            f"{'its slopes' if term.width > 1 else 'it'}, or use single trials, not averages."
        )


def _check_slopes_vary(term: RandomTerm) -> None:
    """Each variance and covariance must change the covariance of the trials in its own way."""
    if _dependent_column(term.effects.values) is None:
        basis = np.linalg.qr(term.effects.values)[0]
        products = level_products(basis, basis, term.grouping.codes)
        # tr(A e A e') summed over levels, for symmetric unit matrices e and e'.
        flat = products.reshape(len(products), -1)
        pairs = (flat.T @ flat).reshape((term.width,) * 4)
        i, j = np.tril_indices(term.width)
        gram = pairs[i[:, None], i, j[:, None], j] + pairs[i[:, None], j, j[:, None], i]
        spectrum = np.linalg.eigvalsh(gram)
        if spectrum[0] > 1e-11 * spectrum[-1]:
            return
    slopes = [name for name in term.effects.names if name != "Intercept"]
    raise ValueError(
        f"The data cannot identify {term.bar}: {listing(slopes)} must vary within levels of "
        f"{term.grouping.name!r}, each in its own way. A predictor that is constant within them "
        "belongs in the fixed part only."
    )


def _check_not_fixed(term: RandomTerm, basis: np.ndarray) -> None:
    if term.grouping.size > basis.shape[1]:
        return
    values = term.effects.values
    explained = np.square(level_products(values, basis, term.grouping.codes)).sum(axis=(0, 2))
    if np.any(explained > (1 - 1e-10) * np.square(values).sum(axis=0)):
        raise ValueError(
            f"The data cannot identify {term.bar}: the fixed effects already give each level of "
            f"{term.grouping.name!r} its own coefficient. Remove one of the two."
        )


def _check_distinct(first: RandomTerm, second: RandomTerm) -> None:
    if first.width != second.width or first.grouping.size != second.grouping.size:
        return
    if not first.grouping.is_within(second.grouping):
        return
    bases = [np.linalg.qr(term.effects.values)[0] for term in (first, second)]
    if np.square(bases[0].T @ bases[1]).sum() > first.width - 1e-10:
        raise ValueError(
            f"The data cannot tell {first.bar} from {second.bar}: they group the trials in the "
            "same way and have the same effects. Remove one of them."
        )
