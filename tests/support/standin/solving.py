"""The arithmetic behind the stand-in's sparse solvers."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.native import LANES, aligned_empty, native
from ekmor_gpu._linalg.ordering import after_a_neighbour, fill_reducing_order
from ekmor_gpu._linalg.packed import SymmetricPattern
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.sparse import canonical, submatrix

# Above this, which only benchmarks reach, SuperLU would take minutes.
_LARGE = 20_000
_LEAST_PIVOT = 1e-13


def factored(matrix, definite):
    """None where a solver without pivoting would meet a bad pivot."""
    if native and matrix.shape[0] > _LARGE:
        try:
            return _InLanes(matrix)
        except SingularMatrix:
            return None
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}} if definite else {}
    try:
        # Cholesky reads one triangle only.
        lu = splu(sp.csc_array(sp.tril(matrix) + sp.tril(matrix, -1).T if definite else matrix), **options)
    except RuntimeError:
        return None
    return lu if not definite or (lu.U.diagonal() > 0).all() else None


def with_static_pivots(matrix):
    """As cuDSS at its worst: in a symmetric order that is blind to the values, and with zero pivots replaced."""
    if matrix.shape[0] > _LARGE:
        return factored(matrix, False)
    replaced = sp.csc_array(matrix + sp.diags_array(_LEAST_PIVOT * (abs(matrix.diagonal()) < _LEAST_PIVOT)))
    for attempt in (replaced, replaced + _LEAST_PIVOT * sp.eye_array(matrix.shape[0], format="csc")):
        with suppress(RuntimeError):
            return splu(attempt, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return None


def greedy_operations(matrix):
    """The multiplications of a factorization in a minimum degree order."""
    if not native:
        return 0.0
    pattern = canonical(abs(matrix) + abs(matrix).T)
    ordered = canonical(submatrix(pattern, fill_reducing_order(pattern, "greedy")))
    return SymmetricPattern(ordered, np.ones(matrix.shape[0])).analysis.operations


class _InLanes:
    def __init__(self, matrix):
        self._order = after_a_neighbour(fill_reducing_order(abs(matrix), "greedy"), matrix)
        ordered = submatrix(matrix, self._order)
        self._factor = PackedShifts(ordered.imag.copy(), -ordered.real).packed_factor(
            1j if matrix.dtype.kind == "c" else 0.0
        )

    def solve(self, right):
        solution, panel = np.empty_like(right), aligned_empty(len(right) * 2 * LANES).reshape(-1, 2, LANES)
        for first in range(0, right.shape[1], LANES):
            columns = right[self._order, first : first + LANES]
            width, panel[...] = columns.shape[1], 0.0
            panel[:, 0, :width], panel[:, 1, :width] = columns.real, columns.imag
            self._factor.solve_lanes(panel.reshape(len(right), -1), 0, 2 * LANES)
            real, imaginary = panel[:, 0, :width], panel[:, 1, :width]
            solution[self._order, first : first + LANES] = real + 1j * imaginary if right.dtype.kind == "c" else real
        return solution
