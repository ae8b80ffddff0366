"""The second engine: lme4 and lmerTest in R, reached through pymer4.

R is given numbers only. The design's columns go over under made-up names, so no column name,
level or formula of the user's is ever read as R code, and both engines fit the same matrices.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mne_lme.model.design.design import Design
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.model.lmm.model import MixedModel
from mne_lme.runtime.history import warn
from mne_lme.runtime.messages import logger, progress

# lme4's default optimiser can stop far from the minimum of a model with random slopes.
_CONTROL = "optimizer='bobyqa', optCtrl=list(rhoend=1e-9, maxfun=1e5)"

_READ_FIT = """
function(fit) list(
    beta = lme4::fixef(fit), cov = fit@vcov_beta, sigma = sigma(fit),
    theta = lme4::getME(fit, "theta"),
    term = as.integer(substring(names(lme4::getME(fit, "cnms")), 2)),
    deviance = -2 * as.numeric(logLik(fit)),
    cov_parameters = fit@vcov_varpar, jacobian = unlist(fit@Jac_list),
    converged = fit@optinfo$conv$opt == 0 && !any(fit@optinfo$conv$lme4$code < 0),
    singular = lme4::isSingular(fit)
)
"""

_HOW_TO_INSTALL = (
    "engine='pymer4' needs R with the packages lme4 and lmerTest, and pymer4 0.8 or 0.9. Install "
    "R, and then mne-lme's extra: pip install '.[pymer4]' in its folder. The manual's page on "
    "pymer4 lists the R packages that each version imports. The default engine fits the same "
    "model without R."
)

Lmer = Callable[[str, pd.DataFrame, bool], Any]


@dataclass(frozen=True)
class Problem:
    """A design as lme4 sees it: weighted rows, and columns of unit size.

    pymer4 0.8 cannot pass weights. Multiplying each row of y, X and Z by the root of its weight
    gives the same model. Unit sizes suit the absolute tolerances of lme4 and lmerTest.
    """

    formula: str
    frame: pd.DataFrame
    root_weights: np.ndarray
    x_scale: np.ndarray
    z_scales: tuple[np.ndarray, ...]


def fit_with_pymer4(design: Design, y: np.ndarray, reml: bool) -> Estimates:
    """Fit each column of ``y``, shaped ``(n_trials, n_responses)``, with ``lmerTest::lmer``.

    A response that R fails on is left without estimates, and marked as not converged.
    """
    lmer = load_pymer4()
    from rpy2 import robjects
    from rpy2.rinterface_lib.embedded import RRuntimeError

    model, problem = MixedModel(design, reml), translate(design)
    fits, usable = model.blank(y.shape[1]), model.reduce(y).scale > 0
    if not usable.all():
        # These have no variance to estimate, and lme4 would stop with an error.
        fits.put(np.flatnonzero(~usable), model.fit(y[:, ~usable]))
    failures = []
    with _quiet_r():
        read_fit = robjects.r(_READ_FIT)
        for f in progress(np.flatnonzero(usable), int(usable.sum()), "lme4"):
            response = y[:, f] * problem.root_weights
            scale = _residual_size(response, problem)
            try:
                found = read_fit(
                    lmer(problem.formula, problem.frame.assign(y=response / scale), bool(reml))
                )
            except RRuntimeError as error:
                failures.append(" ".join(str(error).split()))
                fits.converged[f] = False
                continue
            parts = {n: np.array(v).ravel("F") for n, v in zip(found.names, found, strict=True)}
            fits.put(np.array([f]), _estimates(parts, problem, scale, reml))
    if failures and len(failures) == usable.sum():
        raise RuntimeError(f"lme4 could not fit the model. R said: {failures[0]}")
    if failures:
        warn(
            "fit",
            f"lme4 could not fit {len(failures)} of {y.shape[1]} responses. R said: {failures[0]}",
        )
    return fits


def load_pymer4() -> Lmer:
    """Start R, and return the installed pymer4's way to call ``lmer``."""
    if threading.current_thread() is not threading.main_thread():
        raise RuntimeError("R is not thread-safe: use engine='pymer4' from the main thread.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from pymer4 import models
    except Exception as error:  # rpy2 has many ways to say that R or a package is missing
        raise ImportError(f"{_HOW_TO_INSTALL} The import failed with: {error}") from error
    if not hasattr(models, "Lmer"):
        return _lmer_09
    if int(pd.__version__.split(".")[0]) >= 3:
        raise ImportError(
            f"pymer4 0.8 does not work with pandas {pd.__version__}. Run pip install 'pandas<3', "
            "or move to pymer4 0.9."
        )
    return _lmer_08


def _lmer_08(formula: str, frame: pd.DataFrame, reml: bool) -> Any:
    from pymer4.models import Lmer

    model = Lmer(formula, data=frame)
    model.fit(REML=reml, control=_CONTROL, summarize=False, no_warnings=True)
    return model.model_obj


def _lmer_09(formula: str, frame: pd.DataFrame, reml: bool) -> Any:
    import polars
    from pymer4.tidystats.lmerTest import lmer
    from rpy2 import robjects

    # The model class of 0.9 passes neither REML nor an optimiser on; the function under it does.
    data = polars.DataFrame({name: frame[name].to_numpy() for name in frame})
    return lmer(formula, data, REML=reml, control=robjects.r(f"lme4::lmerControl({_CONTROL})"))


@contextmanager
def _quiet_r() -> Iterator[None]:
    """Send R's remarks to the debug log, since each fit's outcome is returned as data."""
    from rpy2 import robjects
    from rpy2.rinterface_lib import callbacks

    console, level = callbacks.consolewrite_warnerror, robjects.r["getOption"]("warn")
    robjects.r["options"](warn=-1)
    callbacks.consolewrite_warnerror = logger.debug
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        callbacks.consolewrite_warnerror = console
        robjects.r["options"](warn=level)


def translate(design: Design) -> Problem:
    """Write a design as ``y ~ 0 + x0 + x1 + (0 + z0_0 + z0_1 | g0) + ...``."""
    root = np.sqrt(design.weights / design.weights.mean())
    columns: dict[str, np.ndarray] = {}

    def add(prefix: str, values: np.ndarray) -> tuple[str, np.ndarray]:
        weighted = values * root[:, None]
        scale = np.sqrt(np.square(weighted).mean(axis=0))
        new = {f"{prefix}{j}": column for j, column in enumerate((weighted / scale).T)}
        columns.update(new)
        return " + ".join(["0", *new]), scale * np.sqrt(design.weights.mean())

    formula, x_scale = add("x", design.fixed.values)
    z_scales = []
    for t, term in enumerate(design.random):
        effects, scale = add(f"z{t}_", term.effects.values)
        columns[f"g{t}"] = term.grouping.codes.astype(np.int32)
        formula += f" + ({effects} | g{t})"
        z_scales.append(scale)
    frame = pd.DataFrame(columns)
    return Problem(f"y ~ {formula}", frame, np.sqrt(design.weights), x_scale, tuple(z_scales))


def _residual_size(response: np.ndarray, problem: Problem) -> float:
    x = problem.frame.iloc[:, : problem.x_scale.size].to_numpy()
    return float(np.sqrt(np.square(response - x @ np.linalg.lstsq(x, response)[0]).mean()))


def _estimates(
    parts: dict[str, np.ndarray], problem: Problem, scale: float, reml: bool
) -> Estimates:
    """Put one of R's fits back into the units of the design and the response."""
    p, n_theta = problem.x_scale.size, parts["theta"].size
    to_beta = scale / problem.x_scale
    to_cov = np.outer(to_beta, to_beta)
    dof = problem.root_weights.size - reml * p
    noise = _cov_noise(
        parts["cov_parameters"].reshape(n_theta + 1, -1), parts["jacobian"].reshape(-1, p, p)
    )
    shift = dof * np.log(scale) + reml * np.log(problem.x_scale).sum()
    shift -= np.log(problem.root_weights).sum()
    return Estimates(
        beta=(parts["beta"] * to_beta)[None],
        cov=(parts["cov"].reshape(p, p) * to_cov)[None],
        cov_noise=(noise * to_cov)[None],
        dof=np.array([dof]),
        sigma2=np.square(parts["sigma"] * scale),
        relative_cov=_relative_cov(parts["theta"], parts["term"], problem.z_scales)[None],
        deviance=parts["deviance"] + 2 * shift,
        converged=parts["converged"].astype(bool),
        singular=parts["singular"].astype(bool),
        flat=np.zeros(1, bool),
    )


def _relative_cov(
    theta: np.ndarray, order: np.ndarray, z_scales: tuple[np.ndarray, ...]
) -> np.ndarray:
    """Unpack lme4's Cholesky factors, which it sorts by the number of levels."""
    from scipy.linalg import block_diag

    blocks = {}
    for t in order:
        root = np.zeros((z_scales[t].size,) * 2)
        columns, rows = np.triu_indices(len(root))
        root[rows, columns], theta = theta[: rows.size], theta[rows.size :]
        root /= z_scales[t][:, None]
        blocks[t] = root @ root.T
    return block_diag(*(blocks[t] for t in range(len(z_scales))))


def _cov_noise(cov_parameters: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Split lmerTest's ``g' A g`` over independent directions of theta; sigma comes last in A.

    What remains is sigma's variance given theta, which is the ``1 / dof`` of ``Estimates``.
    """
    values, vectors = np.linalg.eigh(cov_parameters[:-1, :-1])
    kept = values > 1e-14 * max(values[-1], cov_parameters[-1, -1])
    inverse_root = vectors * np.where(kept, 1 / np.sqrt(np.where(kept, values, 1)), 0)
    return np.einsum("ik,iab->kab", cov_parameters[:, :-1] @ inverse_root, jacobian) / np.sqrt(2)
