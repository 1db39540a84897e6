"""Factoring s E - A on the device: scale, try each solver in turn, and keep the first that proves accurate."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import cupy
import numpy as np

from ekmor_gpu._backends.cuda.cusolver import CusolverPattern
from ekmor_gpu._backends.cuda.exchanges import ExchangedPattern, WeakDiagonals
from ekmor_gpu._backends.cuda.panels import SparseColumns, multiply, trim
from ekmor_gpu._backends.cuda.scaling import ScaledPencil
from ekmor_gpu._backends.cuda.solvers import Solvers
from ekmor_gpu._backends.cuda.transfer import DeviceTransfer
from ekmor_gpu._backends.protocol import BUSY_DEVICE_ROWS
from ekmor_gpu._choices import BATCHES, QUICK_ORDER, SCHUR
from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._linalg.device_errors import SolverFailure
from ekmor_gpu._linalg.lu import passes_probe, probe_vector, require_full_pattern
from ekmor_gpu._linalg.ordering import after_a_neighbour, fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.parallel import Once
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical, is_symmetric, mirroring_signs, submatrix
from ekmor_gpu._types import Array, Sparse

if TYPE_CHECKING:
    from ekmor_gpu._backends.cuda.batches import PointBatches
    from ekmor_gpu._backends.cuda.cudss import CudssPattern
    from ekmor_gpu._backends.cuda.schur import PortComplement

# A Schur complement needs an order of its own from the host, which takes about as long as solving for so many ports.
_COMPLEMENT_PORTS = 500
# Each step costs a further solve, so they are taken only where a plain solve has failed the residual check.
_REFINEMENTS = 2
_NO_MEMORY = "it ran out of memory"
_HOST_DECIDED = "A factor failed its check on the GPU, so the CPU factored that matrix too, to tell if it is singular."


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

    def __init__(self, E: Sparse, A: Sparse, solvers: Solvers, patterns: ByPattern) -> None:
        super().__init__(canonical(E), canonical(A))
        self._patterns = patterns
        self._solvers, self._once, joint = solvers, Once(), self.joint
        self._probe = cupy.asarray(probe_vector(joint.shape[0])[:, None])
        self._diagonal, self._weak = joint.diagonal(), WeakDiagonals(joint)
        # With the rows of its branch currents negated, an RLC circuit's matrix is symmetric.
        signs = mirroring_signs(joint)
        self._is_reciprocal, self._is_symmetric = signs is not None, is_symmetric(joint, 1e-15)
        self._pencil = ScaledPencil(joint, np.ones(joint.shape[0]) if signs is None or self._is_symmetric else signs)

    def factor(self, s: complex) -> DeviceFactor:
        if not (s * self._diagonal.imag - self._diagonal.real).all():
            require_full_pattern(self.at(s))
        values, scale = self._pencil.at(s)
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
                return DeviceFactor(name, solver, (self._pencil.signs * scale, scale), notes)
            if self._solvers.is_under_test:
                break
            if not is_regular and failures[name] != _NO_MEMORY:
                is_regular = self._is_regular(s)
        reasons = "; ".join(f"{name}: {why}" for name, why in failures.items())
        error = DeviceMemoryError if _NO_MEMORY in failures.values() else EkmorError
        raise error(f"no CUDA solver could factor the matrix ({reasons}). Use the cpu back end.")

    def _attempts(
        self, s: complex, values: Any, failures: dict[str, str]
    ) -> Iterator[tuple[str, Callable[[], Solver]]]:
        """Adds to `failures` the solvers that it passes over."""
        is_positive = not isinstance(s, complex) and bool((s * self._diagonal.imag > self._diagonal.real).all())
        maybe_definite = is_positive and self._is_symmetric
        for name in self._solvers.names:
            if name == "cusolver-chol" and not maybe_definite:
                if name == self._solvers.names[0]:
                    failures[name] = "the matrix is not symmetric positive definite"
            elif why := self._solvers.failure(name):
                failures[name] = f"it failed its self-test ({why})"
            elif name == "cudss":
                from ekmor_gpu._backends.cuda.cudss import CudssPattern, Settings

                shared = self._cudss(self._weak.at(s))
                kind = "SPD" if maybe_definite else "SYMMETRIC" if self._is_reciprocal else "GENERAL"
                yield name, partial(shared.factor, values, Settings(kind))
                # cuDSS does not pivot far, and elimination can weaken any diagonal.
                yield name, partial(shared.factor, values, Settings("GENERAL", _REFINEMENTS))
                careful = Settings("GENERAL", _REFINEMENTS, matches=True)
                yield name, partial(CudssPattern(*self._pencil.pattern).factor, values, careful)
            else:
                pattern = self._shared(name, partial(CusolverPattern, self.joint, name.removeprefix("cusolver-")))
                yield name, partial(pattern.factor, values)

    def _tried(self, start: Callable[[], Solver], values: Any) -> tuple[Solver | None, str]:
        solver, matrix = None, self._pencil.matrix(values)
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
        self._solvers.note(_HOST_DECIDED)
        host_shifts(joint.imag, joint.real).require_regular(s)
        return True

    def states(self, s: complex, B: Sparse) -> Any:
        return self.factor(complex(s)).solve(SparseColumns(B).panel(0, B.shape[1], complex))

    def transfer_function(self, B: Sparse, L: Sparse) -> DeviceTransfer:
        is_small, is_wide = B.shape[0] < BUSY_DEVICE_ROWS, B.shape[1] >= _COMPLEMENT_PORTS
        is_rc = self._is_symmetric and (self._diagonal.real <= 0).all() and (self._diagonal.imag >= 0).all()
        has_ports = is_wide and not is_small and is_rc and L.shape == B.shape[::-1] and not (L != B.T).nnz
        complement = self.port_complement(B) if has_ports and self._solvers.offers(SCHUR) else None

        def batches() -> "PointBatches | None":
            return self.point_batches() if is_small and self._solvers.offers(BATCHES) else None

        return DeviceTransfer(B, L, self.factor, batches, complement)

    def _shared(self, solver: str, analyse: Callable[[], Any]) -> Any:
        return self._once.get(solver, lambda: self._patterns.get(solver, self.joint, analyse))

    def _cudss(self, weak: Array) -> "CudssPattern | ExchangedPattern":
        from ekmor_gpu._backends.cuda.cudss import CudssPattern

        tries_amd = self._solvers.offers(QUICK_ORDER)
        if not len(weak):
            return self._shared("cudss", lambda: CudssPattern(*self._pencil.pattern, tries_amd))
        return self._shared(f"cudss {hash(weak.tobytes())}", lambda: ExchangedPattern(self.joint, weak, tries_amd))

    def point_batches(self) -> "PointBatches":
        from ekmor_gpu._backends.cuda.batches import PointBatches

        kind = "SYMMETRIC" if self._is_reciprocal else "GENERAL"
        pattern = self._cudss(self._weak.at(None))
        return self._once.get(BATCHES, lambda: PointBatches(self._pencil, self.joint, pattern, kind))

    def port_complement(self, B: Sparse) -> "PortComplement":
        from ekmor_gpu._backends.cuda.schur import PortComplement

        return PortComplement(self._pencil, self.joint, B)
