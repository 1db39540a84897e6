"""One part of a system on a back end: its factors, and the products that the driver needs.

Where the algebraic unknowns (2) can be eliminated, the states are the others (1), and

    E_s = E11,  A_s = A11 + A12 M^-1 A21,  B_s = B1 + A12 M^-1 B2,
    L_s = L1 + L2 M^-1 A21,  D_s = D + L2 M^-1 B2,  with M = -A22.

These are dense, so only their products are formed. A solve with sE_s - A_s is a sparse solve with sE - A.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.protocol import Backend, Factor, Matrix, Panel
from ekmor_gpu._linalg.lu import SingularMatrix, host_factor
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.structure import row_magnitudes
from ekmor_gpu._types import Array, Sparse


@dataclass(frozen=True)
class Image:
    """Of a panel v: L_s v, and A_s v where that is no plain product."""

    outputs: Panel
    forces: Panel | None = None


class Pencil:
    def __init__(self, layout: Layout, backend: Backend, eliminate: bool = True) -> None:
        self.layout, self.backend, self._host = layout, backend, layout.matrices
        self._factors, self._uploads = Once(), Once()
        self._dynamic = row_magnitudes(self._host.E) > 0
        self._one, self._two = np.flatnonzero(self._dynamic), np.flatnonzero(~self._dynamic)
        self._algebraic: Factor | None = None
        # Eliminating a port's current would subtract conductances to get a far smaller admittance.
        if eliminate and len(self._two) and not len(layout.currents):
            self._algebraic = self._factor("algebraic", lambda: -self._host.A[self._two][:, self._two])
        self.eliminates = self._algebraic is not None
        self.states = len(self._one) if self.eliminates else self._host.size
        self.is_constrained = bool(len(self._two)) and not self.eliminates
        self.outputs = self._host.L.shape[0]

    def _factor(self, key: object, build: Callable[[], Sparse]) -> Factor | None:
        def attempt() -> Factor | None:
            try:
                return self.backend.factor(build())
            except SingularMatrix:
                return None

        return self._factors.get(key, attempt)

    def factors(self) -> list[Factor]:
        return [factor for factor in list(self._factors.values.values()) if factor is not None]

    def factor(self, point: float) -> Factor | None:
        """Of point E - A, or at infinity of E_s. None if that is singular."""
        if point == inf:
            return self._factor(inf, lambda: self._slice("E11"))
        return self._factor(point, lambda: point * self._host.E - self._host.A)

    @cached_property
    def _diagonal_storage(self) -> bool:
        return self._host.entries[0] == np.count_nonzero(self._host.E.diagonal())

    def expands_at(self, point: float) -> bool:
        if point == inf:
            if self.is_constrained:
                return False
            return self._diagonal_storage or self.factor(inf) is not None
        if point == 0 and (len(self.layout.common_modes) or self.layout.lossless_loop):
            return False
        return self.factor(point) is not None

    def _slice(self, name: str) -> Sparse:
        """A block by its name, such as A12. A colon stands for all, and a final T transposes."""
        if name.endswith("T"):
            return self._slice(name[:-1]).T
        if name == "E11^-1 A11":
            return self._slice("E11^-1") @ self._slice("A11")
        if name == "E11^-1":
            inverse = 1 / self._slice("E11").diagonal()
            return np.diag(inverse) if self._host.is_dense else sp.diags_array(inverse, format="csr")
        matrix = self._identity() if name[0] == "I" else getattr(self._host, name[0])
        if self.eliminates:
            chosen = {"1": self._one, "2": self._two}
            matrix = matrix[chosen[name[1]]] if name[1] in chosen else matrix
            matrix = matrix[:, chosen[name[2]]] if name[2] in chosen else matrix
        return matrix

    def _identity(self) -> Sparse:
        return np.eye(self._host.size) if self._host.is_dense else sp.eye_array(self._host.size, format="csr")

    def matrix(self, name: str) -> Matrix:
        name = name if self.eliminates else name.replace(":", "1")
        return self._uploads.get(name, lambda: self.backend.matrix(self._slice(name)))

    def _times(self, name: str, panel: Panel, add: Panel | None = None) -> Panel:
        return self.backend.multiply(self.matrix(name), panel, add)

    @cached_property
    def _columns(self) -> tuple[Sparse, Sparse]:
        B, D = self._host.B, self._host.D
        return (B, D) if self._host.is_dense else (B.tocsc(), D.tocsc())

    def terminals(self, inputs: Array) -> tuple[Panel, Panel]:
        """B_s and D_s for these inputs."""
        B, D = (matrix[:, inputs] for matrix in self._columns)
        panel = self.backend.panel
        if self._algebraic is None:
            return panel(B), panel(D)
        if not abs(B[self._two]).sum():
            return panel(B[self._one]), panel(D)
        direct = self._algebraic.solve(panel(B[self._two]))
        return self._times("A12", direct, panel(B[self._one])), self._times("L:2", direct, panel(D))

    def _solve(self, point: float, right: Panel) -> Panel:
        factor = self.factor(point)
        assert factor is not None
        return factor.solve(right)

    def _solve_storage(self, forces: Panel, keep: bool) -> Panel:
        if self._diagonal_storage:
            return self._times("E11^-1", forces)
        return self._solve(inf, self.backend.copy(forces) if keep else forces)

    def _solve_shifted(self, point: float, right: Panel) -> Panel:
        solution = self._solve(point, right)
        return self._times("I1:", solution) if self.eliminates else solution

    def start(self, point: float, inputs: Array, forcing: Panel) -> Panel:
        """(point E_s - A_s)^-1 B_s, or at infinity E_s^-1 B_s. `forcing` is B_s."""
        if point == inf:
            return self._solve_storage(forcing, keep=True)
        return self._solve_shifted(point, self.backend.panel(self._columns[0][:, inputs]))

    def advance(self, point: float, v: Panel, forces: Panel | None = None) -> Panel:
        """(point E_s - A_s)^-1 E_s v, or at infinity E_s^-1 A_s v."""
        if point != inf:
            return self._solve_shifted(point, self._times("E:1", v))
        if forces is None and self._diagonal_storage:
            # One pass over the panel instead of two.
            return self._times("E11^-1 A11", v)
        return self._solve_storage(self._times("A11", v) if forces is None else forces, keep=forces is not None)

    def image(self, v: Panel) -> Image:
        if self._algebraic is None:
            return Image(self._times("L:1", v))
        rest = self._algebraic.solve(self._times("A21", v))
        return Image(self._times("L:2", rest, self._times("L:1", v)), self._times("A12", rest, self._times("A11", v)))

    def whole(self, v: Panel) -> Panel:
        """The system's own unknowns for states v, with the inputs at zero."""
        if self._algebraic is not None:
            v = self._times("I:2", self._algebraic.solve(self._times("A21", v)), self._times("I:1", v))
        return self.backend.multiply(self._uploads.get("T", lambda: self.backend.matrix(self.layout.embedding)), v)

    @cached_property
    def has_seed(self) -> bool:
        modes = self.layout.common_modes
        return bool(len(self.layout.currents) or (len(modes) and abs(self._host.B[modes]).sum()))

    def seed(self, inputs: Array) -> Panel:
        """Directions that no Krylov vector supplies exactly: port currents, and voltages of floating pieces.

        Without the first, nothing in the model would hold a driven pin at its voltage. Without the
        second, the pole at zero would be only nearly there.
        """
        B, currents, modes = self._columns[0][:, inputs], self.layout.currents, self.layout.common_modes
        rows, values = currents, dense(B[currents])
        if len(modes) and (charging := self._mode_capacitance) is not None:
            rows, values = np.r_[currents, modes], np.vstack([values, charging.solve(dense(B[modes]))])
        if self._host.is_dense:
            seed = np.zeros(B.shape)
            seed[rows] = values
        else:
            row, column = np.nonzero(values)
            seed = sp.csr_array((values[row, column], (rows[row], column)), shape=B.shape)
        return self.backend.panel(seed[self._one] if self.eliminates else seed)

    @cached_property
    def _mode_capacitance(self) -> Factor | None:
        try:
            return host_factor(self._host.E[self.layout.common_modes][:, self.layout.common_modes])
        except SingularMatrix:
            return None

    def steady_outputs(self, forcing: Array) -> Array:
        """L x for A x + forcing = 0, where an expansion at zero exists."""
        outputs = self.backend.stack(self.outputs, 1, False, 1)
        outputs.append(self._times("L::", self._solve(0.0, self.backend.panel(forcing[:, None]))))
        return self.backend.fetch(outputs.vectors())[0, :, 0]
