"""cuDSS's quicker ways give the exact response, and the plain solves take over where they do not."""

import importlib

import numpy as np
import pytest
from support import oracle
from support.command import ekmor

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network
from ekmor_gpu._system.exact import responses


def shifts_of(system, failure=lambda name: None):
    from ekmor_gpu._backends.cuda.backend import CudaBackend

    return CudaBackend(["cudss"], failure).shifts(system.E, system.A)


@pytest.mark.parametrize("fault", [None, "all", "one"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_of_points_is_the_exact_response(tested, load, kind, fault):
    system, hz = load(*random_network(3, kind, 60)), np.geomspace(1e6, 1e11, 11)
    if fault:
        tested.faults["cudss-batch"] = lambda x: (
            x * (1 + (np.arange(x.shape[1]) < (x.shape[1] / 8) + 999 * (fault == "all")))
        )
    tested.counts.clear()
    found = responses(shifts_of(system).transfer_function(system.B, system.L), hz)
    assert (
        oracle.relative_error(np.array([each.get() for each in found]), oracle.response(oracle.dense(system), hz))
        < 1e-8
    )
    assert tested.counts["factor"] == 2 + {None: 0, "one": 2, "all": 11}[fault]


@pytest.mark.parametrize("fault", [None, "self-test", "not finite"])
def test_many_ports_of_an_rc_grid_take_the_schur_complement(tested, grid, monkeypatch, fault):
    factors = importlib.import_module("ekmor_gpu._backends.cuda.factors")
    monkeypatch.setattr(factors, "_COMPLEMENT_PORTS", 20)
    monkeypatch.setattr(factors, "BUSY_DEVICE_ROWS", 100)
    system, hz = ek.load(grid(400, loads=20)), np.array([1e7, 1e10, 1e12])
    shifts = shifts_of(system, lambda name: "wrong" if fault == "self-test" and name == "cudss-schur" else None)
    tested.faults["cudss-schur"] = (lambda complement: complement * np.nan) if fault else None
    tested.counts.clear()
    found = responses(shifts.transfer_function(system.B, system.L), hz)
    assert (
        oracle.relative_error(np.array([each.get() for each in found]), oracle.response(oracle.dense(system), hz))
        < 1e-9
    )
    assert tested.counts["complement"] == {None: 3, "self-test": 0, "not finite": 1}[fault]
    assert bool(tested.counts["column"]) == bool(fault)


@pytest.mark.parametrize("feature", ["cudss-batch", "cudss-schur"])
def test_a_feature_that_is_wrong_on_the_device_is_left_out(untested, grid, feature):
    untested.faults[feature] = lambda x: 1.001 * x
    failed = [test["solver"] for test in ekmor("doctor", "--json").json()["self_tests"] if not test["passed"]]
    system = ek.load(grid(300, loads=2))
    assert failed == [feature] and oracle.error_of(ek.reduce(system, backend="cuda"), system) < 1e-2


@pytest.mark.parametrize(("factor", "orders"), [(1, ["greedy"]), (10**6, ["greedy", "best"])])
def test_the_quick_order_stays_unless_it_fills_too_much(tested, grid, kernels, factor, orders):
    shifts = shifts_of(ek.load(grid(400, loads=2)))
    tested.faults["cudss-amd"], tested.analyses = lambda operations: factor * operations, []
    for s in (0.0, 1e9, 1e9j):
        shifts.factor(s)
    assert [kind for _, kind in tested.analyses if kind] == orders
