"""A dense pencil, diagonalized once about a shift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import (
    cholesky,
    is_finite,
    is_on_device,
    is_symmetric_dense,
    lower_inverse,
    namespace,
    real_times,
    solve,
    symmetric_part,
    times,
    to_host,
)
from ekmor_gpu._types import Array, Band

# Eigenvalues of (shift E - A)^-1 E give the poles to about ten digits within this ratio of the shift.
REACH = 1e6


@dataclass(frozen=True)
class Algebraic:
    """The states that store nothing, such as port currents. Among the modes they would form Jordan blocks."""

    rows: Any
    static: Any  # their rows of (shift E - A)^-1
    slopes: Any  # each mode adds -(s - shift) times this to them


@dataclass(frozen=True)
class Modes:
    """(s E - A)^-1 = vectors diag(1 / (1 + (s - shift) inverses)) duals, but for the `algebraic` rows.

    The arrays stay where E and A are.
    """

    shift: float
    inverses: Any  # 1 / (shift - pole)
    vectors: Any
    duals: Any
    algebraic: Algebraic | None = None

    def weights(self, s: Array) -> Any:
        """(len(s), modes)."""
        return 1 / (1 + self.offsets(s)[:, None] * self.inverses)

    def offsets(self, s: Array) -> Any:
        return namespace(self.inverses).asarray(s - self.shift)

    def solve(self, s: Array, right: Any) -> Any:
        """Each column at its own s."""
        amplitudes = self.weights(s).T * times(self.duals, right)
        states = times(self.vectors, amplitudes)
        if own := self.algebraic:
            states[own.rows] = real_times(own.static, right) - self.offsets(s) * times(own.slopes, amplitudes)
        return states

    def states(self, s: Array, B: Any, drives: Any = None) -> Any:
        """(s E - A)^-1 B, with a column for each s and input. `drives` may combine the inputs at each s."""
        xp = namespace(B)

        def at_each_s(matrix: Any) -> Any:
            return matrix[:, None] if drives is None else (matrix @ drives).swapaxes(0, 1)

        amplitudes = self.weights(s).T[:, :, None] * at_each_s(real_times(B.T, self.duals.T).T)
        width, amplitudes = amplitudes.shape[2], amplitudes.reshape(len(amplitudes), -1)
        states = times(self.vectors, amplitudes)
        if own := self.algebraic:
            lags = self.offsets(np.repeat(s, width)) * times(own.slopes, amplitudes)
            static = xp.broadcast_to(at_each_s(own.static @ B), (len(lags), len(s), width))
            states[own.rows] = static.reshape(lags.shape) - lags
        return states


def modes_of(E: Any, A: Any, shift: float) -> Modes | None:
    """None if the shift is a pole, or the eigenvectors are dependent."""
    if is_symmetric_dense(E) and is_symmetric_dense(A) and (modes := symmetric_modes(E, A, shift)):
        return modes
    with np.errstate(all="ignore"):
        try:
            modes = _general_modes(E, shift * E - A, shift)
        except np.linalg.LinAlgError:
            return None
    return modes if is_finite(modes.duals) else None


def _general_modes(E: Any, pencil: Any, shift: float) -> Modes:
    xp, stores = namespace(E), to_host(E.any(axis=0))
    if stores.all() or not stores.any():
        inverses, vectors = xp.linalg.eig(solve(pencil, E))
        return Modes(shift, inverses, vectors, _duals(pencil, inverses, vectors))
    storing, others = xp.asarray(np.flatnonzero(stores)), xp.asarray(np.flatnonzero(~stores))
    solved = solve(pencil, xp.concatenate([E[:, storing], xp.eye(len(E))], axis=1))
    moved, inverse = solved[:, : len(storing)], solved[:, len(storing) :]
    inverses, own = xp.linalg.eig(moved[storing])
    vectors = xp.zeros((len(E), len(storing)), own.dtype)
    vectors[storing] = own
    algebraic = Algebraic(others, inverse[others], real_times(moved[others], own))
    return Modes(shift, inverses, vectors, xp.linalg.solve(own, inverse[storing].astype(own.dtype)), algebraic)


def _duals(pencil: Any, inverses: Any, vectors: Any) -> Any:
    """(pencil vectors)^-1. LAPACK gives a complex vector's conjugate next, and their two real parts invert sooner."""
    if is_on_device(vectors) or vectors.dtype.kind != "c":
        return namespace(pencil).linalg.inv(real_times(pencil, vectors))
    first = np.flatnonzero(inverses.imag > 0)
    parts = vectors.real.copy()
    parts[:, first + 1] = vectors.imag[:, first]
    duals = np.linalg.inv(pencil @ parts).astype(complex)
    duals[first] = (duals[first] - 1j * duals[first + 1]) / 2
    duals[first + 1] = duals[first].conj()
    return duals


def symmetric_modes(E: Any, A: Any, shift: float) -> Modes | None:
    """None unless shift E - A is positive definite."""
    with np.errstate(all="ignore"):
        if not is_finite(lower := cholesky(shift * E - A)):
            return None
        whitened = lower_inverse(lower)
        if not is_finite(standard := symmetric_part(whitened @ E @ whitened.T)):
            return None
    inverses, turn = namespace(E).linalg.eigh(standard)
    vectors = whitened.T @ turn
    return Modes(shift, inverses, vectors, vectors.T)


def shifts_over(band: Band) -> list[float]:
    """As few as have the whole band within reach, from the top down."""
    low, high = 2 * np.pi * band[0], 2 * np.pi * band[1]
    count = max(int(np.ceil(np.log(high / low) / np.log(REACH**2) - 1e-9)), 1)
    # Not a round number, which could be a pole.
    return (1.0137 * high * (low / high) ** ((np.arange(count) + 0.5) / count)).tolist()


def poles_near(shift: float, inverses: Array) -> Array:
    """Those that are within reach, or a little beyond. The others would be too far off to say anything."""
    poles = shift - 1 / inverses[abs(inverses) * shift > 0.5 / REACH].astype(complex)
    return poles[abs(poles) > 0.5 * shift / REACH]
