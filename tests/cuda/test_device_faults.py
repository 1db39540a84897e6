"""Threads, memory and errors on the stand-in device."""

from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from support import oracle
from support.command import ekmor
from support.standin.state import Stream

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network


def threaded_cluster(workers, threads):
    """In this process, where the stand-in is."""
    where = {
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    return distributed.LocalCluster(n_workers=workers, threads_per_worker=threads, processes=False, **where)


@pytest.mark.parametrize("solver", ["cudss", "cusolver"])
def test_the_threads_of_a_worker_share_its_factors(tested, grid, solver):
    system = ek.load(grid(300, loads=96))
    with threaded_cluster(1, 4) as cluster, cluster.get_client() as client:
        model = ek.reduce(system, order_per_port=2, backend="cuda", solver=solver, scheduler=client)
    assert oracle.error_of(model, ek.reduce(system, order_per_port=2, backend="scipy")) < 1e-8


@pytest.mark.parametrize("solver", ["cudss", "cusolver"])
def test_threads_with_their_own_streams_reduce_at_once(tested, load, solver):
    systems = [load(*random_network(7, kind, 110)) for kind in KINDS]
    shared = ek.prepare(systems[0], backend="cuda", solver=solver)

    def reduced(number):
        tested.thread.stream = Stream(number + 1)
        own = ek.reduce(systems[number], tol=1e-3, band=(1e6, 1e10), backend="cuda", solver=solver)
        return own, shared.reduce(order_per_port=3, mode="per-port")

    with ThreadPoolExecutor(len(systems)) as pool, shared:
        found = list(pool.map(reduced, range(len(systems))))
    expected = ek.reduce(systems[0], order_per_port=3, mode="per-port", backend="scipy")
    for system, (own, of_shared) in zip(systems, found, strict=True):
        assert oracle.error_of(own, system, np.geomspace(1e6, 1e10, 40)) < 1e-3
        assert oracle.error_of(of_shared, expected) < 1e-7


def test_local_workers_take_the_gpus_in_turn(tested, grid, monkeypatch):
    counts = []
    monkeypatch.setattr(
        "ekmor_gpu._reduction.running.cluster._local_cluster",
        lambda _, name, workers: counts.append(workers) or threaded_cluster(workers, 1),
    )
    tested.devices_used.clear()
    ek.reduce(ek.load(grid(300, loads=96)), order_per_port=1, backend="cuda", scheduler="local")
    assert counts == [2] and tested.devices_used == {0, 1}


@pytest.mark.parametrize("is_known", [True, False])
def test_auto_gives_work_that_does_not_fit_to_the_cpu(tested, eager, grid, monkeypatch, is_known):
    system = ek.load(grid(3000, loads=30))
    assert ek.reduce(system, order_per_port=1).report.backend == "cuda"
    tested.capacity, tested.reported_free = tested.used + 3_000_000, None if is_known else 2**33
    monkeypatch.setattr("ekmor_gpu._reduction.running.budget._NOT_WORTH_ASKING", 0)
    report = ek.reduce(system, order_per_port=6).report
    assert report.backend == "cpu" and "The CPU was used: the work does not fit on the GPU." in report.notes
    with pytest.raises(ek.EkmorError, match=r"GPU|cuda back end"):
        ek.reduce(system, order_per_port=6, backend="cuda")


def test_the_hosts_memory_does_not_limit_a_basis_on_the_device(tested, grid, monkeypatch):
    system = ek.load(grid(3000, loads=30))
    monkeypatch.setattr("ekmor_gpu._reduction.running.budget._NOT_WORTH_ASKING", 0)
    monkeypatch.setattr("ekmor_gpu._reduction.running.budget.available_bytes", lambda: 1.2e7)
    assert ek.reduce(system, order_per_port=8, backend="cuda").order == 240
    with pytest.raises(ek.EkmorError, match="needs about"):
        ek.reduce(system, order_per_port=8, backend="scipy")


@pytest.mark.parametrize("joint", [True, False])
def test_a_growing_stack_is_never_held_twice(device, joint):
    import cupy

    from ekmor_gpu._backends.cuda.backend import CudaBackend

    stack, before = CudaBackend(["cudss"]).stack(1000, 4, joint, 2), device.used
    for _ in range(40):
        stack.append(cupy.ones((1000, 4), order="F"))
    assert device.peak - before < 1.55 * 40 * 32_000


def test_qr_gets_an_order_for_the_normal_equations(tested, grid):
    def fill(matrix):
        normal = abs(matrix).T @ abs(matrix) + 1e6 * sp.eye_array(matrix.shape[0])
        return splu(sp.csc_array(normal), "NATURAL", diag_pivot_thresh=0).L.nnz

    system = ek.load(grid(3000, loads=1, inductive=True))
    tested.factored.clear()
    ek.reduce(system, "mm", order_per_port=1, backend="cuda", solver="cusolver-qr")
    for_a = ek.prepare(system, backend="scipy")._driver.factored().layout(0).matrices.A
    assert fill(max(tested.factored, key=lambda matrix: matrix.nnz)) < 0.6 * fill(for_a)


def test_a_matrix_that_is_singular_by_its_values_is_factored_once(tested):
    from ekmor_gpu._backends.self_test import tested_cuda_backend
    from ekmor_gpu._linalg.lu import SingularMatrix

    floating = sp.csr_array([[-1.0, 1.0], [1.0, -1.0]])
    shifts = tested_cuda_backend("auto")[0].shifts(0 * floating, floating)
    tested.counts.clear()
    with pytest.raises(SingularMatrix):
        shifts.factor(0.0)
    assert tested.counts["factor"] == 1


@pytest.mark.parametrize("home", ["cupy_backends.cuda.libs.cusparse", "cupy.cuda.compiler"])
def test_a_librarys_error_is_one_line_and_status_2(tested, grid, tmp_path, monkeypatch, home):
    def fail(*arguments, **options):
        raise type("Failure", (RuntimeError,), {"__module__": home})("an illegal memory access")

    monkeypatch.setattr("cupyx.cusparse.spmm", fail)
    run = ekmor("reduce", grid(300, loads=2), "-o", tmp_path / "rom.npz", "--backend", "cuda")
    assert run.status == 2 and run.err.startswith("ekmor: error: the GPU failed: an illegal memory access")


@pytest.mark.parametrize("options", [{"order_per_port": 2}, {"method": "rational"}])
def test_a_solve_that_cannot_allocate_narrows_the_panel(tested, grid, options):
    system = ek.load(grid(300, loads=12))
    tested.faults["cudss"] = 4
    model, expected = (ek.reduce(system, mode="per-port", backend=name, **options) for name in ("cuda", "scipy"))
    assert tested.counts["out of memory"] and oracle.error_of(model, expected) < (2e-2 if model.report.tol else 1e-8)


def test_a_failed_dense_cholesky_is_noticed(tested, grid, monkeypatch):
    import cupy

    from ekmor_gpu._model.modes import symmetric_modes

    assert symmetric_modes(cupy.eye(2), cupy.asarray([[-1.0, 3.0], [3.0, -1.0]]), 1.0) is None
    real = cupy.linalg.cholesky
    monkeypatch.setattr("cupy.linalg.cholesky", lambda matrix: real(-matrix))
    with pytest.raises(ek.EkmorError, match="broke down"):
        ek.reduce(ek.load(grid(300, loads=2)), order_per_port=2, backend="cuda")


def test_auto_decides_by_the_work_and_the_devices_rate(tested, grid, monkeypatch):
    from ekmor_gpu._backends.choice import choose_backend, cpu_seconds

    system = ek.load(grid(6000, loads=2))
    assert ek.reduce(system, order_per_port=4).report.backend == "cpu"
    monkeypatch.setattr("ekmor_gpu._backends.choice._host_rate", lambda: 2e11)
    for rate, expected in ((1e13, "cuda"), (2.4e11, "cpu")):
        monkeypatch.setattr("ekmor_gpu._backends.choice.double_rate", lambda device, rate=rate: rate)
        backend, notes = choose_backend("auto", "auto", system._matrices, cpu_seconds(1_000_000, 500))
        assert backend.name == expected and ("1.2 times as fast" in " ".join(notes)) == (expected == "cpu")


def test_auto_finishes_on_the_cpu_after_any_error_of_the_device(tested, eager, grid, monkeypatch):
    def fail(*arguments, **options):
        raise type("Failure", (RuntimeError,), {"__module__": "cupy"})("an illegal memory access")

    system = ek.load(grid(300, loads=2))
    monkeypatch.setattr("cupyx.cusparse.spmm", fail)
    report = ek.reduce(system).report
    assert report.backend == "cpu" and report.converged and "an illegal memory access" in " ".join(report.notes)


def test_a_fall_back_is_tested_only_when_it_is_needed(untested, grid):
    system = ek.load(grid(300, loads=2))
    ek.reduce(system, order_per_port=2, backend="cuda")
    assert not untested.factored
    untested.faults["cudss"] = lambda x: -x
    assert "cusolver-chol" in ek.reduce(system, order_per_port=2, backend="cuda").report.solver
