"""The default model is right with drivers and loads attached. The right values are ngspice's on the circuit."""

import lzma
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import skrf
from support import ngspice, oracle
from support.command import ekmor
from support.loaded import scattering

import ekmor_gpu as ek
from benchmarks.peec import write_peec
from benchmarks.random_circuits import random_circuit, random_loads

FAULTS = Path(__file__).parent / "faults"
TOL = 1e-2
either_drive = pytest.mark.parametrize("drive", ["current", "voltage"])


def model_of(name, drive, band=None, **options):
    model = ek.reduce(ek.load(FAULTS / name, drive=drive), band=band, **options)
    assert model.report.converged and model.report.passive and model.report.measure == "loaded"
    return model


def in_touchstone(model, folder, hz, **options):
    (path,) = ek.export(model, folder / f"rom.s{len(model.input_names)}p", hz=hz, **options)
    return skrf.Network(path)


def in_bench(model, folder, bench, analysis, vectors):
    ek.export(model, folder / "rom.sp")
    return ngspice.simulate(folder, f".include rom.sp\n{bench}", analysis, vectors)


@either_drive
@pytest.mark.parametrize(("name", "hz", "db"), [("notch.sp", 503.3e3, -40.09), ("crosstalk.sp", 997e6, -52.6)])
def test_a_notch_and_a_weak_coupling_stay(tmp_path, drive, name, hz, db):
    assert in_touchstone(model_of(name, drive), tmp_path, [hz]).s_db[0, 1, 0] == pytest.approx(db, abs=0.1)


@either_drive
def test_a_transformer_keeps_its_leakage(tmp_path, drive):
    bench = "X1 p s rom\nV1 p 0 dc 0 ac 1\nR1 s 0 1"
    _, gain = in_bench(model_of("transformer.sp", drive, (10, 1e6)), tmp_path, bench, "ac lin 1 300k 300k", ["v(s)"])
    assert abs(gain[0, 0]) == pytest.approx(0.2485, rel=TOL)


@either_drive
def test_a_supply_trace_droops(tmp_path, drive):
    bench = "X1 in out rom\nV1 in 0 1\nC1 out 0 100n\nI1 out 0 PULSE(0 0.5 100n 50n 50n 1u 5u)"
    _, volts = in_bench(model_of("trace.sp", drive, (1e3, 1e8)), tmp_path, bench, "tran 0.5n 1u", ["v(out)"])
    assert 1 - volts.min() == pytest.approx(0.1497, rel=TOL)


@either_drive
def test_leads_keep_their_inductance_and_a_coil_its_q(tmp_path, drive):
    Y = in_touchstone(model_of("leads.sp", drive, (1e6, 1e9)), tmp_path, [1e9]).y[0]
    assert (1 / Y[0, 0]).imag / (2e9 * np.pi) == pytest.approx(1.808e-9, rel=TOL)
    Z = in_touchstone(model_of("coil_q.sp", drive, (1e3, 1e7)), tmp_path, [464e3]).z[0, 0, 0]
    assert Z.imag / Z.real == pytest.approx(311, rel=TOL)


@either_drive
@pytest.mark.parametrize("options", [{}, {"order_per_port": 3, "mode": "block"}])
def test_a_floating_rail_keeps_its_series_resistance(tmp_path, drive, options):
    system = ek.load(FAULTS / "rail50.sp.xz", drive=drive)
    assert np.isfinite(system.frequency_response([13.0])).all()
    bench = f"X1 {' '.join(f'p{at}' for at in range(50))} rom\nV1 p0 0 1\nI1 p1 0 10m\nI2 p49 0 10m"
    _, volts = in_bench(ek.reduce(system, band=(1, 1e6), **options), tmp_path, bench, "op", ["v(p49)"])
    assert volts[0, 0] == pytest.approx(0.7347, abs=1e-6)


