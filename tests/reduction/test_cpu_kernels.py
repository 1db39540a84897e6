"""The C++ kernels on every instruction set that this machine has, and the install without them."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import oracle
from support.command import ROOT, in_subprocess
from support.needs import need

import ekmor_gpu as ek
from benchmarks.circuits import random_network
from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._linalg.native import native


@pytest.mark.parametrize("isa", ["baseline", "avx2", "avx512"])
def test_each_instruction_set_solves_real_and_complex_panels(kernels, load, grid, monkeypatch, isa):
    if native.select_kernels(isa) is None:
        pytest.skip(f"this processor has no {isa}")
    monkeypatch.setenv("EKMOR_ISA", isa)
    hz = np.array([1e8, 1e10])
    # The random network has small pivots, and the grid none.
    systems = {"superlu": load(*random_network(5, "rlc", 300, 27)), "ldl": ek.load(grid(400, loads=27, inductive=True))}
    for solver, system in systems.items():
        assert oracle.relative_error(system.frequency_response(hz), oracle.response(oracle.dense(system), hz)) < 1e-10
        for mode in ("per-port", "block"):
            plain = ek.reduce(system, order_per_port=4, mode=mode, backend="scipy")
            fast = ek.reduce(system, order_per_port=4, mode=mode, backend="cpu", solver=solver)
            assert fast.report.solver == solver and oracle.error_of(fast, plain) < 1e-7


@pytest.mark.parametrize("isa", ["baseline", "avx2", "avx512"])
@pytest.mark.parametrize(("rows", "width"), [(23, 5), (9001, 16), (4099, 27)])
def test_narrow_joint_bases_are_orthonormal_and_project_as_numpy_does(kernels, monkeypatch, isa, rows, width):
    if native.select_kernels(isa) is None:
        pytest.skip(f"this processor has no {isa}")
    monkeypatch.setenv("EKMOR_ISA", isa)
    backend, random = CpuBackend(threads=3), np.random.default_rng(rows)
    given, stack = random.normal(size=(rows, 4 * width)), backend.stack(rows, width, True, 1)
    given[:, -1] = given[:, 0] - given[:, width]
    for panel in np.hsplit(given, 4):
        stack.append_orthonormal(backend.copy(panel))
    V, live = stack.vectors()[0], stack.live()[0]
    assert live.sum() == 4 * width - 1 and abs(V.T @ V - np.diag(live)).max() < 1e-13
    assert abs(V @ (V.T @ given) - given).max() < 1e-12
    M = sp.random_array((rows, rows), density=3 / rows, rng=random, format="csr")
    for matrix, symmetric, first in ((M, False, 0), (M + M.T, True, 0), (M + M.T, True, 1)):
        found = stack.project([backend.matrix(matrix), backend.matrix(2 * matrix)], stack, first, symmetric)
        expected = V.T @ (matrix @ V[:, first * width :])
        assert np.allclose(found, [[expected], [2 * expected]], rtol=0, atol=1e-13)


@pytest.mark.parametrize("share", [1.0, 1e-2, 1e-6, 1e-11, 0.0])
def test_lanes_stay_orthonormal_however_little_is_new(kernels, share):
    backend, (old, new) = CpuBackend(), np.random.default_rng(0).normal(size=(2, 1000, 11))
    stack = backend.stack(1000, 11, False, 2)
    for panel in (1e-9 * old, 1e7 * (old + share * new)):
        stack.append_orthonormal(backend.copy(panel))
    V = stack.vectors()
    assert abs(V.swapaxes(1, 2) @ V - np.diag([1, share > 0])).max() < 3e-11


def test_rows_that_must_be_exchanged(kernels):
    random = np.random.default_rng(1)
    A = sp.eye_array(200, format="csr")[random.permutation(200)] * 3 + sp.random_array(
        (200, 200), density=0.01, rng=random
    )
    system = ek.DescriptorSystem(1e-9 * sp.eye_array(200), A, random.normal(size=(200, 2)))
    model = ek.reduce(system, "mm", order_per_port=3, backend="cpu")
    assert np.allclose(oracle.moments(oracle.dense(model), 2)[0], oracle.moments(oracle.dense(system), 1)[0])


def test_without_the_kernels_a_run_works_and_says_that_it_is_slower(grid, tmp_path):
    blocked = "import sys; sys.modules['ekmor_gpu._native'] = None; from ekmor_gpu._cli.main import main; main()"
    path = grid(loads=3, inductive=True)
    run = in_subprocess(sys.executable, "-c", blocked, "reduce", path, "-o", tmp_path / "rom.npz")
    assert run.status == 0 and "slower SciPy path" in run.out
    assert oracle.error_of(ek.load_model(tmp_path / "rom.npz"), ek.load(path)) < 1e-2


def test_the_kernels_build_and_run_for_aarch64(tmp_path):
    need(shutil.which("aarch64-linux-gnu-g++") and shutil.which("qemu-aarch64"), "no cross compiler and emulator")
    folder = ROOT / "kernels/cpu"
    sources = [
        folder / f"{name}.cpp"
        for name in ("lanes", "dispatch", "triangle", "symbolic", "ldl", "minimum_fill", "dense", "netlist")
    ]
    flags = ["-std=c++17", "-O2", "-static", "-DEKMOR_ISA=baseline", f"-I{folder}", "-o", tmp_path / "check"]
    build = in_subprocess("aarch64-linux-gnu-g++", *flags, Path(__file__).with_name("lanes_check.cpp"), *sources)
    assert build.status == 0, build.err
    name, error = in_subprocess("qemu-aarch64", tmp_path / "check").out.split()
    assert name == "baseline" and float(error) < 1e-11


@pytest.mark.parametrize("method", ["eks", "aeks"])
@pytest.mark.parametrize("order", [3, 6, 14])
@pytest.mark.parametrize("inductive", [False, True])
def test_sparse_moments_at_infinity_give_the_model_of_dense_ones(kernels, grid, method, order, inductive):
    system = ek.load(grid(12000, loads=3, inductive=inductive))
    fast = ek.reduce(system, method, order_per_port=order, mode="per-port", backend="cpu")
    for port in range(3):
        # Alone, a port's block model has the same subspace, built in the method's own order.
        plain = ek.prepare(system, backend="scipy").reduce(method, order_per_port=order, ports=[port])
        found, expected = (model.frequency_response(np.geomspace(1e6, 1e12, 13)) for model in (fast, plain))
        assert np.allclose(found[:, port, port], expected[:, 0, 0], rtol=1e-8, atol=0)


def test_a_space_runs_out_within_its_sparse_vectors(kernels):
    """Two of 900 states are coupled to each other alone."""
    A = sp.block_diag([[[-2, 1], [1, -3]], sp.diags_array([1, -2.5, 1], offsets=[-1, 0, 1], shape=(898, 898))])
    system = ek.DescriptorSystem(1e-9 * sp.eye_array(900), A, np.eye(900)[:, [0, 500]])
    model = ek.reduce(system, "eks", order_per_port=6, mode="per-port", backend="cpu")
    found, exact = (each.frequency_response([1e6, 1e9])[:, 0, 0] for each in (model, system))
    assert model.order == 2 + 6 and np.allclose(found, exact, rtol=1e-12, atol=0)
