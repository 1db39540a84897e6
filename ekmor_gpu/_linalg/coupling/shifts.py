"""s E - A with dense inductance, on the host or on a device.

One decomposition of the inductances against their resistors turns the currents into modes that do not couple. At any s,
the modes are then eliminated by one product, and what is left is as small as the number of nodes.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ekmor_gpu._linalg.arrays import cholesky, is_finite, lower_inverse, namespace, times, to_host
from ekmor_gpu._linalg.coupling.blocks import CoupledForm, coupled_form
from ekmor_gpu._linalg.lu import DenseLU, SingularMatrix, probe_vector
from ekmor_gpu._linalg.parallel import Once, in_threads
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical, dense, is_symmetric
from ekmor_gpu._types import Array, Sparse

# A mode's rate is known to the rounding of the fastest. That may be this share of the slowest mode's impedance.
_RATE_ROUNDING = 1e-9
# A solution has twelve digits, by itself or after one refinement, which squares its error.
_ACCURACY = 1e-12


class DenseTools(NamedTuple):
    """What a back end lends: its arrays, its product with a real sparse matrix, and its way into a panel."""

    xp: Any = np
    threads: int = 1
    product: Callable[[Sparse], Callable[[Any], Any]] = lambda matrix: matrix.dot
    as_array: Callable[[Any], Any] = lambda panel: panel


class _NeedsSparse(Exception):
    """At this s, eliminating the modes would lose digits."""


class _Modes:
    """The pencil in the modes z and the other unknowns v, of which the modes meet only the first few, the `ends`:

    (s + rates) z - to_modes v[:ends] = b_z, and (s E - A) v - from_modes z = b_v.
    """

    def __init__(self, form: CoupledForm, tools: DenseTools) -> None:
        self.xp, self.count = tools.xp, sum(map(len, form.blocks))
        upload, A, count = tools.xp.asarray, form.A, self.count
        self._spans = np.cumsum([0, *map(len, form.blocks)]).tolist()
        ohms = np.split(-A.diagonal()[:count], self._spans[1:-1])
        found = in_threads(
            lambda at: self._decomposed(form.E, form.blocks[at], ohms[at]), range(len(ohms)), tools.threads
        )
        self.rates, self._shapes = tools.xp.concatenate([rates for rates, _ in found]), [shapes for _, shapes in found]
        self.host_rates = to_host(self.rates)
        is_end = abs(A[:count, count:]).sum(axis=0) + abs(A[count:, :count]).sum(axis=1) > 0
        order, self.ends = np.argsort(~is_end, kind="stable"), int(is_end.sum())
        kept, others = np.r_[:count, count + order], form.others[order]
        self.into, self.back, A = form.into[kept], form.back[:, kept], A[kept][:, kept]
        self.E, self.A = upload(dense(form.E[others][:, others])), upload(dense(A[count:, count:]))
        self.to_modes = self.in_modes(upload(dense(A[:count, count : count + self.ends])))
        self.from_modes = self.in_modes(upload(dense(A[count : count + self.ends, :count].T))).T

    def _decomposed(self, E: Sparse, block: Array, ohms: Array) -> tuple[Any, Any]:
        """The rates and the shapes V, with V^T L V = I and V^T R V = diag(rates)."""
        henries = dense(E[block][:, block])
        lower = cholesky(self.xp.asarray(henries))
        if not is_symmetric(henries, 1e-13) or not is_finite(lower):
            raise _NeedsSparse
        inverse = lower_inverse(lower)
        del henries, lower
        rates, rotation = self.xp.linalg.eigh((inverse * self.xp.asarray(ohms)) @ inverse.T)
        return rates, inverse.T @ rotation

    def in_modes(self, right: Any) -> Any:
        """V^T on the rows of the currents."""
        return self._by_blocks([shapes.T for shapes in self._shapes], right)

    def in_currents(self, solution: Any) -> Any:
        return self._by_blocks(self._shapes, solution)

    def _by_blocks(self, matrices: list[Any], columns: Any) -> Any:
        spans = self._spans
        parts = [times(matrix, columns[spans[at] : spans[at + 1]]) for at, matrix in enumerate(matrices)]
        return self.xp.concatenate([*parts, columns[self.count :]])

    def solver(self, s: complex) -> Callable[[Any], Any]:
        """For right sides in these unknowns."""
        rates, ends, count = self.host_rates, self.ends, self.count
        if not np.finfo(float).eps * abs(rates).max() < _RATE_ROUNDING * abs(s + rates).min():
            raise _NeedsSparse
        impedances, own = (s + self.rates)[:, None], s * self.E - self.A
        admittances, schur = 1 / impedances, own.copy()
        schur[:ends, :ends] -= times(self.from_modes, self.to_modes * admittances)
        solve_nodes = _dense_solver(schur)

        def solve(right: Any) -> Any:
            currents = right[count:].astype(schur.dtype)
            currents[:ends] += times(self.from_modes, right[:count] * admittances)
            v = solve_nodes(currents)
            return self.xp.concatenate([(right[:count] + times(self.to_modes, v[:ends])) * admittances, v])

        def correction(right: Any, solution: Any) -> Any:
            z, v = solution[:count], solution[count:]
            image = self.xp.concatenate([impedances * z - times(self.to_modes, v[:ends]), own @ v])
            image[count : count + ends] -= times(self.from_modes, z)
            return solve(right - image)

        def refined(right: Any) -> Any:
            solution = solve(right)
            return solution + correction(right, solution)

        probe = self.xp.asarray(probe_vector(count + len(own))[:, None])
        with np.errstate(all="ignore"):
            first = solve(probe)
            error = float(to_host(abs(correction(probe, first)).max() / abs(first).max()))
        if not error <= _ACCURACY**0.5:
            raise _NeedsSparse
        return solve if error <= _ACCURACY else refined


def _dense_solver(matrix: Any) -> Callable[[Any], Any]:
    """CuPy keeps no dense factor, and on a device a product with the inverse is as quick."""
    xp = namespace(matrix)
    try:
        if xp is np:
            return DenseLU(matrix).solve
        scale = abs(matrix).max(axis=1)[:, None] ** -0.5
        inverse = scale * xp.linalg.inv(scale * matrix * scale.T) * scale.T
    except (SingularMatrix, np.linalg.LinAlgError):
        raise _NeedsSparse from None
    return lambda right: inverse @ right


class _Factor:
    solver, notes = "dense", ()

    def __init__(self, solve: Callable[[Any], Any], as_array: Callable[[Any], Any]) -> None:
        self._solve, self._as_array = solve, as_array

    def solve(self, panel: Any) -> Any:
        panel = self._as_array(panel)
        panel[...] = self._solve(panel)
        return panel


class CoupledShifts(Shifts):
    """`sparse` makes the back end's usual shifts. They take each s that these cannot, and decide what is singular."""

    def __init__(self, form: CoupledForm, sparse: Callable[[], Shifts], tools: DenseTools) -> None:
        self._form, self._tools, self._made = form, tools, Once()
        self._sparse = partial(self._made.get, "sparse", sparse)

    def _modes(self) -> _Modes:
        def decomposed() -> _Modes | None:
            with suppress(_NeedsSparse):
                return _Modes(self._form, self._tools)
            return None

        if (modes := self._made.get("modes", decomposed)) is None:
            raise _NeedsSparse
        return modes

    @cached_property
    def _products(self) -> tuple[Any, Any, Any]:
        modes, tools = self._modes(), self._tools
        return tools.product(modes.into), tools.product(modes.back), tools.xp.asarray(self._form.direct[:, None])

    def _solver(self, s: complex) -> Callable[[Any], Any]:
        modes, (into, back, direct) = self._modes(), self._products
        in_modes = modes.solver(s)

        def solve(right: Any) -> Any:
            solution = modes.in_currents(in_modes(modes.in_modes(_real_product(into, right))))
            return _real_product(back, solution) + direct * right

        return solve

    def factor(self, s: complex) -> Any:
        with suppress(_NeedsSparse):
            return _Factor(self._solver(s), self._tools.as_array)
        return self._sparse().factor(s)

    def states(self, s: complex, B: Sparse) -> Any:
        with suppress(_NeedsSparse):
            return self._solver(complex(s))(self._tools.xp.asarray(dense(B)))
        return self._sparse().states(s, B)

    def transfer_function(self, B: Sparse, L: Sparse) -> Callable[[complex], Any]:
        made, upload = Once(), self._tools.xp.asarray

        def terminals() -> tuple[Any, Any, Any]:
            modes = self._modes()
            inputs, outputs = (modes.in_modes(upload(dense(each))) for each in (modes.into @ B, (L @ modes.back).T))
            return inputs, outputs.T, upload(dense((L * self._form.direct) @ B))

        def transfer(s: complex) -> Any:
            with suppress(_NeedsSparse):
                inputs, outputs, direct = made.get("terminals", terminals)
                return times(outputs, self._modes().solver(s)(inputs)) + direct
            return made.get("sparse", lambda: self._sparse().transfer_function(B, L))(s)

        return transfer


def _real_product(product: Callable[[Any], Any], columns: Any) -> Any:
    return product(columns.real) + 1j * product(columns.imag) if columns.dtype.kind == "c" else product(columns)


def dense_or(sparse: Callable[[Sparse, Sparse], Shifts], E: Sparse, A: Sparse, tools: DenseTools) -> Shifts:
    """Dense shifts where the inductance is dense, and else the sparse ones."""
    form = None if isinstance(E, np.ndarray) else coupled_form(canonical(E), canonical(A))
    return CoupledShifts(form, partial(sparse, E, A), tools) if form else sparse(E, A)
