"""Which back end does the work. A GPU is taken only after it has passed a self-test."""

from ekmor_gpu._backends.cpu import CpuBackend
from ekmor_gpu._backends.dense import DenseBackend
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference import ScipyBackend
from ekmor_gpu._choices import BACKENDS, CPU_SOLVERS, SOLVERS
from ekmor_gpu._errors import EkmorError, require_choice
from ekmor_gpu._linalg.native import native
from ekmor_gpu._reduction.self_test import tested_cuda_backend
from ekmor_gpu._system.matrices import Matrices

# Below this many unknowns, starting a GPU takes longer than the CPU's whole reduction.
GPU_SIZE = 5000
_NO_KERNELS = "The C++ kernels were not built, so this ran on the slower SciPy path. Reinstall with a C++ compiler."


def check_names(backend: str, solver: str) -> None:
    require_choice("backend", backend, BACKENDS)
    require_choice("solver", solver, SOLVERS)
    offered = {"cuda": solver not in CPU_SOLVERS, "cpu": solver in CPU_SOLVERS, "scipy": solver == "superlu"}
    if solver != "auto" and not offered.get(backend, True):
        raise EkmorError(
            f"the {backend} back end has no solver {solver}. Leave the solver out, or change the back end."
        )


def asks_for_gpu(backend: str, solver: str) -> bool:
    return backend == "cuda" or solver not in ("auto", *CPU_SOLVERS)


def choose_backend(name: str, solver: str, matrices: Matrices, threads: int | None = None) -> tuple[Backend, list[str]]:
    """The back end, and notes on why it is not a faster one."""
    check_names(name, solver)
    if asks_for_gpu(name, solver):
        return tested_cuda_backend(solver)
    if name == "scipy":
        return ScipyBackend(), []
    notes = []
    if name == "auto" and solver == "auto":
        try:
            if matrices.size >= GPU_SIZE:
                return tested_cuda_backend(solver)
            notes.append("The CPU was used: the system is too small to gain from a GPU.")
        except EkmorError as error:
            notes.append(f"The CPU was used: {error}")
    if not native:
        return ScipyBackend(), [*notes, _NO_KERNELS]
    if name == "auto" and solver != "ldl" and matrices.is_dense:
        return DenseBackend(), notes
    return CpuBackend(threads, "ldl" if solver == "auto" else solver), notes
