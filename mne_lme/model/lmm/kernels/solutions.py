"""Solve the mixed-model equations at given variances."""

from typing import Any

import numpy as np

from mne_lme.model.lmm.blocks import Layout
from mne_lme.model.lmm.kernels.criterion import gls_weights, move, respond
from mne_lme.model.lmm.kernels.dense import copy
from mne_lme.model.lmm.kernels.instructions import entry
from mne_lme.model.lmm.kernels.workspace import Padded, Point, Scratch, new_point, new_scratch
from mne_lme.runtime.bundles import Bundle
from mne_lme.runtime.kernels import kernel


@kernel
def solve_responses(
    moments: np.ndarray,
    x: np.ndarray,
    contrasts: np.ndarray,
    lay: Layout,
    design: Padded,
    point: Point,
    scratch: Scratch,
    padded: np.ndarray,
    modes: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
) -> None:
    """At given parameters, find each response's modes and each contrast's GLS weights.

    ``parts[f]`` gets the criterion's log determinants and ``y'y - y'Py``.
    """
    size, found, scores, log_det = moments.shape[1], entry(padded, 0), entry(padded, 1), 0.0
    for f in range(len(moments)):
        moved = f == 0
        for a in range(x.shape[1]):
            moved = moved or x[f, a] != x[f - 1, a]
        if moved:
            log_det = move(entry(x, f), 0.0, lay, design, point, scratch)
        for c in range(len(contrasts)):
            if moved:
                gls_weights(entry(contrasts, c), lay, design, point, scratch, found, scores)
            copy(entry(weights, f, c), found if moved else entry(weights, f - 1, c), size)
        parts[f, 0] = log_det
        parts[f, 1] = respond(entry(moments, f), lay, design, point, scratch, found, scores)
        copy(entry(modes, f), found, size)


class Solver:
    """`solve_responses` with its room, for one thread."""

    def __init__(self, layout: Layout, design: Padded) -> None:
        point, scratch = new_point(layout, design), new_scratch(layout, design, derivatives=False)
        room, self._n_fixed = (layout, design, point, scratch), design.n_fixed
        self._room: list[Any] = [*map(Bundle, room), np.zeros((2, sum(design.b.shape)))]

    def __call__(
        self, products: np.ndarray, x: np.ndarray, contrasts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the modes, weights and parts."""
        n, size = products.shape
        rows = np.empty((0, self._n_fixed)) if contrasts is None else contrasts
        given = (np.require(one, float, ["C", "W"]) for one in (products, x, rows))
        out = np.zeros((n, size)), np.zeros((n, len(rows), size)), np.zeros((n, 2))
        arguments: list[Any] = [*given, *self._room, *out]
        solve_responses(*arguments)
        return out
