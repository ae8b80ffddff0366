"""What a fit yields for each response, and Satterthwaite's tests on it."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Estimates:
    """Fits of one design to many responses. The first axis of every array is the response.

    A response without residual variance is ``flat``: its ``beta`` is that of least squares, and
    its variances are zero. One that could not be fitted is flat too, with NaN for ``beta``.

    Attributes
    ----------
    beta : array, shape (n, p)
        The fixed effects.
    cov : array, shape (n, p, p)
        Their covariance.
    cov_noise : array, shape (n, n_parameters, p, p)
        How ``cov`` varies as Sigma is estimated: for a contrast ``c``, half the variance of
        ``c' cov c`` is ``(c' cov c)**2 / dof + sum((c' cov_noise c)**2)``.
    dof : array, shape (n,)
        Trials less coefficients for REML; trials for ML.
    sigma2 : array, shape (n,)
        The residual variance.
    relative_cov : array, shape (n, k, k)
        The covariance of one level's random effects over ``sigma2``: block-diagonal, with the
        terms in the formula's order.
    deviance : array, shape (n,)
        lme4's criterion: REML's, or minus twice the log-likelihood.
    converged, singular, flat : array of bool, shape (n,)
        Whether the search reached a minimum; whether a covariance matrix lacks full rank there.
    """

    beta: np.ndarray
    cov: np.ndarray
    cov_noise: np.ndarray
    dof: np.ndarray
    sigma2: np.ndarray
    relative_cov: np.ndarray
    deviance: np.ndarray
    converged: np.ndarray
    singular: np.ndarray
    flat: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Estimates":
        """Return some of the responses."""
        return Estimates(*(getattr(self, field.name)[index] for field in fields(self)))

    def put(self, index: np.ndarray, other: "Estimates") -> None:
        """Overwrite some of the responses."""
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)


@dataclass(frozen=True)
class TTest:
    """One t test for each response and contrast, all ``(n, n_contrasts)``."""

    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    t: np.ndarray
    p: np.ndarray


@dataclass(frozen=True)
class FTest:
    """One F test for each response, all ``(n,)``."""

    f: np.ndarray
    df_den: np.ndarray
    p: np.ndarray


def _variance_and_df(fits: Estimates, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Work on contrasts of shape ``(n_contrasts, p)`` or ``(n, n_contrasts, p)``."""
    variance = ((contrasts @ fits.cov) * contrasts).sum(axis=-1)
    spread = np.zeros_like(variance)
    for noise in fits.cov_noise.swapaxes(0, 1):
        change = ((contrasts @ noise) * contrasts).sum(axis=-1)
        spread += np.divide(change, variance, out=np.zeros_like(change), where=variance > 0) ** 2
    return variance, 1 / (1 / fits.dof[:, None] + spread)


def t_test(fits: Estimates, contrasts: np.ndarray) -> TTest:
    """Test each row of ``contrasts`` on its own. A flat response has t = 0 and p = 1."""
    estimate = fits.beta @ contrasts.T
    variance, df = _variance_and_df(fits, contrasts)
    se = np.sqrt(variance)
    t = np.divide(estimate, se, out=np.zeros_like(se), where=se > 0)
    return TTest(estimate, se, df, t, 2 * special.stdtr(df, -np.abs(t)))


def f_test(fits: Estimates, contrasts: np.ndarray) -> FTest:
    """Test the rows of ``contrasts`` together, with the df of Fai and Cornelius (as lmerTest)."""
    k = len(contrasts)
    vectors = np.linalg.eigh(contrasts @ fits.cov @ contrasts.T)[1]
    independent = vectors.swapaxes(1, 2) @ contrasts
    variance, df = _variance_and_df(fits, independent)
    squares = (independent @ fits.beta[:, :, None])[:, :, 0] ** 2
    f = np.divide(squares, variance, out=np.zeros_like(variance), where=variance > 0).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = (df / (df - 2)).sum(axis=1)
        pooled = np.where((df > 2).all(axis=1), 2 * mean / (mean - k), 2.0)
    df_den = np.where(np.ptp(df, axis=1) < 1e-8, df.mean(axis=1), pooled)
    return FTest(f, df_den, special.fdtrc(k, df_den, f))
