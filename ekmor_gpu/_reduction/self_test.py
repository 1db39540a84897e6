"""A small reduction with which a back end proves itself against SciPy on the user's machine."""

from functools import cache
from importlib.util import find_spec
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cpu import CpuBackend
from ekmor_gpu._backends.cuda.device import current_device, one_line
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference import ScipyBackend
from ekmor_gpu._choices import CPU_SOLVERS, CUDA_SOLVERS
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import native
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._reduction.arnoldi import Arnoldi
from ekmor_gpu._reduction.extraction import Extraction
from ekmor_gpu._reduction.pencil import Pencil
from ekmor_gpu._reduction.schedule import Schedule
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

_AGREEMENT = 1e-8
_NODES = 150


def _ladder(inductive: bool) -> Matrices:
    """Picofarads on two nodes in three, so that the model is singular and badly scaled, as real ones are."""
    index = np.arange(_NODES)
    conductance = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(_NODES, _NODES))
    E, A = sp.diags_array(1e-12 * (index % 3) * (1 + index % 5)), -conductance
    B = sp.eye_array(_NODES, format="csc")[:, [0, 70, 149]]
    if inductive:
        taps = sp.eye_array(_NODES, format="csc")[:, 4::30]
        E, A = sp.block_diag([E, 1e-10 * sp.eye_array(5)]), sp.block_array([[A, -taps], [taps.T, None]])
        B = sp.vstack([B, sp.csr_array((5, 3))])
    return Matrices(E, A, B, B.T, sp.csr_array((3, 3))).to_sparse()


def _responses(backend: Backend, matrices: Matrices) -> Array:
    pencil, hz, found = Pencil(lay_out(matrices), backend), np.geomspace(1e7, 1e12, 6), []
    for joint in (False, True):
        arnoldi = Arnoldi(pencil, Schedule((0.0,), (inf, 0.0), 0.0, 1, 2), np.arange(3), joint, 3)
        arnoldi.extend(3)
        extraction = Extraction(arnoldi)
        found += [extraction.block(group)[0].response(hz) for group in range(1 if joint else 3)]
    return np.concatenate(found, axis=2)


def _disagreement(backend: Backend, general: bool) -> str | None:
    for matrices in map(_ladder, (False, True) if general else (False,)):
        error = column_errors(_responses(backend, matrices), _responses(ScipyBackend(), matrices)).max()
        if not error <= _AGREEMENT:
            return f"a small reduction differs from SciPy's by {error:.1e}"
    return None


@cache
def cuda_failure(device: int, solver: str) -> str | None:
    """Why this solver cannot be used on the current device, if it cannot."""
    if solver == "cudss" and find_spec("nvmath") is None:
        return "nvmath-python is not installed"
    try:
        from ekmor_gpu._backends.cuda.backend import CudaBackend

        return _disagreement(CudaBackend([solver]), general=solver != "cusolver-chol")
    except Exception as error:
        # A broken CUDA install fails in ways of its own: missing libraries, compilers, or versions.
        return one_line(error)


def tested_cuda_backend(solver: str) -> tuple[Backend, list[str]]:
    """With the solver asked for first, and the others that pass their self-test behind it."""
    device = current_device()
    allowed = [name for name in CUDA_SOLVERS if name != "cudss" or not solver.startswith("cusolver")]
    failures = {name: why for name in allowed if (why := cuda_failure(device, name))}
    working = sorted((name for name in allowed if name not in failures), key=lambda name: name != solver)
    if solver in failures or not set(working) - {"cusolver-chol"}:
        reasons = "; ".join(f"{name}: {why}" for name, why in failures.items())
        raise EkmorError(f"the GPU failed its self-test ({reasons}). Run `ekmor doctor`, or use the cpu back end.")
    from ekmor_gpu._backends.cuda.backend import CudaBackend

    return CudaBackend(working), [f"The solver {name} was left out: {why}." for name, why in failures.items()]


def all_self_tests() -> list[dict[str, Any]]:
    def row(backend: str, solver: str, failure: str | None) -> dict[str, Any]:
        return {"backend": backend, "solver": solver, "passed": not failure, "message": failure or "passed"}

    try:
        device = current_device()
        rows = [row("cuda", solver, cuda_failure(device, solver)) for solver in CUDA_SOLVERS]
    except EkmorError as error:
        rows = [row("cuda", solver, f"not run: {error}") for solver in CUDA_SOLVERS]
    for solver in CPU_SOLVERS:
        failure = _disagreement(CpuBackend(solver=solver), True) if native else "the C++ kernels were not built"
        rows.append(row("cpu", solver, failure))
    return [*rows, row("scipy", "superlu", None) | {"message": "the reference"}]
