"""The steps of a small reduction, with which a back end proves itself against SciPy on the user's machine."""

from collections.abc import Sequence
from functools import cache, partial
from importlib.util import find_spec
from itertools import takewhile
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._backends.cuda.device import current_device
from ekmor_gpu._backends.protocol import Backend
from ekmor_gpu._backends.reference.backend import ScipyBackend
from ekmor_gpu._choices import BATCHES, CPU_SOLVERS, CUDA_SOLVERS, CUDSS_FEATURES, QUICK_ORDER, SCHUR
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.device_errors import one_line
from ekmor_gpu._linalg.native import native
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

_AGREEMENT = 1e-8
_NODES, _STEPS = 150, 7


def _ladder(inductive: bool) -> Matrices:
    """Picofarads on two nodes in three, so that the model is singular and badly scaled, as real ones are.

    With inductors, the last port is driven by a voltage. Both kinds of branch have rows without a pivot.
    """
    index, nodes = np.arange(_NODES), sp.eye_array(_NODES, format="csc")
    conductance = sp.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(_NODES, _NODES))
    E, A, ports = sp.diags_array(1e-12 * (index % 3) * (1 + index % 5)), -conductance, [0, 70, _NODES - 1]
    if inductive:
        taps = sp.hstack([nodes[:, 4::30], -nodes[:, ports[-1:]]])
        E, A = sp.block_diag([E, sp.diags_array([1e-10] * 5 + [0.0])]), sp.block_array([[A, -taps], [taps.T, None]])
        ports[-1] = A.shape[0] - 1
    B = sp.eye_array(A.shape[0], format="csc")[:, ports]
    return Matrices(E, A, B, B.T, sp.csr_array((3, 3))).to_sparse()


def _responses(backend: Backend, matrices: Matrices, is_general: bool) -> Array:
    """Of projections on a Krylov subspace, in both modes, and the exact one."""
    m, hz, ports = lay_out(matrices, ordering=backend.ordering).matrices, np.geomspace(1e7, 1e12, 6), np.arange(3)
    shifts, (E, A) = backend.shifts(m.E, m.A), map(backend.matrix, (m.E, m.A))
    factors, found = [shifts.factor(point) for point in (1e11, 0.0)], []
    for joint in (False, True):
        basis, inputs = (backend.stack(m.size, 3, joint, 2) for _ in range(2))
        inputs.append(backend.panel(m.B))
        x = backend.panel(m.B)
        for step in range(_STEPS):
            x = backend.multiply(E, basis.append_orthonormal(factors[step % 2].solve(x)))
        (storage, static), (L,) = basis.project([E, A], basis), inputs.project([None], basis)
        for group in range(len(L)):
            block = Block(storage[group], static[group], L[group].T, L[group], 0 * L[group] @ L[group].T, ports, ports)
            found.append(to_host(sweeper(block, (hz[0], hz[-1]), _AGREEMENT / 100)(hz)).reshape(len(hz), -1))
    if is_general:
        transfer = shifts.transfer_function(m.B, m.L)
        found.append(np.array([to_host(transfer(2j * np.pi * frequency)).ravel() for frequency in hz.tolist()]))
    return np.concatenate(found, axis=1)[:, :, None]


def _disagreement(backend: Backend, is_general: bool) -> str | None:
    """A solver that is not general takes positive definite matrices only."""
    for matrices in map(_ladder, (False, True) if is_general else (False,)):
        found, expected = (_responses(each, matrices, is_general) for each in (backend, ScipyBackend()))
        if not (error := column_errors(found, expected).max()) <= _AGREEMENT:
            return f"a small reduction differs from SciPy's by {error:.1e}"
    return None


