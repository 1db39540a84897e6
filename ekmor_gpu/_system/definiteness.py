"""Whether a system's matrices have the form that congruence keeps stable and passive."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import splu

from ekmor_gpu._linalg.coupling.blocks import dense_blocks
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.sparse import canonical, dense, is_symmetric, submatrix
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Sparse

# Relative to the diagonal: what the rounding of the entries can account for.
_SLACK = 1e-13


@dataclass(frozen=True)
class Form:
    stable: bool  # E = E^T >= 0 and A + A^T <= 0
    passive: bool  # also L = B^T and D + D^T >= 0


def form_of(matrices: Matrices) -> Form:
    E, A, B, L, D = matrices.E, matrices.A, matrices.B, matrices.L, matrices.D
    stable = is_symmetric(E, _SLACK) and is_semidefinite(E) and is_semidefinite(-(A + A.T))
    collocated = L.shape == B.shape[::-1] and not abs(L - B.T).sum()
    return Form(stable, stable and collocated and is_semidefinite(D + D.T))


def is_semidefinite(matrix: Sparse) -> bool:
    """For a symmetric matrix, dense or sparse."""
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (diagonal * (2 + _SLACK) >= sums).all():
        return True
    if (diagonal[sums > 0] <= 0).any():
        return False
    return is_definite(matrix, np.where(sums > 0, _SLACK * diagonal, 1.0))


def is_definite(matrix: Sparse, shift: np.ndarray) -> bool:
    """Whether matrix + diag(shift) has a Cholesky factor."""
    if isinstance(matrix, np.ndarray):
        return dpotrf(matrix + np.diag(shift))[1] == 0
    if blocks := dense_blocks(matrix := canonical(matrix)):
        rest = np.setdiff1d(np.arange(len(shift)), np.concatenate(blocks))
        if not all(is_definite(dense(submatrix(matrix, block)), shift[block]) for block in blocks):
            return False
        return not len(rest) or is_definite(submatrix(matrix, rest), shift[rest])
    order = fill_reducing_order(matrix, "greedy")
    shifted = submatrix(canonical(matrix + sp.diags_array(shift)), order).tocsc()
    try:
        # Relaxed supernodes can make SuperLU a hundred times slower on a refined mesh.
        lu = splu(shifted, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=4, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())
