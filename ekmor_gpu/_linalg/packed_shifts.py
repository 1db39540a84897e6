"""s E - A in the native kernels: one analysis for all s, and responses that touch only the ports' paths."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.coupling.shifts import DenseTools, dense_or
from ekmor_gpu._linalg.frequency_sweep import FrequencySweep
from ekmor_gpu._linalg.lu import PIVOT_THRESHOLD
from ekmor_gpu._linalg.native import LANES, core_count, native
from ekmor_gpu._linalg.packed import NeedsLU, PackedFactor, PackedLDL, PackedLU, SymmetricPattern
from ekmor_gpu._linalg.patterns import ByPattern
from ekmor_gpu._linalg.shifts import Shifts
from ekmor_gpu._linalg.sparse import canonical, mirroring_signs
from ekmor_gpu._types import Array, Sparse

# Near a resonance, small pivots are the rule. Such a factor serves one solve, and its residual check decides.
_COMPLEX_THRESHOLD = 1e-6
# A border is dense among itself, so it must not be much larger than the response that is wanted.
_MOST_OUTPUTS_PER_INPUT = 4
# Inputs times entries: so many solves take less than the Python around one bordered factor.
_QUICK_SOLVES = 50_000
# Parts and their points both run in threads. More factors at a time than cores would only take more memory.
_factoring = threading.Semaphore(core_count())


class PackedShifts(Shifts):
    """SuperLU takes what L D L^T cannot, and decides what is singular."""

    def __init__(
        self, E: Sparse, A: Sparse, solver: str = "ldl", threads: int | None = None, patterns: ByPattern | None = None
    ) -> None:
        super().__init__(canonical(E), canonical(A))
        self._threads, self._patterns = threads or core_count(), patterns
        self._signs = mirroring_signs(self.joint) if solver == "ldl" else None

    @cached_property
    def _pattern(self) -> SymmetricPattern | None:
        return None if self._signs is None else self._analysed(self._signs)

    def _analysed(self, signs: Array, border: Sparse | None = None) -> SymmetricPattern:
        analyse = partial(SymmetricPattern, self.joint, signs, border)
        ports = () if border is None else (border.indptr, border.indices, border.data)
        return self._patterns.get("ldl", self.joint, analyse, signs < 0, *ports) if self._patterns else analyse()

    def packed_factor(self, s: complex) -> PackedFactor:
        if self._pattern is not None:
            with suppress(NeedsLU):
                return self._symmetric_factor(self._pattern, s)
        return PackedLU(self.at(s))

    def vector_solver(self, s: complex) -> Callable[[Array], Array]:
        if self._pattern is not None:
            with suppress(NeedsLU):
                return self._symmetric_factor(self._pattern, s).solve_one
        return super().vector_solver(s)

    def _symmetric_factor(self, pattern: SymmetricPattern, s: complex) -> PackedLDL:
        threshold = _COMPLEX_THRESHOLD if isinstance(s, complex) else PIVOT_THRESHOLD
        return PackedLDL(pattern, self.at(s), threshold, self._threads)

    def require_regular(self, s: complex) -> None:
        self.packed_factor(s)

    def states(self, s: complex, B: Sparse) -> Array:
        return self.packed_factor(complex(s)).transfer(None, sp.csc_array(B))

    def transfer_function(self, B: Sparse, L: Sparse) -> Callable[[complex], Array]:
        B, L = sp.csc_array(B), canonical(L)
        outputs, inputs = L.shape[0], B.shape[1]

        def by_solves(s: complex) -> Array:
            return self.packed_factor(s).transfer(L, B)

        if self._signs is None:
            return by_solves
        is_narrow = inputs <= LANES or inputs * self.joint.nnz <= _QUICK_SOLVES
        if is_narrow and self._pattern and self._pattern.is_small:
            system = self._pattern, self.joint, self._signs, B, L
            return FrequencySweep(*system, _COMPLEX_THRESHOLD, self._threads, otherwise=by_solves)
        if inputs <= LANES or outputs > _MOST_OUTPUTS_PER_INPUT * inputs:
            return by_solves
        border, columns, column_signs = _border(B, L, self._signs)
        pattern = self._analysed(self._signs, border)

        def by_elimination(s: complex) -> Array:
            try:
                with _factoring:
                    response = self._symmetric_factor(pattern, s).border_response[:outputs, columns]
            except NeedsLU:
                return PackedLU(self.at(s)).transfer(L, B)
            response *= column_signs
            return response

        return by_elimination


def _border(B: Sparse, L: Sparse, signs: Array) -> tuple[Sparse, slice, Array]:
    """[L^T, signs B], the columns that stand for B, and their signs. Ports that are outputs too appear once."""
    inputs, mirrored = B.shape[1], sp.diags_array(signs) @ B
    column_signs = np.sign((mirrored * B).sum(axis=0))
    if L.shape[0] >= inputs and not (L[:inputs].T * column_signs != mirrored).nnz:
        return canonical(L.T), slice(inputs), column_signs
    return canonical(sp.hstack([L.T, mirrored])), slice(L.shape[0], None), np.ones(inputs)


def host_shifts(E: Sparse, A: Sparse) -> Shifts:
    """Gives the fastest shifts that this install has."""
    sparse = PackedShifts if native and not isinstance(A, np.ndarray) else Shifts
    return dense_or(sparse, E, A, DenseTools(threads=core_count()))