def _feature_disagreement(backend: Backend, feature: str) -> str | None:
    """The exact response by that one way, with no other to fall back on."""
    from ekmor_gpu._backends.cuda.panels import SparseColumns, upload

    m = lay_out(_ladder(feature != SCHUR), ordering=backend.ordering).matrices
    points = (2j * np.pi * np.geomspace(1e7, 1e12, 6)).tolist()
    shifts: Any = backend.shifts(m.E, m.A)
    if feature == BATCHES:
        # In a reduction, a batch takes over the order of an earlier factor.
        shifts.factor(1e11)
        found, is_sure = shifts.point_batches().responses(points, SparseColumns(m.B), upload(m.L.astype(complex)))
        if not is_sure.all():
            return "a batch failed the residual check"
    else:
        found = backend.xp.stack(list(map(shifts.port_complement(m.B).response, points)))
    expected = np.array(list(map(ScipyBackend().shifts(m.E, m.A).transfer_function(m.B, m.L), points)))
    error = column_errors(to_host(found), expected).max()
    return None if error <= _AGREEMENT else f"a response differs from SciPy's by {error:.1e}"


@cache
def cuda_failure(device: int, solver: str) -> str | None:
    """Why this solver, or this feature of cuDSS, cannot be used on the current device, if it cannot."""
    if solver.startswith("cudss") and find_spec("nvmath") is None:
        return "nvmath-python is not installed"
    try:
        from ekmor_gpu._backends.cuda.backend import CudaBackend

        is_feature = solver in CUDSS_FEATURES
        backend = CudaBackend(["cudss" if is_feature else solver], partial(_if_untested, device, solver), True)
        if is_feature and solver != QUICK_ORDER:
            return _feature_disagreement(backend, solver)
        return _disagreement(backend, is_general=solver != "cusolver-chol")
    except Exception as error:
        # A broken CUDA install fails in ways of its own: missing libraries, compilers, or versions.
        return one_line(error)


def _if_untested(device: int, under_test: str, name: str) -> str | None:
    """Batches run with the order that a reduction would give them. Nothing else rests on another test."""
    if (under_test, name) == (BATCHES, QUICK_ORDER):
        return cuda_failure(device, name)
    return "it is not under test" if name in CUDSS_FEATURES and name != under_test else None


def tested_cuda_backend(solver: str) -> tuple[Backend, list[str]]:
    """With the solver asked for first. The others stand behind it, and are tested only when they are needed."""
    failure = partial(cuda_failure, current_device())
    allowed = [name for name in CUDA_SOLVERS if name != "cudss" or not solver.startswith("cusolver")]
    allowed.sort(key=lambda name: name != solver)
    failures = {name: failure(name) for name in takewhile(failure, allowed)}
    working = allowed[len(failures) :]
    if solver in failures or not working or (failures and failure(working[-1])):
        reasons = "; ".join(f"{name}: {why}" for name in allowed if (why := failure(name)))
        raise EkmorError(f"the GPU failed its self-test ({reasons}). Run `ekmor doctor`, or use the cpu back end.")
    from ekmor_gpu._backends.cuda.backend import CudaBackend

    return CudaBackend(working, failure), [f"The solver {name} was left out: {why}." for name, why in failures.items()]


def all_self_tests() -> list[dict[str, Any]]:
    """A row for each solver of each back end."""
    rows = _cuda_rows(CUDA_SOLVERS)
    for solver in CPU_SOLVERS:
        failure = _disagreement(CpuBackend(solver=solver), True) if native else "the C++ kernels were not built"
        rows.append(_row("cpu", solver, failure))
    return [*rows, _row("scipy", "superlu", None) | {"message": "the reference"}]


def feature_self_tests() -> list[dict[str, Any]]:
    """A row for each of cuDSS's quicker ways. One that fails is only left out."""
    return _cuda_rows(CUDSS_FEATURES)


def _cuda_rows(names: Sequence[str]) -> list[dict[str, Any]]:
    try:
        device = current_device()
    except EkmorError as error:
        return [_row("cuda", name, f"not run: {error}") for name in names]
    return [_row("cuda", name, cuda_failure(device, name)) for name in names]


def _row(backend: str, solver: str, failure: str | None) -> dict[str, Any]:
    return {"backend": backend, "solver": solver, "passed": not failure, "message": failure or "passed"}
