"""Factoring s E - A on the device: scale, try each solver in turn, and keep the first that proves accurate."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import log10
from typing import Any, Protocol

import cupy
import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cuda.cusolver import CusolverPattern
from ekmor_gpu._backends.cuda.panels import SparseColumns, csr, fitting_width, multiply, trim, upload
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._linalg.device_errors import SolverFailure
from ekmor_gpu._linalg.lu import passes_probe, probe_vector, require_full_pattern
from ekmor_gpu._linalg.ordering import after_a_neighbour, fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical, is_symmetric, mirroring_signs, row_indices, submatrix
from ekmor_gpu._types import Sparse

_SCALING_PASSES = 6
# Each step costs a further solve, so they are taken only where a plain solve has failed the residual check.
_REFINEMENTS = 2
_NO_MEMORY = "it ran out of memory"


class Solver(Protocol):
    def solve(self, right: Any) -> Any:
        """For a column-major panel, which it may overwrite."""

    def close(self) -> Any: ...


class DeviceFactor:
    """Any thread may solve. They take turns, since a solver has one workspace."""

    def __init__(self, name: str, solver: Solver, scales: tuple[Any, Any], notes: Sequence[str]) -> None:
        self.solver, self.notes, self._solver = name, tuple(notes), solver
        self._row_scale, self._scale = scales
        self._lock = threading.Lock()

    def solve(self, panel: Any) -> Any:
        panel *= self._row_scale
        try:
            with self._lock:
                solution = self._solver.solve(panel)
        except SolverFailure as error:
            raise EkmorError(f"{self.solver} failed in a solve: {error}. Try another solver or back end.") from error
        solution *= self._scale
        return solution


class DeviceShifts(Shifts):
    """The pattern and the values of E and A go to the device once. The matrices may be in any order."""

    def __init__(self, E: Sparse, A: Sparse, solvers: Sequence[str], failure: Callable[[str], str | None]) -> None:
        super().__init__(canonical(E), canonical(A))
        self._solvers, self._failure, self._once, joint = solvers, failure, Once(), self.joint
        self._values, self._rows = cupy.asarray(joint.data), cupy.asarray(row_indices(joint))
        self._pattern = cupy.asarray(joint.indices), cupy.asarray(joint.indptr), joint.shape
        self._probe = cupy.asarray(probe_vector(joint.shape[0])[:, None])
        self._diagonal = joint.diagonal()
        # With the rows of its branch currents negated, an RLC circuit's matrix is symmetric.
        signs = mirroring_signs(joint)
        self._is_reciprocal, self._is_symmetric = signs is not None, is_symmetric(joint, 1e-15)
        self._signs = cupy.asarray((np.ones(joint.shape[0]) if signs is None or self._is_symmetric else signs)[:, None])
        self._scales: dict[int, Any] = {}

    def factor(self, s: complex) -> DeviceFactor:
        if not (s * self._diagonal.imag - self._diagonal.real).all():
            require_full_pattern(self.at(s))
        values, scale = self._scaled(s)
        failures, is_regular = dict[str, str](), False
        for name, start in self._attempts(s, values, failures):
            solver, failures[name] = self._tried(start, values)
            if failures[name] == _NO_MEMORY:
                # The solvers allocate outside CuPy's pool, and emptying that waits for the device.
                trim()
                solver, failures[name] = self._tried(start, values)
            if solver:
                given_up = ((other, why) for other, why in failures.items() if other != name)
                notes = [f"{other} gave way to {name}, because {why}." for other, why in given_up]
                return DeviceFactor(name, solver, (self._signs * scale, scale), notes)
            if not is_regular and failures[name] != _NO_MEMORY:
                is_regular = self._is_regular(s)
        reasons = "; ".join(f"{name}: {why}" for name, why in failures.items())
        error = DeviceMemoryError if _NO_MEMORY in failures.values() else EkmorError
        raise error(f"no CUDA solver could factor the matrix ({reasons}). Use the cpu back end.")

    def _scaled(self, s: complex) -> tuple[Any, Any]:
        """The values of S (s E - A) S, whose rows sum to about one, and S as a column of powers of two."""
        values = s * self._values.imag - self._values.real
        # A scale need only be roughly right, so all points of a decade share one.
        decade = round(log10(abs(s) + 1e-300))
        if decade not in self._scales:
            self._scales[decade] = self._equilibrating(abs(values))
        scale = self._scales[decade]
        return values * (self._signs * scale)[self._rows, 0] * scale[self._pattern[0], 0], scale

    def _equilibrating(self, magnitudes: Any) -> Any:
        sizes, scale = csr(magnitudes, *self._pattern), cupy.ones((self.joint.shape[0], 1))
        for _ in range(_SCALING_PASSES):
            sums = scale * multiply(sizes, scale)
            scale = scale * (sums + (sums == 0)) ** -0.5
        return cupy.exp2(cupy.rint(cupy.log2(scale)))

    def _attempts(
        self, s: complex, values: Any, failures: dict[str, str]
    ) -> Iterator[tuple[str, Callable[[], Solver]]]:
        """Adds to `failures` the solvers that it passes over."""
        is_positive = not isinstance(s, complex) and bool((s * self._diagonal.imag > self._diagonal.real).all())
        maybe_definite = is_positive and self._is_symmetric
        for name in self._solvers:
            if name == "cusolver-chol" and not maybe_definite:
                if name == self._solvers[0]:
                    failures[name] = "the matrix is not symmetric positive definite"
            elif why := self._failure(name):
                failures[name] = f"it failed its self-test ({why})"
            elif name == "cudss":
                from ekmor_gpu._backends.cuda.cudss import CudssPattern, Settings

                shared = self._once.get(name, lambda: CudssPattern(*self._pattern))
                kind = "SPD" if maybe_definite else "SYMMETRIC" if self._is_reciprocal else "GENERAL"
                yield name, partial(shared.factor, values, Settings(kind))
                # cuDSS does not pivot far, and the rows of inductors and sources have weak diagonals.
                yield name, partial(shared.factor, values, Settings("GENERAL", _REFINEMENTS))
                careful = Settings("GENERAL", _REFINEMENTS, matches=True)
                yield name, partial(CudssPattern(*self._pattern).factor, values, careful)
            else:
                pattern = self._once.get(name, partial(CusolverPattern, self.joint, name.removeprefix("cusolver-")))
                yield name, partial(pattern.factor, values)

    def _tried(self, start: Callable[[], Solver], values: Any) -> tuple[Solver | None, str]:
        solver, matrix = None, csr(values, *self._pattern)
        try:
            solver = own = start()
            right = self._probe.astype(values.dtype)
            if passes_probe(right, partial(multiply, matrix), lambda column: own.solve(column.copy())):
                return solver, ""
            reason = "its solution failed the residual check"
        except (SolverFailure, MemoryError) as error:
            reason = str(error) if isinstance(error, SolverFailure) else _NO_MEMORY
        if solver:
            solver.close()
        return None, reason

    def _is_regular(self, s: complex) -> bool:
        """Or raises SingularMatrix, which callers work around. Only the host can tell that from a bad solver."""
        order = after_a_neighbour(fill_reducing_order(abs(self.joint), "greedy"), canonical(self.at(s)))
        joint = canonical(submatrix(self.joint, order))
        host_shifts(joint.imag, joint.real).require_regular(s)
        return True

    def states(self, s: complex, B: Sparse) -> Any:
        return self.factor(complex(s)).solve(SparseColumns(B).panel(0, B.shape[1], complex))

    def transfer_function(self, B: Sparse, L: Sparse) -> Callable[[complex], Any]:
        inputs, count = SparseColumns(B), B.shape[1]
        outputs = {dtype: upload(sp.csr_array(L, dtype=dtype)) for dtype in (float, complex)}

        def transfer(s: complex) -> Any:
            factor, dtype = self.factor(s), complex if isinstance(s, complex) else float
            response, done, width = cupy.empty((L.shape[0], count), dtype), 0, fitting_width(B.shape[0], 8)
            while done < count:
                last = min(done + width, count)
                try:
                    response[:, done:last] = multiply(outputs[dtype], factor.solve(inputs.panel(done, last, dtype)))
                    done = last
                except MemoryError:
                    if not (width := (last - done) // 2):
                        raise
            return response

        return transfer
