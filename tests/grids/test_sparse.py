"""Sparse grid models against exact solves and against ngspice."""

import re
from itertools import product

import numpy as np
import pytest
from support import ngspice, oracle
from support.command import ekmor

import ekmor_gpu as ek


@pytest.mark.parametrize("inductive", [False, True])
def test_a_sparse_model_is_positive_elements_and_droops_as_its_grid(grid, tmp_path, inductive):
    text = grid(1500, loads=24, inductive=inductive).read_text()
    loads, network = "".join(re.findall(r"(?m)^I.*\n", text)), re.sub(r"(?m)^[I.].*\n", "", text)
    (tmp_path / "network.sp").write_text(network)
    pins = list(dict.fromkeys(re.findall(r"(?m)^I\S+ (\S+)", loads)))
    system = ek.load(tmp_path / "network.sp", pins)
    ek.reduce(system, sparse=True, tol=0.05, band=(0, 2e10)).save(tmp_path / "rom.npz")
    model, hz = ek.load_model(tmp_path / "rom.npz"), np.geomspace(1e3, 2e10, 23)
    report, found, exact = model.report, model.frequency_response(hz), system.frequency_response(hz)
    assert report.converged and report.passive and report.method == "sparse" and report.simulator_gain > 1
    assert oracle.relative_error(found, exact) < 1.1 * report.error
    assert oracle.loaded_error(found, exact, 3000) == pytest.approx(report.loaded_error, rel=0.2)
    all_loaded = abs((found - exact).sum(axis=2)).max(axis=1) / abs(exact.sum(axis=2)).max(axis=1)
    assert all_loaded.max() == pytest.approx(report.all_loaded_error, rel=0.3)
    lines = ek.export(model, tmp_path / "rom.sp")[0].read_text().splitlines()
    elements = [line.split() for line in lines if line[0] not in "*.+"]
    assert {words[0][0] for words in elements} == set("RCL"[: 2 + inductive])
    assert min(float(words[3]) for words in elements) > 0
    assert oracle.error_of(ek.load(tmp_path / "rom.sp"), model, hz) < 1e-9
    ek.export(model, tmp_path / "rom.sp", keep_dc=True)
    benches = network.partition("\n")[2], f".include rom.sp\nX1 {' '.join(pins)} rom\n"
    runs = [
        ngspice.simulate(tmp_path, bench + loads, "tran 20p 2n", [f"v({pin})" for pin in pins]) for bench in benches
    ]
    full, reduced = (np.array([np.interp(runs[0][0], t, column) for column in volts.T]) for t, volts in runs)
    assert abs(reduced - full).max() < 0.05 * np.ptp(full, axis=1).max()


def die_behind_a_package(seed, side=7):
    """Two meshes with decaps between them. The package makes both swing together far more than against each other."""
    random, lines = np.random.default_rng(seed), []
    for x, y in np.ndindex(side, side):
        for rail, (a, b) in product("ds", ((x + 1, y), (x, y + 1))):
            if max(a, b) < side:
                lines.append(f"R{len(lines)} {rail}{x}{y} {rail}{a}{b} {random.uniform(0.05, 0.5)}")
        lines.append(f"R{len(lines)} d{x}{y} m{x}{y} {random.uniform(1, 10)}")
        lines.append(f"C{len(lines)} m{x}{y} s{x}{y} {random.uniform(1, 50)}p")
    return "\n".join([*lines, "Rd d00 pd 0.2", "Ld pd 0 1n", "Rs s66 ps 0.2", "Ls ps 0 1n"])


@pytest.mark.parametrize("seed", range(3))
def test_the_tolerance_holds_from_rail_to_rail(load, seed):
    system = load(die_behind_a_package(seed), [rail + place for place in ("11", "15", "42", "55") for rail in "ds"])
    model, hz = ek.reduce(system, sparse=True, tol=0.03, band=(1e3, 1e11)), np.geomspace(1e3, 1e11, 50)
    exact, loads = oracle.solved(system, hz), np.kron(np.eye(4), [[1], [-1]])
    assert model.report.converged
    assert oracle.relative_error(loads.T @ model.frequency_response(hz) @ loads, loads.T @ exact @ loads) < 0.03


def test_a_tolerance_out_of_reach_is_said_with_the_error_reached(grid, tmp_path):
    run = ekmor("reduce", grid(600, loads=12), "--sparse", "--tol", 1e-7, "-o", tmp_path / "rom.sp")
    assert run.status == 1 and "elements a port got to" in run.err and (tmp_path / "rom.sp").exists()


@pytest.mark.parametrize(
    ("elements", "options", "words"),
    [
        ("L1 a x 1n\nL2 b y 1n\nR5 x 0 1\nR6 y 0 1\nK1 L1 L2 0.5", {}, "mutual inductances"),
        ("G1 a 0 b 0 0.1", {}, "controlled sources"),
        ("C5 a b -0.1p", {}, "negative"),
        ("", {"drive": "voltage"}, "driven by voltages"),
    ],
)
def test_what_such_a_network_cannot_be_is_refused_by_name(load, elements, options, words):
    system = load(f"R1 a b 1\nR2 b 0 2\nC1 a 0 1p\nC2 b 0 1p\n{elements}", ["a", "b"], **options)
    with pytest.raises(ek.EkmorError, match=words):
        ek.reduce(system, sparse=True)


def test_a_dense_model_that_gains_little_names_the_way_out(grid, kernels):
    many, few = (ek.reduce(ek.load(grid(3000, loads=ports))).report for ports in (150, 4))
    assert many.simulator_gain < 1 < 10 < few.simulator_gain
    assert "--sparse" in " ".join(many.notes) and "--sparse" not in " ".join(few.notes)
