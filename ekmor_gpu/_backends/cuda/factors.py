"""Factoring on the device: scale, try each solver in turn, and keep the first that proves accurate."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cupy
from cupyx.scipy import sparse

from ekmor_gpu._backends.cuda.cusolver import CusolverFactor
from ekmor_gpu._backends.cuda.failure import SolverFailure
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SparseLU, equilibrate, passes_probe
from ekmor_gpu._linalg.sparse import canonical, is_symmetric
from ekmor_gpu._types import Array, Sparse


def upload(host: Sparse) -> Any:
    host = canonical(host)
    matrix = sparse.csr_matrix(tuple(map(cupy.asarray, (host.data, host.indices, host.indptr))), shape=host.shape)
    # Saying so spares the kernel and the wait with which CuPy would find out.
    matrix.has_canonical_format = True
    return matrix


def _attempts(solvers: Sequence[str], matrix: Any, maybe_definite: bool) -> Iterator[tuple[str, Callable[[], Any]]]:
    for name in solvers:
        if name == "cudss":
            from ekmor_gpu._backends.cuda.cudss import CudssFactor

            for definite in (True, False) if maybe_definite else (False,):
                yield name, partial(CudssFactor, matrix, definite)
        elif name == "cusolver-qr" or maybe_definite:
            yield name, partial(CusolverFactor, matrix, name.removeprefix("cusolver-"))


class DeviceFactor:
    def __init__(self, host: Sparse, solvers: Sequence[str]) -> None:
        scaled, scale = equilibrate(host)
        maybe_definite = is_symmetric(scaled, 1e-15) and bool((scaled.diagonal() > 0).all())
        self._scale, failures = cupy.asarray(scale[:, None]), dict[str, str]()
        if solvers[0] == "cusolver-chol" and not maybe_definite:
            failures[solvers[0]] = "the matrix is not symmetric positive definite"
        for self.solver, factor in _attempts(solvers, upload(scaled), maybe_definite):
            if (failure := self._try(factor, scaled)) is None:
                given_up = ((name, why) for name, why in failures.items() if name != self.solver)
                self.notes = tuple(f"{name} gave way to {self.solver}, because {why}." for name, why in given_up)
                return
            failures[self.solver] = failure
        # Only the host can tell a singular matrix, which the caller works around, from failing solvers.
        SparseLU(host)
        reasons = "; ".join(f"{name}: {why}" for name, why in failures.items())
        raise EkmorError(f"no CUDA solver could factor a regular matrix ({reasons}). Use the cpu back end.")

    def _try(self, factor: Callable[[], Any], scaled: Sparse) -> str | None:
        def solve(right: Array) -> Array:
            return cupy.asnumpy(self._factor.solve(cupy.asarray(right[:, None], order="F")))[:, 0]

        try:
            self._factor = factor()
            if passes_probe(scaled, solve):
                return None
            reason = "its solution failed the residual check"
        except (SolverFailure, MemoryError) as error:
            reason = str(error) if isinstance(error, SolverFailure) else "it ran out of memory"
        if failed := vars(self).pop("_factor", None):
            failed.close()
        return reason

    def solve(self, panel: Any) -> Any:
        panel *= self._scale
        try:
            solution = self._factor.solve(panel)
        except SolverFailure as error:
            raise EkmorError(f"{self.solver} failed in a solve: {error}. Try another solver or back end.") from error
        solution *= self._scale
        return solution
