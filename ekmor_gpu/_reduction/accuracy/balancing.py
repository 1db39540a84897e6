"""The balanced realization of a stable block. Each leading part of it is stable too."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._types import Array, Band


def balanced(block: Block, band: Band) -> Block | None:
    """By falling Hankel singular value. None if the response grows with s, or has a pole on the axis."""
    try:
        form = modal_form(block, band)
    except EkmorError:
        return None
    if form.slope.any() or not len(form.F) or form.F.diagonal().max() >= -1e-9 * band[0]:
        return None
    reached, seen = _gramian_root(form.F, form.G), _gramian_root(form.F.T, form.C.T)
    left, values, right = la.svd(seen.T @ reached, full_matrices=False, lapack_driver="gesvd")
    order = int((values > 1e-15 * values[0]).sum())
    W, V = (side[:, :order] / np.sqrt(values[:order]) for side in (seen @ left, reached @ right.T))
    return replace(block, E=W.T @ V, A=W.T @ form.F @ V, B=W.T @ form.G, L=form.C @ V, D=form.D)


def _gramian_root(F: Array, G: Array) -> Array:
    """R such that P = R R^T solves F P + P F^T + G G^T = 0."""
    gramian = la.solve_continuous_lyapunov(F, -G @ G.T)
    # With a unit diagonal, the weak modes keep their digits.
    scale = np.sqrt(abs(gramian.diagonal()) + 1e-300)
    sizes, directions = la.eigh(gramian / scale[:, None] / scale, driver="evd")
    return scale[:, None] * directions * np.sqrt(np.maximum(sizes, 0))
