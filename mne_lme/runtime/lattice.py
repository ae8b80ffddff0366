"""The neighbours in a plain grid."""

import numpy as np
from scipy import sparse


def lattice(shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the adjacency of a C-ordered grid whose points touch along each axis."""
    index = np.arange(int(np.prod(shape))).reshape(shape)
    along = [np.moveaxis(index, axis, 0) for axis in range(index.ndim)] or [index.reshape(1)]
    low = np.concatenate([view[:-1].ravel() for view in along])
    high = np.concatenate([view[1:].ravel() for view in along])
    ends = (np.concatenate([low, high]), np.concatenate([high, low]))
    return sparse.csr_array((np.ones(2 * low.size, bool), ends), shape=(index.size, index.size))
