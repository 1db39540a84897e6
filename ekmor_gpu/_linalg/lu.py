"""Sparse LU factors that are scaled first and checked afterwards."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.sparse import canonical, row_indices, without_zeros
from ekmor_gpu._types import Array, Sparse

# Rows are exchanged where a pivot of the scaled matrix is under this share of its column.
PIVOT_THRESHOLD = 0.01
# A stable factor leaves no larger residual, and beyond this growth its matrix may be singular.
_RESIDUAL, _PLAIN_GROWTH = 1e-11, 1e8


class SingularMatrix(Exception):
    """The matrix has no inverse to working precision."""


def require_full_pattern(matrix: Sparse) -> None:
    """Solvers do not all survive a matrix that is singular by its pattern alone."""
    if not matrix.diagonal().all() and structural_rank(without_zeros(matrix)) < matrix.shape[0]:
        raise SingularMatrix


def equilibrate(matrix: Sparse) -> tuple[Sparse, Array]:
    """S M S with entries near one, and the diagonal of S. Powers of two, so nothing is rounded."""
    matrix = without_zeros(canonical(matrix))
    require_full_pattern(matrix)
    rows, magnitude = row_indices(matrix), abs(matrix.data)
    scale = np.ones(matrix.shape[0])
    for _ in range(8):
        largest = np.maximum.reduceat(magnitude * scale[rows] * scale[matrix.indices], matrix.indptr[:-1])
        if not _improve(scale, largest):
            break
    scaled = matrix.copy()
    scaled.data *= scale[rows] * scale[matrix.indices]
    return scaled, scale


def _improve(scale: Array, largest: Array) -> bool:
    if not (largest > 0).all():
        raise SingularMatrix
    exponents = np.frexp(largest)[1] // 2
    scale *= np.ldexp(1.0, -exponents)
    return bool(exponents.any())


def probe_vector(size: int) -> Array:
    """Positive and irregular, so that it has a share of any null vector that a circuit has."""
    turns = np.arange(1, size + 1) ** 2 * 0.6180339887498949
    return 1 + (turns - np.floor(turns))


def passes_probe(right: Array, multiply: Callable[[Array], Array], solve: Callable[[Array], Array]) -> bool:
    """Whether an equilibrated matrix solves the probe vector well. Solvers rarely notice a singular one."""
    # Written so that NaN fails.
    with np.errstate(all="ignore"):
        solution = solve(right)
        residual = multiply(solution) - right
        # One transfer, where they are on a device.
        miss, growth = to_host(abs(namespace(right).stack([residual, solution]).reshape(2, -1)).max(axis=1))
        if not miss <= _RESIDUAL * (1 + growth) < np.inf:
            return False
        # A large solution comes from a null space or from an amplifier's gain. Only the second repeats.
        # On the top of a narrow resonance it is large too, and rounding may leave it only two digits.
        allowed = (0.03 if solution.dtype.kind == "c" else 1e-3) * growth
        return bool(growth <= _PLAIN_GROWTH or to_host(abs(solve(residual)).max()) <= allowed)


def is_surely_solved(residuals: Array, growths: Array) -> Array:
    """For many probes at once, by the largest entries of their residuals and solutions. A doubtful one fails."""
    return (residuals <= _RESIDUAL * (1 + growths)) & (growths <= _PLAIN_GROWTH)


class SparseLU:
    """SuperLU's factors of a matrix that is already in a fill-reducing order."""

    solver, notes = "superlu", ()

    def __init__(self, matrix: Sparse) -> None:
        scaled, self.scale = equilibrate(matrix)
        scaled = scaled.tocsc()
        keep_order = {
            "permc_spec": "NATURAL",
            "diag_pivot_thresh": PIVOT_THRESHOLD,
            "relax": 1,
            "panel_size": 4,
            "options": {"SymmetricMode": True, "Equil": False},
        }
        for options in (keep_order, {}):
            try:
                self.factors = splu(scaled, **options)
            except RuntimeError as error:
                if "singular" not in str(error) and "failed to factorize" not in str(error):
                    raise MemoryError(str(error)) from error
                raise SingularMatrix from error
            if passes_probe(probe_vector(len(self.scale)), scaled.dot, self.factors.solve):
                return
        raise SingularMatrix

    def solve(self, right: Array) -> Array:
        scale = self.scale[:, None]
        return scale * self.factors.solve(scale * right)


class DenseLU:
    """The same for a small dense matrix."""

    solver, notes = "lapack", ()

    def __init__(self, matrix: Array) -> None:
        scale, magnitude = np.ones(len(matrix)), abs(matrix)
        for _ in range(8):
            if not _improve(scale, (magnitude * scale).max(axis=1) * scale):
                break
        scaled = scale[:, None] * matrix * scale
        factor, self._substitute = get_lapack_funcs(("getrf", "getrs"), (scaled,))
        self._lu, self._pivots, info = factor(scaled)
        self._scale = scale[:, None]
        if info or not passes_probe(probe_vector(len(scaled)), scaled.dot, self._solve_scaled):
            raise SingularMatrix

    def _solve_scaled(self, right: Array) -> Array:
        return self._substitute(self._lu, self._pivots, right)[0]

    def solve(self, right: Array) -> Array:
        return self._scale * self._solve_scaled(self._scale * right)


def host_factor(matrix: Sparse | Array) -> SparseLU | DenseLU:
    return DenseLU(matrix) if isinstance(matrix, np.ndarray) else SparseLU(matrix)
