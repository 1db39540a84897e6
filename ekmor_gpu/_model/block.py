"""A small dense system that answers for some of a model's inputs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Array

_BATCH_ENTRIES = 2**21
_NATIVE_SIZE = 80


@dataclass(frozen=True)
class Block:
    """The outputs that are not listed do not depend on these inputs."""

    E: Array
    A: Array
    B: Array
    L: Array
    D: Array
    inputs: Array
    outputs: Array

    @property
    def order(self) -> int:
        return len(self.A)

    def congruence(self, T: Array) -> "Block":
        E = T.T @ self.E @ T
        E = (E + E.T) / 2 if np.array_equal(self.E, self.E.T) else E
        return replace(self, E=E, A=T.T @ self.A @ T, B=T.T @ self.B, L=self.L @ T)

    def transposed(self) -> "Block":
        return Block(self.E.T, self.A.T, self.L.T, self.B.T, self.D.T, self.outputs, self.inputs)

    def states(self, s: Array) -> Array:
        """(sE - A)^-1 B for each complex s."""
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
        if max(self.L.shape) <= _NATIVE_SIZE:
            return bool(native)
        return (
            bool(native)
            and self.order > _NATIVE_SIZE
            and sum(map(np.count_nonzero, (self.E, self.A))) < 10 * self.order
        )

    def at(self, s: Array) -> Array:
        """(len(s), outputs, inputs), by one dense solve each."""
        response = np.empty((len(s), *self.D.shape), complex)
        if self.suits_kernel and native.responses(self.E, self.A, self.B, self.L, self.D, s, response):
            return response
        step = max(_BATCH_ENTRIES // (self.order**2 + 1), 1)
        for first in range(0, len(s), step):
            response[first : first + step] = observe(self.L, self.states(s[first : first + step]))
        response += self.D
        return response

    def response(self, hz: Array) -> Array:
        return self.at(2j * np.pi * hz)

    @cached_property
    def rate(self) -> float:
        """The s at which sE and A weigh the same."""
        storing, static = abs(self.E).max(initial=0), abs(self.A).max(initial=0)
        return float(static / storing) if storing and static else 1.0

    @cached_property
    def poles(self) -> Array:
        """The finite ones, in rad/s."""
        for shift in self.rate * np.array([0.0137, 0.731]):
            try:
                inverses = np.linalg.eigvals(np.linalg.solve(shift * self.E - self.A, self.E))
            except np.linalg.LinAlgError:
                continue
            # Rounding moves a double eigenvalue at infinity by the square root of the precision.
            finite = abs(inverses) > 1e-7 * abs(inverses).max(initial=1 / shift)
            return shift - 1 / inverses[finite].astype(complex)
        raise EkmorError("the reduced equations are singular. Reduce to another order.")

    def is_stable(self) -> bool:
        return bool((self.poles.real <= 1e-9 * abs(self.poles) + 1e-14 * self.rate).all())


def observe(L: Array, states: Array) -> Array:
    """L times each complex matrix of a stack, as one real product."""
    count, order, inputs = states.shape
    columns = np.ascontiguousarray(states.transpose(1, 0, 2), complex).reshape(order, count * inputs)
    return (L @ columns.view(float)).view(complex).reshape(len(L), count, inputs).transpose(1, 0, 2)
