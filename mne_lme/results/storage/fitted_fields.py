"""The fields of a model's estimates in a result file, and checks of what was read."""

from __future__ import annotations

from typing import Any

import numpy as np

from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import Design
from mne_lme.model.design.precision import Precision
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.results.storage.payloads import Payload

_NUMBERS = ("beta", "cov", "cov_noise", "dof", "sigma2", "relative_cov", "deviance")
_FLAGS = ("converged", "singular", "flat")


def array(
    payload: Payload, name: str, shape: tuple[int | None, ...], kinds: str = "iuf"
) -> np.ndarray:
    """Read an array of some shape, in which None is any length."""
    found = payload[name]
    if not isinstance(found, np.ndarray) or found.dtype.kind not in kinds:
        raise TypeError(f"{name} is not an array of the right type")
    if found.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, found.shape, strict=True)
    ):
        raise ValueError(f"{name} has shape {found.shape}")
    return found


def typed(payload: Payload, name: str, kind: Any) -> Any:
    """Read a field of some type."""
    if not isinstance(payload[name], kind):
        raise TypeError(f"{name} is a {type(payload[name]).__name__}")
    return payload[name]


def texts(payload: Payload, name: str) -> tuple[str, ...]:
    """Read a list of texts."""
    found = tuple(typed(payload, name, list | tuple))
    if not all(isinstance(one, str) for one in found):
        raise TypeError(f"{name} is not all text")
    return found


def grouping(payload: Payload, name: str, n_trials: int) -> Grouping:
    """Read some levels, and each trial's place among them."""
    codes, levels = array(payload, "codes", (n_trials,), "iu"), texts(payload, "levels")
    if not 0 <= codes.min() <= codes.max() < len(levels):
        raise ValueError("codes go beyond their levels")
    return Grouping(name, codes, levels)


def weights(payload: Payload, name: str, n_trials: int) -> np.ndarray:
    """Read each trial's weight."""
    found = array(payload, name, (n_trials,), "f")
    if not (np.isfinite(found) & (found > 0)).all():
        raise ValueError("a weight is not positive")
    return found


def precision_to_payload(noise: Precision) -> Payload:
    """Describe the estimated noise."""
    return {
        "kind": noise.kind,
        "values": noise.values,
        "subject": noise.subjects.name,
        "codes": noise.subjects.codes,
        "levels": noise.subjects.levels,
        "n_parameters": noise.n_parameters,
    }


def precision_from_payload(payload: Payload | None, n_trials: int) -> Precision | None:
    """Read the estimated noise, if there is any."""
    if payload is None:
        return None
    subjects = grouping(payload, typed(payload, "subject", str), n_trials)
    values, kind = weights(payload, "values", n_trials), typed(payload, "kind", str)
    return Precision(kind, values, subjects, typed(payload, "n_parameters", int))


def estimates_to_payload(estimates: Estimates) -> Payload:
    """Describe the estimates."""
    return {name: getattr(estimates, name) for name in (*_NUMBERS, *_FLAGS)}


def estimates_from_payload(payload: Payload, design: Design, size: int) -> Estimates:
    """Read a design's estimates for so many responses."""
    p, k = len(design.fixed.names), sum(term.width for term in design.random)
    shapes: dict[str, tuple[int | None, ...]] = {
        "beta": (p,), "cov": (p, p), "cov_noise": (None, p, p), "relative_cov": (k, k),
    }  # fmt: skip
    found = {name: array(payload, name, (size, *shapes.get(name, ()))) for name in _NUMBERS}
    return Estimates(**found, **{name: array(payload, name, (size,), "b") for name in _FLAGS})
