"""A block's response at many frequencies, and the error of one response against another."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import ztrtrs

from ekmor_gpu._linalg.native import native
from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array, Band

Response = Callable[[Array], Array]

# Up to here, a solve a frequency is as fast as finding the modes.
_DIRECT_ORDER, _DIRECT_FREQUENCIES = 20, 32


def column_errors(response: Array, exact: Array, noise: Array | None = None) -> Array:
    """(frequencies, inputs): the largest error in each column over the column's largest entry."""
    # The kernel walks down each column, which is slow once they fall out of the cache.
    if native and noise is None and exact[:1].size < 2**14:
        native.column_errors(response, exact, errors := np.empty(exact.shape[::2]))
        return errors
    error, size = abs(response - exact).max(axis=1), abs(exact).max(axis=1)
    error = error if noise is None else np.maximum(error - noise, 0)
    with np.errstate(all="ignore"):
        ratio = error / np.where(error == 0, 1.0, size)
    return np.where(ratio <= 1e300, ratio, 1e300)


def sweeper(block: Block, band: Band, accuracy: float, frequencies: int = 1000) -> Response:
    """The fastest way that agrees with direct solves. Modes may not, if they are nearly defective.

    Both ways start from H = L (I + (s - shift) T)^-1 R + D, which loses digits far from the shift.
    """
    if block.order <= _DIRECT_ORDER or frequencies <= _DIRECT_FREQUENCIES:
        return block.response
    top = 2 * np.pi * band[1]
    shift = float(np.sqrt(top * np.clip(1e-5 * block.rate, 2 * np.pi * band[0], top)))
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
        shifted = np.linalg.solve(shift * block.E - block.A, np.hstack([block.E, block.B]))
        T, R = shifted[:, : block.order], shifted[:, block.order :]
        inverses, modes = np.linalg.eig(T)
        poles = (shift - 1 / inverses[inverses != 0]) / (2 * np.pi)
        inside = poles[(poles.imag > band[0]) & (poles.imag < band[1])]
        trial = np.r_[
            band[0] * (band[1] / band[0]) ** np.array([0, 0.5, 0.8, 1]),
            inside.imag[np.argsort(abs(inside.real) / inside.imag)[:1]],
        ]
        direct = block.response(trial)
        summed = _by_modes(block, shift, inverses, block.L @ modes, np.linalg.solve(modes, R))
        if column_errors(summed(trial), direct).max() <= accuracy:
            return summed
        if block.order > 2 * _DIRECT_ORDER:
            substituted = _by_schur_form(block, shift, T, R)
            if column_errors(substituted(trial), direct).max() <= accuracy:
                return substituted
    return block.response


def _by_modes(block: Block, shift: float, inverses: Array, left: Array, right: Array) -> Response:
    def response(hz: Array) -> Array:
        weights = 1 / (1 + (2j * np.pi * hz[:, None] - shift) * inverses)
        if right.shape[1] == 1:
            return ((weights * right.T) @ left.T)[:, :, None] + block.D
        if len(hz) * right.size < 2**20:
            return left @ (weights[:, :, None] * right) + block.D
        return np.array([left @ (row[:, None] * right) for row in weights]) + block.D

    return response


def _by_schur_form(block: Block, shift: float, T: Array, R: Array) -> Response:
    T, Z = la.rsf2csf(*la.schur(T))
    T, diagonal, left, right = np.asfortranarray(T), T.diagonal().copy(), block.L @ Z, Z.conj().T @ R

    def at(offset: complex) -> Array:
        np.fill_diagonal(T, diagonal + 1 / offset)
        return left @ ztrtrs(T, right)[0] / offset + block.D

    return lambda hz: np.array([at(2j * np.pi * frequency - shift) for frequency in hz])
