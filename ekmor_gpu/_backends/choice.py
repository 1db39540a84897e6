"""Which back end does the work. A GPU is taken only after it has passed a self-test."""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np

from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._backends.cpu.small import DenseBackend
from ekmor_gpu._backends.cuda.device import current_device, device_count, double_rate, product_rate
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference.backend import ScipyBackend
from ekmor_gpu._backends.self_test import tested_cuda_backend
from ekmor_gpu._choices import BACKENDS, CPU_SOLVERS, SOLVERS
from ekmor_gpu._errors import EkmorError, require_choice
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.native import core_count, native
from ekmor_gpu._notes import RoutineNote
from ekmor_gpu._system.matrices import Matrices

# Seconds that the CPU must need for a GPU to be worth its start: importing CuPy and the self-test, or only the
# analysis and the uploads where CuPy is loaded already.
_COLD_START, _WARM_START = 3.0, 0.5
# A first run also compiles about 125 of CuPy's kernels.
_FIRST_COMPILE = 16.0
# Up to this share of the CPU's time stays with a host that has to find a dissection: see benchmarks/host_share.py.
_HOST_SHARE = 0.4
_CPU_PRODUCT_SIZE = 768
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


def cpu_seconds(size: int, ports: int, steps: int | None = None) -> float:
    """A rough time for a reduction on the CPU, with so many steps or else to a tolerance."""
    factoring, columns = (2e-5, 10 * ports) if steps is None else (3e-6, steps * ports)
    return size * (factoring + 7e-9 * columns / core_count())


def gpus_for(name: str, solver: str, seconds: float) -> int:
    """How many GPUs of this machine could share the work."""
    is_worth_it = name == solver == "auto" and seconds >= _COLD_START
    return device_count() if is_worth_it or asks_for_gpu(name, solver) else 0


def _why_not_the_gpu(seconds: float) -> str | None:
    """The GPU must win back its start, if it does the CPU's work faster by the ratio of their measured rates."""
    start = _WARM_START if sys.modules.get("cupy") else _COLD_START + _FIRST_COMPILE * (not _has_compiled_kernels())
    if seconds < start:
        return RoutineNote("The CPU was used: the job is too small to gain from a GPU.")
    with guarded():
        gain = double_rate(current_device()) / _host_rate()
    if start + seconds * (_HOST_SHARE + 1 / gain) < seconds:
        return None
    return f"The CPU was used: in double precision this GPU is {gain:.2g} times as fast, too little for this job."


def _has_compiled_kernels() -> bool:
    """Importing CuPy makes the folder, so only what is in it counts."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser()
    return any(folder.glob("*.cubin"))


@cache
def _host_rate() -> float:
    return product_rate(np, _CPU_PRODUCT_SIZE)


def choose_backend(
    name: str, solver: str, matrices: Matrices, seconds: float, threads: int | None = None
) -> tuple[Backend, list[str]]:
    """The back end for work that takes the CPU so long, and notes on why it is not a faster one."""
    check_names(name, solver)
    if asks_for_gpu(name, solver):
        return tested_cuda_backend(solver)
    if name == "scipy":
        return ScipyBackend(), []
    notes: list[str] = []
    if name == "auto" and solver == "auto":
        try:
            if (why_not := _why_not_the_gpu(seconds)) is None:
                return tested_cuda_backend(solver)
            notes.append(why_not)
        except EkmorError as error:
            notes.append(f"The CPU was used: {error}")
    if not native:
        return ScipyBackend(), [*notes, _NO_KERNELS]
    if name == "auto" and solver != "ldl" and matrices.is_dense:
        return DenseBackend(), notes
    return CpuBackend(threads, "ldl" if solver == "auto" else solver), notes
