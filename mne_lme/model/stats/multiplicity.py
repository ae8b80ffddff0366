"""Tables of t tests, with p-values and intervals adjusted for a family as emmeans does."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from mne_lme.model.lmm.estimates import Estimates, t_test
from mne_lme.runtime.messages import check_option

ADJUSTMENTS = ("tukey", "sidak", "holm", "bonferroni", "fdr", "none")


def check_share(name: str, value: float, example: float) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not isinstance(value, int | float | np.number) or not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {example}; got {value!r}.")


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a proportion."""
    check_share("level", level, 0.95)


def t_table(
    estimates: Estimates,
    matrix: np.ndarray,
    level: float = 0.95,
    adjust: str | None = None,
    n_means: int | None = None,
    offset: np.ndarray | None = None,
) -> pd.DataFrame:
    """Test each row of ``matrix``, as one family if ``adjust`` is given.

    ``n_means`` says that the rows are all the pairs of so many means, as Tukey's method needs.
    ``offset`` is a known part of each estimate.
    """
    check_level(level)
    test = t_test(estimates, matrix)
    estimate, se, df, t, p = test.estimate[0], test.se[0], test.df[0], test.t[0], test.p[0]
    if offset is not None and offset.any():
        estimate = estimate + offset
        t = estimate / se
        p = 2 * special.stdtr(df, -np.abs(t))
    table = pd.DataFrame({"estimate": estimate, "se": se, "df": df, "t": t, "p": p})
    alpha, size = 1 - level, len(matrix)
    if adjust is not None:
        check_option("adjust", adjust, ADJUSTMENTS)
        if adjust == "tukey" and n_means is None:
            raise ValueError(
                "Tukey's adjustment holds only for all the pairs of one set of means. Use "
                "adjust='sidak' or 'holm' for these contrasts."
            )
    if size <= 1 or adjust in (None, "none"):
        critical = -special.stdtrit(df, alpha / 2)
    elif adjust == "tukey":
        assert n_means is not None
        table["p"] = [tukey_p(*test, n_means) for test in zip(t, df, strict=True)]
        critical = np.array([_tukey_critical(alpha, one, n_means) for one in df])
    else:
        table["p"] = adjusted(p, adjust)
        # Stepwise methods have no intervals of their own, so they take Bonferroni's.
        each = -np.expm1(np.log(level) / size) if adjust == "sidak" else alpha / size
        critical = -special.stdtrit(df, each / 2)
    table["ci_low"], table["ci_high"] = estimate - critical * se, estimate + critical * se
    if adjust is not None:
        table["p_unadjusted"] = p
    return table


def adjusted(p: np.ndarray, adjust: str) -> np.ndarray:
    """Adjust a family of p-values after Šidák, Bonferroni, Holm, or Benjamini and Hochberg."""
    size = p.size
    if adjust == "sidak":
        return -special.expm1(size * special.log1p(-p))
    if adjust == "bonferroni":
        return np.minimum(size * p, 1)
    order, rank = np.argsort(p), np.arange(size)
    if adjust == "holm":
        ranked = np.maximum.accumulate((size - rank) * p[order])
    else:
        ranked = np.minimum.accumulate((size * p[order] / (rank + 1))[::-1])[::-1]
    return np.minimum(ranked, 1)[np.argsort(order)]


def tukey_p(t: float, df: float, n_means: int) -> float:
    """Return the chance that the studentised range of some means exceeds ``sqrt(2) |t|``.

    SciPy takes one minus the distribution function, which is noise below 1e-10, and needs a fifth
    of a second for each interval. This sums the tail itself, over the largest mean ``z`` and the
    log ``u`` of the estimated standard deviation, on grids that follow the integrand's peak.
    """
    steps = np.linspace(-max(10, 45 / np.sqrt(df)), 10, 300) / np.sqrt(2 * df)
    u = steps - np.log1p(t**2 / df) / 2
    log_density = df / 2 * (np.log(df / 2) + 2 * u - np.exp(2 * u)) - special.gammaln(df / 2)
    width = np.sqrt(2) * abs(t) * np.exp(u)[:, None]
    z = width / 2 + np.arange(-8, 8, 0.2)
    below = special.ndtr(z)
    any_far = -special.expm1((n_means - 1) * special.log1p(-special.ndtr(z - width) / below))
    tail = (np.exp(-(z**2) / 2) * below ** (n_means - 1) * any_far).sum(axis=1)
    tail *= n_means * 0.2 / np.sqrt(2 * np.pi)
    return min(float(2 * np.exp(log_density) @ tail * (steps[1] - steps[0])), 1.0)


def _tukey_critical(alpha: float, df: float, n_means: int) -> float:
    from scipy.optimize import brentq

    # It lies between the unadjusted value and Bonferroni's.
    low, high = -special.stdtrit(df, [alpha / 2, alpha / n_means**2])
    return float(brentq(lambda t: np.log(tukey_p(t, df, n_means) / alpha), low, high, xtol=1e-9))
