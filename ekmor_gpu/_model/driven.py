"""The modes of an RC model whose ports are driven by voltages.

Its port currents are constraints, which no eigenvectors describe. But the voltages that obey them are
v = Q u + N z, and z alone has a symmetric, definite pencil.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace, real_times, symmetric_part, to_host
from ekmor_gpu._model.modes import Modes, symmetric_modes
from ekmor_gpu._types import Array

_ROUNDING = 1e-12


@dataclass(frozen=True)
class DrivenModes:
    """Each pair is (X, Y) for the matrix s X - Y."""

    modes: Modes
    fixed: Any  # Q
    free: Any  # N, in modes
    into: tuple[Any, Any]  # from the inputs to the modes
    out_of: tuple[Any, Any]  # from the modes to the outputs
    direct: tuple[Any, Any]

    def _amplitudes(self, s: Array) -> Any:
        """(len(s), modes, inputs)."""
        return -self.modes.weights(s)[:, :, None] * _at(self.into, s)

    def response(self, hz: Array) -> Any:
        parts = np.array_split(2j * np.pi * hz, len(hz) * self.into[0].size // 2**20 + 1)
        found = [_at(self.direct, s) + _at(self.out_of, s) @ self._amplitudes(s) for s in parts]
        return namespace(self.fixed).concatenate(found)

    def terms(self) -> tuple[Array, Array, Array]:
        """The modes' inverses, and the left and right factors of each at its own pole."""
        inverses = self.modes.inverses
        poles = self.modes.shift - 1 / inverses
        return inverses, poles * self.out_of[0] - self.out_of[1], self.into[1] - poles[:, None] * self.into[0]

    def noise(self, hz: float) -> float:
        """The relative error that cancellation leaves at this frequency."""
        sizes = abs(self.response(np.array([hz]))[0]).max(axis=0)
        return 1e-15 * float(to_host((abs(self.direct[1]).max(axis=0) / (sizes + 1e-300)).max()))

    def voltages(self, s: Array) -> Any:
        """The states that are not currents: (states, len(s), inputs)."""
        amplitudes = self._amplitudes(s).swapaxes(0, 1).reshape(self.free.shape[1], -1)
        return self.fixed[:, None] + real_times(self.free, amplitudes).reshape(len(self.free), len(s), -1)


def _at(pair: tuple[Any, Any], s: Array) -> Any:
    return namespace(pair[0]).asarray(s[:, None, None]) * pair[0] - pair[1]


def driven_modes(E: Any, A: Any, B: Any, L: Any, D: Any, shift: float) -> DrivenModes | None:
    """None unless the first states are the currents of all ports, and the rest is such a network."""
    xp, ports = namespace(A), B.shape[1]
    if len(A) <= 2 * ports or not _is_driven_network(E, A, B, L):
        return None
    E, A, link = E[ports:, ports:], symmetric_part(A[ports:, ports:]), A[ports:, :ports]
    basis, triangle = xp.linalg.qr(link, "complete")
    sizes = to_host(abs(triangle.diagonal()))
    if not sizes.min() > 1e-6 * sizes.max():
        return None
    inverse = xp.linalg.inv(triangle[:ports]) @ basis[:, :ports].T
    fixed, seen, N = inverse.T @ B[:ports], L[:, :ports] @ inverse, basis[:, ports:]
    storage, static = (symmetric_part(N.T @ (M @ N)) for M in (E, A))
    if (modes := symmetric_modes(storage, static, shift)) is None:
        return None
    free, driven = N @ modes.vectors, (E @ fixed, A @ fixed)
    into, out_of = (free.T @ driven[0], free.T @ driven[1]), (seen @ E @ free, seen @ A @ free)
    return DrivenModes(modes, fixed, free, into, out_of, (seen @ driven[0], seen @ driven[1] - D))


def _is_driven_network(E: Any, A: Any, B: Any, L: Any) -> bool:
    own, rest = slice(B.shape[1]), slice(B.shape[1], None)

    def vanishes(part: Any, beside: Any) -> bool:
        return bool(to_host(abs(part).max()) <= _ROUNDING * to_host(abs(beside).max()))

    return (
        vanishes(B[rest], B)
        and vanishes(L[:, rest], L)
        and vanishes(E[own], E)
        and vanishes(E - E.T, E)
        and vanishes(A[own, own], A[rest, own])
        and vanishes(A[own, rest] + A[rest, own].T, A[rest, own])
        and vanishes(A[rest, rest] - A[rest, rest].T, A[rest, rest])
    )
