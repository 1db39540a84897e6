"""A small dense system that answers for some of a model's inputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgebal

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import (
    is_on_device,
    is_symmetric_dense,
    namespace,
    real_times,
    solve,
    symmetric_part,
    to_host,
)
from ekmor_gpu._linalg.native import native
from ekmor_gpu._model.driven import DrivenModes, driven_modes
from ekmor_gpu._model.modes import Modes, modes_of, poles_near, shifts_over
from ekmor_gpu._types import Array, Band

_BATCH_ENTRIES = 2**21
_NATIVE_SIZE, _DIAGONAL_SIZE = 80, 20


@dataclass(frozen=True)
class Block:
    """The outputs that are not listed do not depend on these inputs.

    While a model is being made, its five matrices may be on a GPU. Its responses then are there too.
    """

    E: Any
    A: Any
    B: Any
    L: Any
    D: Any
    inputs: Array
    outputs: Array

    @property
    def order(self) -> int:
        return len(self.A)

    def moved(self, move: Any) -> "Block":
        """With each matrix passed through `move`, such as to or from a device."""
        return Block(move(self.E), move(self.A), move(self.B), move(self.L), move(self.D), self.inputs, self.outputs)

    def on_host(self) -> "Block":
        return self.moved(to_host) if is_on_device(self.A) else self

    def congruence(self, T: Any) -> "Block":
        E, A = (symmetric_part(T.T @ M @ T) if is_symmetric_dense(M) else T.T @ M @ T for M in (self.E, self.A))
        return replace(self, E=E, A=A, B=T.T @ self.B, L=self.L @ T)

    def mixed(self, T: Array) -> "Block":
        """The block whose ports are combinations of this one's, so that its response is T^T H T."""
        return replace(self, B=self.B @ T, L=T.T @ self.L, D=T.T @ self.D @ T)

    def leading(self, order: int) -> "Block":
        """The congruence on the first states."""
        kept = slice(order)
        return replace(self, E=self.E[kept, kept], A=self.A[kept, kept], B=self.B[kept], L=self.L[:, kept])

    def transposed(self) -> "Block":
        return Block(self.E.T, self.A.T, self.L.T, self.B.T, self.D.T, self.outputs, self.inputs)

    @cached_property
    def is_diagonal(self) -> bool:
        """Of a block that is large enough to gain from it."""
        if self.order <= _DIAGONAL_SIZE:
            return False
        count = namespace(self.A).count_nonzero
        return not to_host(sum(count(M) - count(M.diagonal()) for M in (self.E, self.A)))

    def states(self, s: Array) -> Any:
        """(sE - A)^-1 B for each complex s."""
        xp = namespace(self.A)
        if self.is_diagonal and s.all():
            return self.B * (1 / (xp.asarray(s[:, None]) * self.E.diagonal() - self.A.diagonal()))[:, :, None]
        if xp is not np:
            drives = xp.broadcast_to(self.B, (len(s), *self.B.shape))
            return xp.linalg.solve(xp.asarray(s[:, None, None]) * self.E - self.A, drives) if self.order else drives
        if native and self.order <= _NATIVE_SIZE:
            states = np.empty((len(s), *self.B.shape), complex)
            if native.responses(self.E, self.A, self.B, np.eye(self.order), np.zeros(self.B.shape), s, states):
                return states
        pencils = s[:, None, None] * self.E - self.A
        try:
            return np.linalg.solve(pencils, self.B[None])
        except np.linalg.LinAlgError:
            return np.array([self._least_states(pencil, at) for pencil, at in zip(pencils, s, strict=True)])

    def _least_states(self, pencil: Array, s: complex) -> Array:
        """A pole that no input excites, such as that of a loop of inductors, is no obstacle."""
        try:
            return np.linalg.solve(pencil, self.B)
        except np.linalg.LinAlgError:
            x = np.linalg.lstsq(pencil, self.B)[0]
        if abs(pencil @ x - self.B).max() > 1e-9 * abs(self.B).max():
            raise EkmorError(f"the model has a pole at {abs(s) / (2 * np.pi):g} Hz. Avoid that frequency.")
        return x

    @cached_property
    def suits_kernel(self) -> bool:
        """The native elimination has no overhead and skips zeros, but is slower than LAPACK on large, full blocks."""
        if not native or is_on_device(self.A) or self.is_diagonal:
            return False
        if self.order <= _NATIVE_SIZE:
            return len(self.L) <= _NATIVE_SIZE
        return bool(np.count_nonzero(self.E) + np.count_nonzero(self.A) < 10 * self.order)

    def at(self, s: Array) -> Any:
        """(len(s), outputs, inputs), by one dense solve each."""
        response = namespace(self.A).empty((len(s), *self.D.shape), complex)
        if self.suits_kernel and native.responses(self.E, self.A, self.B, self.L, self.D, s, response):
            return response
        step = max(_BATCH_ENTRIES // (self.order**2 + 1), 1)
        for first in range(0, len(s), step):
            response[first : first + step] = _observed(self.L, self.states(s[first : first + step]))
        response += self.D
        return response

    def response(self, hz: Array) -> Any:
        return self.at(2j * np.pi * hz)

    @cached_property
    def rate(self) -> float:
        """The s at which sE and A weigh the same."""
        storing, static = (to_host(abs(M).max()) if self.order else 0 for M in self._equilibrated)
        return float(static / storing) if storing and static else 1.0

    @cached_property
    def _modes(self) -> dict[float, Modes | None]:
        return {}

    def modes(self, shift: float) -> Modes | None:
        if shift not in self._modes:
            self._modes[shift] = modes_of(self.E, self.A, shift)
        return self._modes[shift]

    @cached_property
    def _driven_modes(self) -> dict[float, DrivenModes | None]:
        return {}

    def driven_modes(self, shift: float) -> DrivenModes | None:
        if shift not in self._driven_modes:
            self._driven_modes[shift] = driven_modes(self.E, self.A, self.B, self.L, self.D, shift)
        return self._driven_modes[shift]

    def has_modes(self, shift: float) -> bool:
        return shift in self._modes

    def inverses(self, shift: float) -> Array:
        """1 / (shift - pole) for each pole, and zero for each one at infinity."""
        if (modes := self._modes.get(shift)) is not None:
            return to_host(modes.inverses)
        if (driven := self._driven_modes.get(shift)) is not None:
            return to_host(driven.modes.inverses)
        if self.is_diagonal:
            return to_host(self.E.diagonal() / (shift * self.E.diagonal() - self.A.diagonal()))
        E, A = self._equilibrated
        return to_host(namespace(A).linalg.eigvals(solve(shift * E - A, E))) if self.order else np.zeros(0)

    @cached_property
    def _equilibrated(self) -> tuple[Any, Any]:
        """E and A with the same poles. Explicit equations, such as a companion form, may have wildly scaled states."""
        if is_on_device(self.A) or not self.order or np.count_nonzero(self.E) > np.count_nonzero(self.E.diagonal()):
            return self.E, self.A
        return self.E, dgebal(self.A, scale=True)[0]

    def poles_in(self, band: Band) -> Array:
        """All in the band, however far apart, and some around it. In rad/s."""
        try:
            return np.concatenate([poles_near(shift, self.inverses(shift)) for shift in shifts_over(band)])
        except np.linalg.LinAlgError:
            return self.poles

    @cached_property
    def poles(self) -> Array:
        """The slowest, and those within seven decades of them or of the block's rate. In rad/s."""
        for shift in self.rate * np.array([0.0137, 0.731]):
            try:
                inverses = self.inverses(shift)
            except np.linalg.LinAlgError:
                continue
            # Rounding moves a double eigenvalue at infinity by the square root of the precision.
            finite = abs(inverses) > 1e-7 * abs(inverses).max(initial=1 / shift)
            return shift - 1 / inverses[finite].astype(complex)
        raise EkmorError("the reduced equations are singular. Reduce to another order.")

    def growth(self, band: Band) -> float:
        """The largest real part of a pole, in rad/s, or zero if none is positive beyond rounding."""
        slow, inside = self.poles, self.poles_in(band)
        rates = np.r_[
            slow.real[slow.real > 1e-9 * abs(slow) + 1e-14 * self.rate], inside.real[inside.real > 1e-6 * abs(inside)]
        ]
        return float(rates.max(initial=0.0))

    def repeated_axis_pole(self, band: Band) -> complex | None:
        """A pole on the frequency axis whose response grows with time, as a double integrator's does.

        Ten times nearer to such a pole, the response is a hundred times larger, and not ten.
        """
        for pole in self.poles[self.poles.imag >= 0]:
            distance = 1e-3 * max(abs(pole), 2 * np.pi * band[0])
            if abs(pole.real) < distance / 100 and (abs(self.poles - pole) < distance / 100).sum() > 1:
                near, far = abs(to_host(self.at(1j * pole.imag + distance * np.array([1, 10])))).max(axis=(1, 2))
                if near > 30 * far:
                    return complex(0, pole.imag)
        return None


def _observed(L: Any, states: Any) -> Any:
    """L times each complex matrix of a stack, as one real product."""
    count, order, inputs = states.shape
    columns = states.transpose(1, 0, 2).reshape(order, count * inputs)
    return real_times(L, columns).reshape(len(L), count, inputs).transpose(1, 0, 2)
