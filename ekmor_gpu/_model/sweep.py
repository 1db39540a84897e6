"""A block's response at many frequencies, and the error of one response against another."""

from collections.abc import Callable

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array, Band

Response = Callable[[Array], Array]

# Up to here, a solve a frequency is as fast as finding the modes.
_DIRECT_ORDER = 20


def column_errors(response: Array, exact: Array) -> Array:
    """(frequencies, inputs): the largest error in each column over the column's largest entry."""
    error, size = abs(response - exact).max(axis=1), abs(exact).max(axis=1)
    with np.errstate(all="ignore"):
        ratio = error / np.where(error == 0, 1.0, size)
    return np.where(ratio <= 1e300, ratio, 1e300)


def sweeper(block: Block, band: Band, accuracy: float) -> Response:
    """Sums the block's modes where that agrees with direct solves, as it may not with defective ones."""
    if block.order <= _DIRECT_ORDER:
        return block.response
    shift = 2 * np.pi * np.sqrt(band[0] * band[1])
    try:
        shifted = np.linalg.solve(shift * block.E - block.A, np.hstack([block.E, block.B]))
        inverses, modes = np.linalg.eig(shifted[:, : block.order])
        left, right = block.L @ modes, np.linalg.solve(modes, shifted[:, block.order :])
    except np.linalg.LinAlgError:
        return block.response

    def summed(hz: Array) -> Array:
        weights = 1 / (1 + (2j * np.pi * hz[:, None] - shift) * inverses)
        if right.shape[1] == 1:
            return ((weights * right.T) @ left.T)[:, :, None] + block.D
        return np.array([(left * row) @ right for row in weights]).reshape(-1, *block.D.shape) + block.D

    with np.errstate(all="ignore"):
        poles = (shift - 1 / inverses[inverses != 0]) / (2 * np.pi)
        inside = poles[(poles.imag > band[0]) & (poles.imag < band[1])]
        sharpest = inside.imag[np.argsort(abs(inside.real) / inside.imag)[:1]]
        trial = np.r_[np.geomspace(*band, 4), sharpest]
        agrees = column_errors(summed(trial), block.response(trial)).max() <= accuracy
    return summed if agrees else block.response