@either_drive
def test_a_net_behind_a_gigaohm_keeps_its_milliohms(tmp_path, load, drive):
    chain = "\n".join(f"R{at} n{at} n{at + 1} 1m\nC{at} n{at} 0 1f" for at in range(300))
    model = ek.reduce(load(f"{chain}\nRleak n150 0 10g", ["n0", "n300"], drive=drive))
    _, volts = in_bench(model, tmp_path, "X1 a b rom\nV1 a 0 1\nI1 b 0 1", "op", ["v(b)"])
    # The simulator rounds the 1e10 V that one ampere would make in the leak.
    assert model.order < 20 and volts[0, 0] == pytest.approx(0.7, abs=1e10 * 1e-15)
    assert -1 / in_touchstone(model, tmp_path, [0.0, 1.0]).y[0, 1, 0] == pytest.approx(0.3, rel=1e-8)


def test_package_pins_keep_their_s_and_q(tmp_path):
    system, hz = ek.load(write_peec(tmp_path / "pins.sp", "pins", 320)), np.geomspace(1e6, 1e9, 13)
    network = in_touchstone(ek.reduce(system, band=(1e6, 1e9)), tmp_path, hz)
    Y = np.linalg.inv(oracle.response(oracle.dense(system), hz))
    assert abs(network.s - skrf.network.y2s(Y)).max() < TOL / 2
    found, exact = (1 / each[:, 0, 0] for each in (network.y, Y))
    assert found.imag / found.real == pytest.approx(exact.imag / exact.real, rel=1.4 * TOL)
    assert (exact.imag / exact.real).max() > 300


def error_under_loads(folder, circuit, drive, seed, **options):
    """As a share of what the tolerance allows, under resistors and under resonant loads. Also gives the model."""
    (folder / "dut.sp").write_text(f"* test\n.subckt dut {' '.join(circuit.pins)}\n{circuit.elements}.ends\n")
    model = ek.reduce(ek.load(folder / "dut.sp", drive=drive), band=circuit.band, **options)
    assert model.report.converged and model.report.passive
    ek.export(model, folder / "rom.sp")
    worst = 0.0
    for loads in (random_loads(circuit, seed) * [1, 0, 0], random_loads(circuit, seed + 1)):
        exact, found = (scattering(folder, f".include {n}.sp", n, loads, circuit.band)[1] for n in ("dut", "rom"))
        worst = max(worst, np.linalg.norm(found - exact, 2, axis=(1, 2)).max())
    return worst / (TOL / 2), model


@either_drive
@pytest.mark.parametrize("seed", range(36))
def test_random_circuits_hold_under_random_loads_in_ngspice(tmp_path, seed, drive):
    assert error_under_loads(tmp_path, random_circuit(seed), drive, seed)[0] < 1


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 3])
def test_so_do_those_with_many_ports(tmp_path, kernels, seed):
    error, model = error_under_loads(tmp_path, random_circuit(seed + 2004, 2600, 48), "current", seed)
    assert error < 1 and "without a basis" in " ".join(model.report.notes)


@pytest.mark.parametrize("method", ["eks", "rational"])
def test_so_do_the_named_methods(tmp_path, method):
    assert error_under_loads(tmp_path, random_circuit(1, 300, 3), "current", 0, method=method)[0] < 1


@either_drive
@pytest.mark.parametrize("name", ["lc_filter", "no_export"])
def test_a_pin_behind_an_inductor_converges_and_exports(tmp_path, name, drive):
    ek.export(model_of(f"{name}.sp", drive), tmp_path / "rom.sp")
    library, loads = f".include rom.sp\n.include {FAULTS / name}.sp\n.options pivrel=0.9", [[50, 0, 0], [2, 0, 0]]
    exact, found = (scattering(tmp_path, library, each, loads, (1.0, 1e12))[1] for each in (name, "rom"))
    assert abs(found - exact).max() < TOL / 2


def test_a_small_circuit_is_its_own_model_if_nothing_smaller_holds(load):
    system = load(random_circuit(6).elements, ["n0", "n1"])
    model = ek.reduce(system, tol=1e-15)
    assert model.order == system.order and model.report.converged and "its own model" in " ".join(model.report.notes)
    assert oracle.error_of(model, system) < 1e-9


