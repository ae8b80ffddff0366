"""The mixed-model equations at one Sigma, factored once for any number of responses.

The symbols are those of `Blocks`. With ``Sigma = Lambda Lambda'``, Z1 is eliminated level by level,
``W = Lambda (I + Lambda' A Lambda)^-1 Lambda'``, which leaves ``S = R'R - B'WB`` for the rest.
Responses are columns of ``[Z X]'y``, so all that follows the factoring is matrix products.
"""

import numpy as np
from scipy.linalg import lapack

from mne_lme.model.lmm.blocks import Blocks, Layout


class Equations:
    """Henderson's equations for the whitened ``[Z X]``, given a root of the solver's Sigma."""

    def __init__(self, layout: Layout, blocks: Blocks, root: np.ndarray) -> None:
        self._layout, self._blocks = layout, blocks
        self._a = blocks.a.transpose(2, 0, 1)
        k1, m = len(blocks.a), len(blocks.rr)
        first, q2 = root[:k1, :k1], m - blocks.n_fixed
        core = np.eye(k1) + first.T @ self._a @ first
        self._w = first @ np.linalg.inv(core) @ first.T
        self._wb = _by_level(self._w, blocks.b)
        self._s = blocks.rr - blocks.b.T @ self._wb

        # Each later term has the columns `effect x level`, so its Lambda acts on the first index.
        self._terms = []
        for term in np.unique(layout.term[k1:]):
            own = np.flatnonzero(layout.term == term)
            start, size = layout.offset[own[0]], own.size * layout.n_levels[own[0]]
            self._terms.append((np.ix_(own, own), slice(start, start + size)))
        inner = self._mix(root.T, self._mix(root.T, self._s).T)
        inner[range(q2), range(q2)] += 1
        factor = np.linalg.cholesky(inner)
        self._half = self._mix(root, lapack.dtrtri(factor, lower=1)[0].T)  # K = half half'
        self._counted = m if blocks.reml else q2
        self.log_det = np.linalg.slogdet(core)[1].sum()
        self.log_det += 2 * np.log(np.diag(factor)[: self._counted]).sum()

    def _mix(self, root: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Multiply the rows of R's effects by the later terms' blocks of a ``(k, k)`` matrix."""
        mixed = rows.copy()
        for block, own in self._terms:
            mixed[own] = (root[block] @ rows[own].reshape(len(block[0]), -1)).reshape(-1, len(rows))
        return mixed

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the coefficients of the orthonormal X, over sigma^2."""
        fixed = self._half[-self._blocks.n_fixed :]
        return fixed @ fixed.T

    def _forward(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, rest = np.split(products, [len(self._wb)])
        alone = _by_level(self._w, first)
        reduced = self._half.T @ (rest - self._wb.T @ first)
        return alone, reduced, np.einsum("if,if->f", first, alone) + np.square(reduced).sum(axis=0)

    def fixed(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of the orthonormal X, and ``y'y - y'Py``."""
        _, reduced, explained = self._forward(products)
        return self._half[-self._blocks.n_fixed :] @ reduced, explained

    def solve(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes, random and then fixed, and ``y'y - y'Py``.

        The modes are ``products`` times the covariance of the modes' errors, over sigma^2.
        """
        alone, reduced, explained = self._forward(products)
        rest = self._half @ reduced
        return np.vstack([alone - self._wb @ rest, rest]), explained

    def gls_weights(self, rows: np.ndarray) -> np.ndarray:
        """Return the columns that ``[Z X]`` turns into the weights of contrasts on X."""
        products = np.zeros((sum(self._wb.shape), len(rows)))
        products[-rows.shape[1] :] = rows.T
        return self.solve(products)[0]

    def criterion(self, products: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the profiled criterion, averaged over responses with ``y'y = 1``, and its slope.

        For each term the slope in Sigma is the sum over levels of ``Z'PZ - dof u u' / y'Py``,
        where ``u = Z'Py``.
        """
        blocks, (modes, explained) = self._blocks, self.solve(products)
        k1, size1, left = len(blocks.a), len(blocks.b), np.maximum(1 - explained, 1e-14)
        first, rest = modes[:size1], modes[size1:]
        scale, half = np.sqrt(blocks.dof / left / left.size), self._half[:, : self._counted]
        u1 = (products[:size1] - _by_level(self._a, first) - blocks.b @ rest) * scale
        u2 = (products[size1:] - blocks.b.T @ first - blocks.rr @ rest) * scale

        slope = np.zeros((self._layout.term.size,) * 2)
        taken = np.hstack([(blocks.b - _by_level(self._a, self._wb)) @ half, u1]).reshape(k1, -1)
        slope[:k1, :k1] = (self._a - self._a @ self._w @ self._a).sum(axis=0) - taken @ taken.T
        later = np.hstack([self._s @ half, u2])
        for block, own in self._terms:
            width = len(block[0])
            taken = later[own].reshape(width, -1)
            within = self._s[own, own].reshape(width, -1, width, (own.stop - own.start) // width)
            slope[block] = np.einsum("iljl->ij", within) - taken @ taken.T
        return float(self.log_det + blocks.dof * np.log(left).mean()), slope


def _by_level(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Multiply each level's rows, of ``(k * n_levels, c)``, by its own ``(k, k)`` matrix."""
    n_levels, k, _ = matrices.shape
    if k == 1:
        return matrices[:, 0] * rows
    out = np.empty((k, n_levels, rows.shape[1]))
    np.matmul(matrices, rows.reshape(out.shape).swapaxes(0, 1), out=out.swapaxes(0, 1))
    return out.reshape(rows.shape)
