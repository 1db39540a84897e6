"""The response of a part's terminals at single points, which is all that Loewner matrices are made of."""

from typing import Any

from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.loewner import STEP
from ekmor_gpu._system.exact import defined_at, values_at
from ekmor_gpu._types import Sparse

# Up to so many inputs, a real factor and two solves give a response and its slope sooner than one complex factor.
_FEW_INPUTS = 48


class TerminalResponse:
    """outputs (s E - A)^-1 B. The first `ports` inputs and outputs are those of the model."""

    def __init__(self, factors: Factors, E: Sparse, B: Sparse, outputs: Sparse, ports: int) -> None:
        self._factors, self._E, self._B, self._outputs, self._ports = factors, E, B, outputs, ports
        self._made = Once()

    def at(self, points: list[complex]) -> list[Any]:
        """The points lie a STEP beside the real axis, or else on the frequency axis, where only the ports count."""
        if points[0].imag != STEP:
            return self._by_complex_factors(points, self._ports, self._ports)
        if self._B.shape[1] <= _FEW_INPUTS:
            return [defined_at(self._by_a_real_factor, s) for s in points]
        return self._by_complex_factors(points, self._B.shape[1], self._outputs.shape[0])

    def _by_complex_factors(self, points: list[complex], inputs: int, outputs: int) -> list[Any]:
        transfer_function, B, L = self._factors.shifts.transfer_function, self._B, self._outputs
        transfer = self._made.get((inputs, outputs), lambda: transfer_function(B[:, :inputs], L[:outputs]))
        return values_at(transfer, points)

    def _by_a_real_factor(self, s: complex) -> Any:
        backend, factor = self._factors.backend, self._factors.for_one_use(s.real)
        E, outputs = self._made.get("products", lambda: (backend.matrix(self._E), backend.matrix(self._outputs)))
        states = factor.solve(backend.panel(self._B))
        falls = factor.solve(backend.multiply(E, states))
        response, fall = (backend.multiply(outputs, panel)[:, : self._B.shape[1]] for panel in (states, falls))
        return response - 1j * STEP * fall