def test_the_error_between_the_samples_is_within_the_tolerance():
    system = ek.load(FAULTS / "over_tol.sp.xz")
    model = ek.reduce(system, band=(0, 5e9), tol=1e-4)
    hz = np.r_[943e6, np.geomspace(1e8, 5e9, 40)]
    found, exact = model.frequency_response(hz), system.frequency_response(hz)
    assert oracle.relative_error(found, exact) < 1e-4 and oracle.loaded_error(found, exact) < 1e-4


def test_a_few_inductors_need_no_dense_eigenvalues():
    with lzma.open(FAULTS / "slow_poles.sp.xz", "rt") as text:
        assert sum(line.startswith("L") for line in text) == 5
    assert "from the inductors' branches" in model_of("slow_poles.sp.xz", "current").report.error_method


def test_an_export_says_that_its_noise_is_not_the_circuits(tmp_path):
    (path,) = ek.export(model_of("noise.sp", "current"), tmp_path / "rom.sp")
    assert "does not give the circuit's thermal noise" in path.read_text()


def test_the_column_error_can_be_chosen_and_compare_shows_what_it_misses(tmp_path):
    rough, fine = tmp_path / "rough.npz", tmp_path / "fine.npz"
    made = ekmor("reduce", FAULTS / "notch.sp", "-o", rough, "--measure", "column", "--json").json()
    assert made["measure"] == "column" and "A load may bring out more" in made["promise"]
    assert "Under any passive load" in ekmor("reduce", FAULTS / "notch.sp", "-o", fine).out
    first, second = ekmor("compare", FAULTS / "notch.sp", rough, fine, "--json").json()["models"]
    assert first["relative_error"] < TOL and first["loaded_error"] > 100 and second["loaded_error"] < TOL
    for view in ("s", "rlq"):
        picture = tmp_path / f"{view}.svg"
        assert ekmor("compare", FAULTS / "notch.sp", rough, fine, "--plot", picture, "--view", view).status == 0
        assert picture.stat().st_size > 10_000


def test_compare_measures_the_loaded_error_as_it_is_defined(load):
    circuit = random_circuit(1, 60, 3)
    system, hz = load(circuit.elements, circuit.pins), np.geomspace(*circuit.band, 20)
    model = ek.reduce(system, order_per_port=2, band=circuit.band)
    expected = oracle.loaded_error(model.frequency_response(hz), oracle.response(oracle.dense(system), hz), q=3000)
    assert expected > 1e-6 and ek.compare(system, model, hz=hz).loaded_error == pytest.approx(expected, rel=1e-3)


def test_couplings_are_held_down_to_the_level_asked_for(load, tmp_path):
    ladder = "\n".join(f"R{at} n{at} n{at + 1} 5\nC{at} n{at} 0 1p" for at in range(200))
    system, hz = load(ladder, ["n0", "n200"]), np.geomspace(1e6, 1e9, 60)
    exact = skrf.network.z2s(oracle.response(oracle.dense(system), hz))[:, 1, 0]
    held = abs(exact) > 1e-5
    assert abs(exact[held]).min() < 1e-4
    for level, holds in ((None, False), (-100, True)):
        model = ek.reduce(system, band=(1e6, 1e9), couplings_db=level)
        found = in_touchstone(model, tmp_path, hz).s[:, 1, 0]
        assert (abs(found / exact - 1)[held].max() < 0.1) == holds
    assert model.report.coupling_floor_db == pytest.approx(-100)


def test_what_double_precision_cannot_check_is_not_called_converged():
    G, twins = sp.diags_array([-1.0, 2.25, -1.0], offsets=[-1, 0, 1], shape=(1200, 1200)), np.zeros((1200, 2))
    twins[0], twins[9, 1] = 1, 1e-6
    report = ek.reduce(ek.DescriptorSystem(1e-12 * sp.eye_array(1200), -G, twins)).report
    assert not report.converged and "double precision" in " ".join(report.notes)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"measure": "loaded", "mode": "per-port"}, "per-port mode"),
        ({"measure": "best"}, "measure"),
        ({"couplings_db": 20}, "negative number of dB"),
        ({"couplings_db": -60, "order_per_port": 2}, "leaves nothing"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ek.EkmorError, match=words):
        ek.reduce(ek.load(FAULTS / "notch.sp"), **options)
