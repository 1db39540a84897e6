"""The real CUDA back end on the stand-in device: traffic, solvers, faults and memory."""

import gc
import sys

import numpy as np
import pytest
from support import oracle
from support.command import ekmor, in_subprocess
from support.standin.state import Stream

import ekmor_gpu as ek
from benchmarks.circuits import random_network


def agrees_with_scipy(system, **options):
    settings = {"order_per_port": 3, "mode": "per-port"}
    model = ek.reduce(system, **settings, **{"backend": "cuda"} | options)
    assert oracle.error_of(model, ek.reduce(system, **settings, backend="scipy")) < 1e-7
    return model.report


@pytest.mark.parametrize("mode", ["block", "per-port"])
@pytest.mark.parametrize("kind", ["rc", "singular"])
def test_transfers_and_factorizations_do_not_grow_with_the_order_or_the_ports(tested, load, kind, mode):
    counts = []
    for order, ports in ((2, 2), (7, 2), (2, 6)):
        system = load(*random_network(1, kind, 110, ports))
        tested.counts.clear()
        ek.reduce(system, order_per_port=order, mode=mode, backend="cuda")
        counts.append([tested.counts[name] for name in ("factor", "download", "upload")])
    assert min(counts[0]) > 0 and counts[0][:2] == counts[1][:2] == counts[2][:2]
    # A matrix is uploaded at its first use, so uploads are compared once every kind of step has been taken.
    tested.counts.clear()
    ek.reduce(load(*random_network(1, kind, 110, 2)), order_per_port=13, mode=mode, backend="cuda")
    assert tested.counts["upload"] == counts[1][2]


@pytest.mark.parametrize(
    ("solver", "kind", "used"),
    [
        ("auto", "rlc", "cudss"),
        ("cudss", "rc", "cudss"),
        ("cusolver", "rc", "cusolver-chol"),
        ("cusolver", "rlc", "cusolver-qr"),
        ("cusolver-qr", "rc", "cusolver-qr"),
        ("cusolver-chol", "rlc", "cusolver-qr"),
    ],
)
def test_each_solver(device, load, solver, kind, used):
    report = agrees_with_scipy(load(*random_network(2, kind, 110)), solver=solver)
    assert report.solver.split(", ")[0] == used
    assert solver != "cusolver-chol" or any("not symmetric positive definite" in note for note in report.notes)


@pytest.mark.parametrize("spoil", [lambda x: x * 1.0001, lambda x: x * np.nan])
def test_a_wrong_factorization_gives_way_to_the_next_solver(tested, load, spoil):
    tested.faults["cudss"] = spoil
    report = agrees_with_scipy(load(*random_network(2, "rc", 110)))
    assert report.solver == "cusolver-chol"
    assert any("cudss gave way" in note and "residual" in note for note in report.notes)


def test_factors_that_outgrow_the_device_stay_on_the_host(tested, load):
    tested.faults["cudss"] = "memory"
    assert agrees_with_scipy(load(*random_network(2, "rc", 110))).solver == "cudss"


def test_failing_solvers_are_not_mistaken_for_a_singular_matrix(tested, load):
    tested.faults = {"cudss": lambda x: -x, "cusolver-chol": "memory", "cusolver-qr": lambda x: -x}
    with pytest.raises(ek.EkmorError, match=r"no CUDA solver.*out of memory"):
        ek.reduce(load(*random_network(2, "rc", 110)), backend="cuda")


def test_a_singular_block_that_cudss_would_patch_is_found(device, load):
    report = agrees_with_scipy(load("L1 a b 1n\nR1 b c 1\nL2 c d 1n\nR2 d 0 1\nC1 a 0 1p", ["a"]))
    assert any("infinity" in note for note in report.notes)


def test_panels_shrink_when_memory_runs_out_and_all_is_released(tested, grid):
    system, before = ek.load(grid(1000, loads=12)), tested.used
    tested.capacity, tested.reported_free = before + 700_000, 2**33
    agrees_with_scipy(system)
    gc.collect()
    assert tested.counts["out of memory"] > 0 and tested.used == before and not tested.handles


def test_closing_releases_handles_without_the_garbage_collector(tested, load):
    gc.disable()
    try:
        with ek.prepare(load(*random_network(2, "singular", 110)), backend="cuda", solver="cusolver") as prepared:
            prepared.reduce(order_per_port=2)
            assert tested.handles
        assert not tested.handles
    finally:
        gc.enable()


@pytest.mark.parametrize("solver", ["cudss", "cusolver"])
def test_a_pipeline_with_device_inputs_results_and_streams(tested, load, solver):
    import cupy

    from ekmor_gpu._backends.cuda.panels import upload

    host = load(*random_network(3, "rc", 110))
    system = ek.DescriptorSystem(upload(host.E), upload(host.A), cupy.asarray(host.B.toarray()))
    prepared = ek.prepare(system, backend="cuda", solver=solver)
    for number in (7, 8):
        tested.thread.stream, tested.streams_used = Stream(number), set()
        projected = prepared.project(order_per_port=2)
        assert tested.streams_used == {number}
    assert all(isinstance(array, cupy.ndarray) for array in projected)
    V = projected.V.get()
    assert np.allclose(projected.A.get(), V.T @ host.A @ V)
    tested.thread.device = 1
    with pytest.raises(ek.EkmorError, match="prepared on GPU 0"):
        prepared.reduce(order_per_port=2)


def test_auto_leaves_a_device_that_fails_and_cuda_refuses_it(untested, eager, grid):
    untested.faults = dict.fromkeys(["cudss", "cusolver-chol", "cusolver-qr"], lambda x: x + 1e-3)
    system = ek.load(grid(300, loads=2))
    report = agrees_with_scipy(system, backend="auto")
    assert report.backend == "cpu" and any("self-test" in note for note in report.notes)
    with pytest.raises(ek.EkmorError, match="failed its self-test"):
        ek.reduce(system, backend="cuda")


def test_the_self_test_notices_a_wrong_product(untested, monkeypatch):
    spmm = sys.modules["cupyx.cusparse"].spmm
    monkeypatch.setattr("cupyx.cusparse.spmm", lambda a, b, c=None, beta=0: spmm(a, b, c, 1.001, beta))
    tests = [test for test in ekmor("doctor", "--json").json()["self_tests"] if test["backend"] == "cuda"]
    assert [test["solver"] for test in tests if test["passed"]] == ["nets", "cudss-schur"] and len(tests) == 7


def test_without_cupy_cuda_names_what_is_missing(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ek.EkmorError, match=r"needs CuPy.*\[cuda\]"):
        ek.reduce(load("R1 a 0 1", ["a"]), backend="cuda")


def test_importing_and_reducing_on_the_cpu_do_not_touch_cuda():
    code = "import sys, ekmor_gpu as e; e.reduce(e.DescriptorSystem(1, -1, 1), backend='cpu'); print(*sys.modules)"
    loaded = in_subprocess(sys.executable, "-c", code).out.split()
    assert "ekmor_gpu._reduction.factored" in loaded and not {
        "cupy",
        "nvmath",
        "cuda.bindings",
        "cuda.pathfinder",
    } & set(loaded)


def test_the_stand_in_is_strict(device):
    import cupy

    array = cupy.zeros(3)
    for misuse in (
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
        lambda: np.asarray(array),
        lambda: bool(array),
    ):
        with pytest.raises(TypeError):
            misuse()
