"""One part of a system on a back end: its factors, and the products that the driver needs.

Where the algebraic unknowns (2) can be eliminated, the states are the others (1), and

    E_s = E11,  A_s = A11 + A12 M^-1 A21,  B_s = B1 + A12 M^-1 B2,
    L_s = L1 + L2 M^-1 A21,  D_s = D + L2 M^-1 B2,  with M = -A22.

These are dense, so only their products are formed. A solve with sE_s - A_s is a sparse solve with sE - A.
"""

from functools import cached_property
from math import inf

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.protocol import Factor, Panel, Result
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.lu import SingularMatrix, host_factor
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._reduction.subspaces.blocks import Blocks
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.schedule import SEEDS
from ekmor_gpu._system.exact import defined_at
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.structure import row_magnitudes
from ekmor_gpu._types import Array, Sparse


class Pencil:
    def __init__(self, layout: Layout, factors: Factors, eliminate: bool = True) -> None:
        self.layout, self.factors, self.backend, self._host = layout, factors, factors.backend, layout.matrices
        self._times = self.backend.multiply
        is_dynamic = row_magnitudes(self._host.E) > 0
        one, two = np.flatnonzero(is_dynamic), np.flatnonzero(~is_dynamic)
        self._algebraic: Factor | None = None
        # Eliminating a port's current would subtract conductances to get a far smaller admittance.
        if eliminate and len(two) and not len(layout.currents):
            self._algebraic = factors.of("algebraic", lambda: -layout.matrices.A[two][:, two])
        self.eliminates = self._algebraic is not None
        self.blocks = Blocks(layout, self.backend, one if self.eliminates else None, two)
        self.states = len(one) if self.eliminates else self._host.size
        self.is_constrained = bool(len(two)) and not self.eliminates
        self.outputs = self._host.L.shape[0]
        self._storage_is_diagonal = factors.storage_is_diagonal

    def factor(self, point: float) -> Factor | None:
        """Of point E - A, or at infinity of E_s. None if that is singular."""
        if point == inf:
            return self.factors.of("storage", lambda: self.blocks.among_states(self._host.E))
        return self.factors.at(point)

    def expands_at(self, point: float) -> bool:
        if point == inf:
            return not self.is_constrained and (self._storage_is_diagonal or self.factor(inf) is not None)
        if point == 0 and self.layout.is_singular_at_dc:
            return False
        return self.factor(point) is not None

    @cached_property
    def _columns(self) -> tuple[Sparse, Sparse]:
        B, D = self._host.B, self._host.D
        return (B, D) if self._host.is_dense else (B.tocsc(), D.tocsc())

    def terminals(self, inputs: Array) -> tuple[Panel, Panel]:
        """B_s and D_s for these inputs."""
        B, D = (matrix[:, inputs] for matrix in self._columns)
        panel, blocks = self.backend.panel, self.blocks
        forcing, direct = panel(blocks.state_rows(B)), panel(D)
        if self._algebraic is None or not abs(B[blocks.two]).sum():
            return forcing, direct
        instant = self._algebraic.solve(panel(B[blocks.two]))
        return self._times(blocks.A12, instant, forcing), self._times(blocks.L2, instant, direct)

    def _solve(self, point: float, right: Panel) -> Panel:
        factor = self.factor(point)
        assert factor is not None
        return factor.solve(right)

    def _solve_storage(self, forces: Panel, keep: bool) -> Panel:
        if self._storage_is_diagonal:
            return self._times(self.blocks.E11_inverse, forces)
        return self._solve(inf, self.backend.copy(forces) if keep else forces)

    def _solve_shifted(self, point: float, right: Panel) -> Panel:
        solution = self._solve(point, right)
        return self._times(self.blocks.to_states, solution) if self.eliminates else solution

    def start(self, point: float, inputs: Array, forcing: Panel) -> Panel:
        """(point E_s - A_s)^-1 B_s, or at infinity E_s^-1 B_s. `forcing` is B_s."""
        if point == inf:
            return self._solve_storage(forcing, keep=True)
        return self._solve_shifted(point, self.backend.panel(self._columns[0][:, inputs]))

    def advance(self, point: float, v: Panel, forces: Panel | None = None) -> Panel:
        """(point E_s - A_s)^-1 E_s v, or at infinity E_s^-1 A_s v."""
        if point != inf:
            return self._solve_shifted(point, self._times(self.blocks.E_of_states, v))
        if forces is None and self._storage_is_diagonal:
            # One pass over the panel instead of two.
            return self._times(self.blocks.E11_inverse_A11, v)
        if forces is None:
            return self._solve_storage(self._times(self.blocks.A11, v), keep=False)
        return self._solve_storage(forces, keep=True)

    def response(self, s: complex, inputs: Array) -> Result:
        """(s E_s - A_s)^-1 B_s as a complex array. The factor is not kept."""
        x = defined_at(lambda at: self.factors.shifts.states(at, self._columns[0][:, inputs]), s)
        return x[self.backend.xp.asarray(self.blocks.one)] if self.eliminates else x

    def image(self, v: Panel) -> tuple[Panel, Panel | None]:
        """L_s v, and A_s v where that is no plain product."""
        blocks, times = self.blocks, self._times
        if self._algebraic is None:
            return times(blocks.L1, v), None
        rest = self._algebraic.solve(times(blocks.A21, v))
        return times(blocks.L2, rest, times(blocks.L1, v)), times(blocks.A12, rest, times(blocks.A11, v))

    def whole(self, v: Panel) -> Panel:
        """The system's own unknowns for states v, with the inputs at zero."""
        blocks, times = self.blocks, self._times
        if self._algebraic is not None:
            rest = self._algebraic.solve(times(blocks.A21, v))
            v = times(blocks.from_algebraic, rest, times(blocks.from_states, v))
        return times(blocks.embedding, v)

    @cached_property
    def seeds(self) -> tuple[float, ...]:
        """The steps that a basis opens with. The two kinds of direction share one, unless a port needs both."""
        kinds = [rows for rows in (self.layout.currents, self.layout.common_modes) if len(rows)]
        needs = sum((abs(self._host.B[rows]).sum(axis=0) > 0 for rows in kinds), np.zeros(self._host.B.shape[1], int))
        return SEEDS[: needs.max()]

    def seed(self, step: float, inputs: Array) -> Panel:
        """Directions that no Krylov vector supplies exactly: port currents, and voltages of floating pieces.

        Without the first, nothing in the model would hold a driven pin at its voltage. Without the
        second, the pole at zero would be only nearly there.
        """
        B, modes = self._columns[0][:, inputs], self.layout.common_modes
        rows = self.layout.currents if step == SEEDS[0] else modes[:0]
        values = dense(B[rows])
        if len(modes) and step == self.seeds[-1]:
            charges, capacitance = dense(B[modes]), self._mode_capacitance
            voltages = charges if capacitance is None else capacitance.solve(charges)
            rows, values = np.r_[rows, modes], np.vstack([values, voltages])
        if self._host.is_dense:
            seed = np.zeros(B.shape)
            seed[rows] = values
        else:
            row, column = np.nonzero(values)
            seed = sp.csr_array((values[row, column], (rows[row], column)), shape=B.shape)
        return self.backend.panel(self.blocks.state_rows(seed))

    @cached_property
    def _mode_capacitance(self) -> Factor | None:
        try:
            return host_factor(self._host.E[self.layout.common_modes][:, self.layout.common_modes])
        except SingularMatrix:
            return None

    def steady_outputs(self, forcing: Array) -> Array:
        """L x for A x + forcing = 0, where an expansion at zero exists."""
        return to_host(self._times(self.blocks.L, self._solve(0.0, self.backend.panel(forcing[:, None]))))[:, 0]
