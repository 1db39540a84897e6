"""Each self-test fails when its feature is broken, and a reduction says what it has given up."""

import importlib

import numpy as np
import pytest
from support import oracle
from support.command import ekmor
from support.standin import cudss, solving

import ekmor_gpu as ek
from ekmor_gpu._choices import CPU_SOLVERS, CUDA_SOLVERS, CUDSS_FEATURES
from ekmor_gpu._linalg.packed import PackedLDL, PackedLU


def failed_self_tests():
    return {test["solver"] for test in ekmor("doctor", "--json").json()["self_tests"] if not test["passed"]}


@pytest.mark.parametrize("name", [*CUDA_SOLVERS, *CUDSS_FEATURES])
def test_a_broken_solver_or_feature_fails_its_own(untested, name):
    untested.faults[name] = "refused" if name == "cudss-amd" else lambda x: 1.001 * x
    # The order and the batches are tested after a plain solve.
    assert failed_self_tests() == ({name, "cudss-amd", "cudss-batch"} if name == "cudss" else {name})


@pytest.mark.parametrize(("name", "factor"), list(zip(CPU_SOLVERS, (PackedLDL, PackedLU), strict=True)))
def test_a_broken_cpu_solver_fails_its_own(untested, kernels, monkeypatch, name, factor):
    def spoilt(self, panel, begin, end, solve=factor.solve_lanes):
        solve(self, panel, begin, end)
        panel[::2, begin:end] *= 1.001

    monkeypatch.setattr(factor, "solve_lanes", spoilt)
    assert name in failed_self_tests()


def test_a_solver_that_works_only_with_a_matching_fails(untested, monkeypatch):
    monkeypatch.setattr(cudss, "with_static_pivots", lambda matrix: solving.factored(1.001 * matrix, False))
    assert "cudss" in failed_self_tests()


def test_rows_without_a_pivot_are_tested(untested, monkeypatch):
    exchanges = importlib.import_module("ekmor_gpu._backends.cuda.exchanges")
    monkeypatch.setattr(exchanges, "exchanged_rows", lambda joint, _: np.arange(joint.shape[0]))
    assert {"cudss", "cudss-batch"} <= failed_self_tests()


@pytest.mark.parametrize(("fault", "is_noted"), [("refused", True), ("no tree", False)])
def test_a_quick_order_that_is_refused_is_left_out_and_named(untested, grid, fault, is_noted):
    untested.faults["cudss-amd"], system = fault, ek.load(grid(300, loads=2))
    model = ek.reduce(system, backend="cuda")
    notes = " ".join(model.report.notes)
    assert ("cudss-amd was left out" in notes) == is_noted and "the CPU factored" not in notes
    assert oracle.error_of(model, system) < 1e-2


def test_the_report_says_when_the_host_had_to_factor(tested, grid):
    tested.faults["cudss"] = lambda x: -x
    report = ek.reduce(ek.load(grid(300, loads=2)), order_per_port=2, backend="cuda").report
    assert "the CPU factored that matrix too" in " ".join(report.notes)


@pytest.mark.parametrize("inductive", [False, True])
def test_voltage_ports_need_no_second_try_with_static_pivots(tested, grid, inductive):
    system = ek.load(grid(2700, loads=4, inductive=inductive), drive="voltage")
    model = ek.reduce(system, backend="cuda")
    assert not any("CPU" in note or "gave way" in note for note in model.report.notes)
    assert oracle.error_of(model, system, np.geomspace(1e5, 1e12, 8)) < 1e-2
