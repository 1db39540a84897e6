"""A block in Schur form, for responses at many frequencies where its modes are too nearly dependent."""

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import ztrtrs

from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array

_BATCH_ENTRIES = 2**20
_FEW_COLUMNS = 8


class TriangularForm:
    """With d = s - shift and (I + d T) x = R, the states are (N - d M) x + X. Only those that store are in x."""

    def __init__(self, block: Block, shift: float) -> None:
        stores = block.E.any(axis=0)
        solved = np.linalg.solve(shift * block.E - block.A, np.hstack([block.E[:, stores], block.B]))
        T, R = np.hsplit(solved, [stores.sum()])
        self._T, Z = la.rsf2csf(*la.schur(T[stores]))
        self._shift, self._R = shift, Z.conj().T @ R[stores]
        self._stores, self._N, self._M, self._X = stores, Z, T[~stores] @ Z, R[~stores]
        self._seen = np.vstack([block.L[:, stores] @ self._N, block.L[:, ~stores] @ self._M])
        self._D = block.D + block.L[:, ~stores] @ self._X

    def response(self, hz: Array) -> Array:
        offsets = 2j * np.pi * hz - self._shift
        batches = np.array_split(offsets, len(hz) * self._R.size // _BATCH_ENTRIES + 1)
        return np.concatenate([self._at(batch) for batch in batches])

    def states(self, s: Array) -> Array:
        """A column for each s and input."""
        offsets, inputs = s - self._shift, self._R.shape[1]
        x = self._solved(offsets)
        states = np.empty((len(self._stores), x.shape[1]), complex)
        states[self._stores] = self._N @ x
        states[~self._stores] = np.tile(self._X, len(s)) - np.repeat(offsets, inputs) * (self._M @ x)
        return states

    def _at(self, offsets: Array) -> Array:
        seen = (self._seen @ self._solved(offsets)).reshape(2, len(self._D), len(offsets), -1).transpose(0, 2, 1, 3)
        return seen[0] - offsets[:, None, None] * seen[1] + self._D

    def _solved(self, offsets: Array) -> Array:
        order, inputs = self._R.shape
        x = self._R[:, None] / offsets[:, None]
        if len(offsets) * inputs > _FEW_COLUMNS:
            _substitute(self._T, np.repeat(1 / offsets, inputs), x.reshape(order, -1))
        else:
            for at, offset in enumerate(offsets):
                x[:, at] = ztrtrs(self._T + np.eye(order) / offset, x[:, at])[0]
        return x.reshape(order, -1)


def _substitute(T: Array, shifts: Array, x: Array) -> None:
    """Solves (T + shifts[k]) y = x[:, k] in place. By halves, so that all columns share matrix products."""
    if len(T) == 1:
        x /= T[0, 0] + shifts
        return
    half = len(T) // 2
    _substitute(T[half:, half:], shifts, x[half:])
    x[:half] -= T[:half, half:] @ x[half:]
    _substitute(T[:half, :half], shifts, x[:half])
