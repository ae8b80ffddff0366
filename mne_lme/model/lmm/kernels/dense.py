"""Dense algebra by address, for matrices whose rows are padded with zeros to a multiple of 8.

``fresh`` means that the result replaces ``out``; otherwise it is added to it.
"""

import numpy as np

from mne_lme.model.lmm.kernels import instructions
from mne_lme.model.lmm.kernels.instructions import Address, entry
from mne_lme.runtime.kernels import routine

DEPTH = 128  # rows of a product's second factor that stay in the cache


@routine
def add(out: Address, fresh: bool, scale: float, x: Address, n: int) -> None:
    """Add ``scale * x`` to ``out``."""
    instructions.add_loop(out, fresh, scale, x, n)


@routine
def add_times(out: Address, fresh: bool, scale: float, x: Address, y: Address, n: int) -> None:
    """Add ``scale * x * y`` to ``out``."""
    instructions.add_times_loop(out, fresh, scale, x, y, n)


@routine
def dot(x: Address, y: Address, n: int) -> float:
    """Return an inner product."""
    return instructions.dot_loop(x, y, n)


@routine
def copy(out: Address, x: Address, n: int) -> None:
    """Set ``out = x``."""
    add(out, True, 1.0, x, n)


@routine
def clear(out: Address, n: int) -> None:
    """Set ``out = 0``."""
    for i in range(n):
        out[i] = 0.0


@routine
def block_dot(a: Address, b: Address, row: int, n_rows: int, n: int) -> float:
    """Return the inner product of two ``(n_rows, n)`` blocks whose rows lie ``row`` apart."""
    total = 0.0
    for r in range(n_rows):
        total += instructions.dot_loop(entry(a, r * row), entry(b, r * row), n)
    return total


@routine
def transpose(out: Address, a: Address, m: int, lower: bool) -> None:
    """Set ``out = a'``; if ``lower``, only from below the diagonal, which may be done in place."""
    for first in range(0, m, 16):
        stop = min(first + 16, m)
        for c in range(stop if lower else m):
            for r in range(max(first, c + 1) if lower else first, stop):
                out[c * m + r] = a[r * m + c]


@routine
def multiply(
    out: Address,
    out_row: int,
    fresh: bool,
    scale: float,
    a: Address,
    a_row: int,
    a_step: int,
    b: Address,
    b_row: int,
    n_rows: int,
    depth: int,
    width: int,
    lower: bool,
) -> None:
    """Add ``scale * a @ b`` to ``out``, of shape ``(n_rows, width)``.

    Rows lie ``out_row``, ``a_row`` and ``b_row`` apart, and the columns of ``a`` lie ``a_step``
    apart, so it can be a transpose. With ``lower``, what is above the diagonal may be left out.
    """
    lanes, most = instructions.registers()
    for first in range(0, depth, DEPTH):
        size, new = min(DEPTH, depth - first), fresh and first == 0
        for j in range(0, width, 3 * lanes):
            i, right = j - j % most if lower else 0, entry(b, first * b_row + j)
            while i < n_rows:
                rows = most if n_rows - i >= most else 3 if n_rows - i >= 3 else 1
                vectors = min(((i + rows if lower else width) - j + lanes - 1) // lanes, 3)
                to, left = entry(out, i * out_row + j), entry(a, i * a_row + first * a_step)
                instructions.tile(
                    rows, vectors, to, out_row, new, scale, left, a_row, a_step, right, b_row, size
                )
                i += rows


@routine
def rows_times(
    out: Address, fresh: bool, scale: float, a: Address, n_rows: int, b: np.ndarray
) -> None:
    """Add ``scale * a @ b`` to ``out``, where the rows of ``a`` and of ``out`` are adjacent."""
    depth, m = b.shape
    multiply(out, m, fresh, scale, a, depth, 1, entry(b), m, n_rows, depth, m, False)


@routine
def add_gram(
    out: np.ndarray, fresh: bool, scale: float, a: Address, b: Address, depth: int
) -> None:
    """Add ``scale * a'b`` to the lower triangle of ``out``, for two ``(depth, m)`` matrices."""
    m = len(out)
    multiply(entry(out), m, fresh, scale, a, 1, m, b, m, m, depth, m, True)


@routine
def _invert_root(a: np.ndarray, start: int, size: int, out: np.ndarray) -> float:
    """Set ``out`` to the inverse Cholesky factor of a diagonal block; return its log det."""
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = a[start + i, start + j]
    product, log_det = 1.0, 0.0
    # Elimination leaves the unit inverse factor below the diagonal, and pivots on it.
    for j in range(size):
        pivot = out[j, j]
        product *= pivot if pivot > 0.0 else np.nan
        if not 1e-100 < product < 1e100:
            product, log_det = 1.0, log_det + np.log(product)
        inverse, out[j, j] = 1.0 / pivot, 1.0
        for i in range(j + 1, size):
            out[i, j] = 0.0
        for i in range(j + 1, size):
            instructions.add_loop(entry(out, i), False, -out[j, i] * inverse, entry(out, j), size)
        scale = np.sqrt(inverse)
        for c in range(size):
            out[j, c] = scale * out[j, c] if c <= j else 0.0
    return log_det + np.log(product)


@routine
def _take_panel(a: Address, m: int, first: int, size: int, rows: Address) -> None:
    """Move some rows of a symmetric matrix out of its lower triangle, leaving zeros."""
    for i in range(size):
        copy(entry(rows, i * m), entry(a, (first + i) * m), first)
        clear(entry(a, (first + i) * m), first + size)
        for j in range(size):
            rows[i * m + first + j] = -1.0 if i == j else 0.0
    for r in range(first + size, m):
        for i in range(size):
            rows[i * m + r], a[r * m + first + i] = a[r * m + first + i], 0.0


@routine
def sweep(a: np.ndarray, start: int, stop: int, panels: np.ndarray, pivot: np.ndarray) -> float:
    """Sweep a positive definite matrix on ``start:stop`` in place; return the pivots' log det.

    Once all is swept, ``a`` is minus its inverse. Each block of pivots is one rank update of the
    lower triangle, ``a -= r' r`` with ``r = L^-1 a[block]``.
    """
    log_det, m, block, first = 0.0, len(a), len(pivot), start
    rows, scaled = entry(panels, 0), entry(panels, 1)
    while first < stop:
        size = min(block, stop - first)
        log_det += _invert_root(a, first, size, pivot)
        _take_panel(entry(a), m, first, size, rows)
        multiply(scaled, m, True, 1.0, entry(pivot), block, 1, rows, m, size, size, m, False)
        add_gram(a, False, -1.0, scaled, scaled, size)
        first += size
    transpose(entry(a), entry(a), m, True)
    return log_det
