"""The eigenvalues of a large symmetric matrix and a few columns in its eigenvectors, which are never formed.

LAPACK's way to a tridiagonal matrix reads all of it for each column, and so waits for memory. Here it is first made a
band, by products of matrices. The native kernels take that to a diagonal in the cache.
"""

import numpy as np

from ekmor_gpu._linalg.lapack import call
from ekmor_gpu._linalg.native import lane_kernels, native
from ekmor_gpu._linalg.parallel import free_cores
from ekmor_gpu._types import Array

# A wider band makes the products quicker, and its own reduction slower.
_BAND = 48


def spectrum(symmetric: Array, B: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and V^T B for the eigenvectors V. It overwrites `symmetric`."""
    if not native or len(symmetric) <= 2 * _BAND:
        values, vectors = np.linalg.eigh(symmetric)
        return values, vectors.T @ B
    matrix, turned, values = np.asfortranarray(symmetric.T), np.array(B, order="C"), np.empty(len(B))
    _to_band(matrix, turned)
    if not native.band_spectrum(lane_kernels(), matrix.T, _BAND, turned, values, free_cores()):
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    rising = np.argsort(values)
    return values[rising], turned[rising]


def _to_band(matrix: Array, B: Array) -> None:
    """The band of Q^T matrix Q takes its place in the lower triangle, and B becomes Q^T B."""
    size, ports = B.shape
    work = np.empty(_BAND * max(_BAND, ports))
    for below in range(_BAND, size - 1, _BAND):
        panel, rest, rows = matrix[below:, below - _BAND : below], matrix[below:, below:], size - below
        count = min(rows, _BAND)
        # The panel's Q is I - V T V^T.
        T = np.zeros((count, count), order="F")
        call("dgeqrt", rows, _BAND, count, panel, T, work)
        call("dgemqrt", "R", "N", ports, rows, count, count, panel, T, B[below:].T, work)
        V = np.array(panel[:, :count], order="F")
        V[:count] = np.tril(V[:count], -1) + np.eye(count)
        W = np.empty_like(V)
        call("dsymm", "L", "L", rows, count, 1.0, rest, V, 0.0, W)
        call("dtrmm", "R", "U", "N", "N", rows, count, 1.0, T, W)
        inner = np.empty_like(T)
        call("dgemm", "T", "N", count, count, rows, 1.0, V, W, 0.0, inner)
        call("dtrmm", "L", "U", "T", "N", count, count, 1.0, T, inner)
        call("dgemm", "N", "N", rows, count, count, -0.5, V, inner, 1.0, W)
        call("dsyr2k", "L", "N", rows, count, -1.0, V, W, 1.0, rest)
