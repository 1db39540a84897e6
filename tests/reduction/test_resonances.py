"""No resonance of the original hides from error control."""

import numpy as np
import pytest
from support import oracle
from support.command import FAULTS, ekmor

import ekmor_gpu as ek
from benchmarks.circuits import random_network, resonant_network, rlc_line, stiff_structure
from ekmor_gpu._reduction.accuracy import resonances


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("nodes", [5, 50, 500, 5000])
def test_a_high_q_branch_on_any_network(load, nodes, seed):
    elements, ports, hz, q = resonant_network(100 * nodes + seed, nodes)
    system = load(elements, ports)
    model = ek.reduce(system, *[["auto"], ["auto"], ["eks"], ["rational"]][seed // 2])
    # The network loads the branch, which widens its peak and moves it by as much.
    offsets = np.geomspace(0.01, 300, 25) / q
    around = hz * np.exp(np.r_[-offsets, 0, offsets])
    assert model.report.converged and oracle.error_of(model, system, np.r_[around, oracle.HZ]) < 1e-2


@pytest.mark.parametrize("mode", ["block", "per-port"])
@pytest.mark.parametrize("method", ["auto", "mm", "eks", "aeks", "rational"])
def test_a_notch(method, mode):
    model = ek.reduce(ek.load(FAULTS / "missed_notch.sp"), method, mode=mode)
    assert model.report.converged and abs(model.frequency_response(10_273_407.4)) == pytest.approx(14.286, rel=1e-2)


def test_compare_looks_at_the_originals_resonances():
    system = ek.load(FAULTS / "missed_notch.sp")
    found = ek.compare(system, ek.reduce(system, "mm", order_per_port=1), band=(1e6, 1e8))
    assert found.relative_error > 2 and found.worst_hz == pytest.approx(10_273_407, rel=1e-4)


def test_a_crystal_exports_with_both_resonances(tmp_path):
    assert ekmor("reduce", FAULTS / "crystal.sp", "-o", tmp_path / "rom.sp").status == 0
    series = 1 / (2 * np.pi * np.sqrt(12e-3 * 20e-15))
    s = 2j * np.pi * np.array([1e3, series, series * np.sqrt(1 + 20e-15 / 4e-12), 1e11])
    expected = 1 / (s * 4e-12 + 1 / (15 + s * 12e-3 + 1 / (s * 20e-15)))
    found = ek.load(tmp_path / "rom.sp").frequency_response(s.imag / (2 * np.pi))
    assert np.allclose(found[:, 0, 0], expected, rtol=1e-4, atol=0)


def test_poles_fifteen_decades_apart_export(load, tmp_path):
    system = load("R1 a 0 1meg\nC1 a b 1\nR2 b 0 1\nL1 b c 1p\nC2 c 0 1f\nR3 c 0 1meg", ["a"])
    ek.export(ek.reduce(system, tol=1e-4, band=(1e-8, 1e13)), tmp_path / "rom.sp")
    hz = np.r_[np.geomspace(1e-8, 1e13, 43), 5.03292e12]
    assert oracle.error_of(ek.load(tmp_path / "rom.sp"), system, hz) < 1e-3


def test_resonances_that_cannot_all_be_found_are_admitted(load):
    report = ek.reduce(load(*rlc_line(1700, 0.002)), max_order_per_port=10).report
    assert "not all resonances" in report.error_method and any("ruled out" in note for note in report.notes)


@pytest.mark.slow
def test_a_hopeless_run_stops_early_and_says_what_to_change(load):
    model = ek.reduce(load(*rlc_line(1200, 0.002)))
    assert model.report.converged is False and model.order < 600
    assert any("resonances" in note and "--band below" in note for note in model.report.notes)


def test_an_unsymmetric_model_stays_stable_and_small():
    system = stiff_structure(60)
    model = ek.reduce(system, tol=1e-3)
    E, A, *_ = oracle.dense(model)
    assert model.order < 60 and np.linalg.eigvals(np.linalg.solve(E, A)).real.max() < 0
    assert oracle.error_of(model, system, np.geomspace(*system.band, 2000)) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_inductors_own_model_shows_every_resonance_of_a_damped_network(load, monkeypatch, seed):
    monkeypatch.setattr(resonances, "_from_branches", None)
    random = np.random.default_rng(seed)
    elements, ports = random_network(seed, "floating", 520, 2)
    elements += "".join(f"Cd{at} n{at} 0 20p\n" for at in range(0, 520, 13))
    for at, node in enumerate(random.choice(520, 5, replace=False)):
        elements += f"Lp{at} n{node} p{at} {random.uniform(1, 3)}u\nRp{at} p{at} 0 {random.uniform(8, 20)}\n"
    system = load(elements + "".join(f"Ce{at} n{at} 0 1f\n" for at in range(520)), ports)
    E, A, *_ = oracle.dense(system)
    inverses = np.linalg.eigvals(np.linalg.solve(A, E))
    poles = 1 / inverses[abs(inverses) > 1e-12]
    found = ek.prepare(system, backend="cpu")._driver.factored().resonances(0, system.band)
    ringing = poles[poles.imag > 2.2 * abs(poles.real)]
    assert found.how == resonances.EVERY_BRANCH and len(ringing)
    assert all(abs(found.poles - pole).min() < 0.1 * abs(pole.real) for pole in ringing)
