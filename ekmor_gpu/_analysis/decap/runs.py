"""Runs of a grid with decaps at its sites, forward and backward in time.

The search needs hundreds of runs that differ in the decaps alone, and their exact gradients. So these take equal steps
by the second-order backward difference, which needs one factor, and whose adjoint is the same run in reverse.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse


class Runs:
    """The outputs of `matrices` are the watched voltages, and then those across so many sites."""

    def __init__(self, matrices: Matrices, inputs: Inputs, sites: int, ohms: float, is_reciprocal: bool) -> None:
        self._own, self._inputs = lay_out(matrices).matrices, inputs
        self._ohms, self._is_reciprocal, self._patterns = ohms, is_reciprocal, ByPattern()
        self.watched = matrices.L.shape[0] - sites
        self._seen, self._across = self._own.L[: self.watched], self._own.L[self.watched :]

    def set_grid(self, stop: float, steps: int) -> None:
        self.steps, self._rate = steps, 1.5 * steps / stop
        self._u = self._inputs.at(stop * np.arange(1, steps + 1) / steps)

    def forward(self, farads: Array, keeps_all: bool = True) -> Array:
        """The watched voltages at each step, or at the last alone. It prepares `gradient`."""
        own, rate = self._own, self._rate
        self._farads, self._lag = farads, 1 / (1 + rate * self._ohms * farads)
        # No site's entry may vanish, or the pattern would have to be analysed again.
        self._loaded = canonical(own.E + self._across.T @ sp.diags_array(farads * self._lag + 1e-30) @ self._across)
        self._solve = self._solver(self._loaded, own.A)
        found = np.empty((len(self._u) if keeps_all else 1, self.watched), np.float32)
        self._slopes = np.empty((len(self._u), len(farads)), np.float32)

        def keep(step: int, x: Array, _: Array, slopes: Array) -> None:
            self._slopes[step] = slopes
            if keeps_all or step == len(self._u) - 1:
                found[step * keeps_all] = self._seen @ x

        self._run(self._solve, own.E, len(self._u), lambda step: own.B @ self._u[step], keep)
        return found

    def gradient(self, weights: Sparse) -> Array:
        """By each site's farads, of the sum of the last run's voltages with these weights, a row a step."""
        own, found = self._own, np.zeros(len(self._farads))
        currents, last = sp.csr_array(weights @ self._seen), int(weights.nonzero()[0].max(initial=-1))
        solve = self._solve if self._is_reciprocal else self._solver(canonical(self._loaded.T), canonical(own.A.T))

        def injected(step: int) -> Array:
            row = slice(*currents.indptr[last - step : last - step + 2])
            return np.bincount(currents.indices[row], currents.data[row], own.size).astype(float, copy=False)

        def add(step: int, _: Array, volts: Array, __: Array) -> None:
            found[:] -= volts * self._slopes[last - step]

        self._run(solve, own.E, last + 1, injected, add)
        return found

    def _solver(self, E: Sparse, A: Sparse) -> Callable[[Array], Array]:
        shifts = PackedShifts(E, A, threads=1, patterns=self._patterns) if native else Shifts(E, A)
        return shifts.vector_solver(self._rate)

    def _run(
        self,
        solve: Callable[[Array], Array],
        E: Sparse,
        steps: int,
        forcing: Callable[[int], Array],
        visit: Callable[[int, Array, Array, Array], None],
    ) -> None:
        """From rest. A step's derivative is the rate times how far it is from a mix of the last two."""
        rate, charging = self._rate, sp.csr_array(self._across.T * (self._rate * self._farads * self._lag))
        x = earlier_x = np.zeros(E.shape[0])
        volts = earlier_volts = np.zeros(len(self._farads))
        for step in range(steps):
            held, past = (4 * volts - earlier_volts) / 3, x * (4 * rate / 3) - earlier_x * (rate / 3)
            earlier_x, x = x, solve(forcing(step) + E @ past + charging @ held)
            moved = self._lag * (self._across @ x - held)
            earlier_volts, volts = volts, held + moved
            visit(step, x, volts, rate * moved)
