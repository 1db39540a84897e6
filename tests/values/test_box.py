"""One model holds for a whole box of values, judged by SuperLU on netlists in which the values were edited."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.command import ROOT, ekmor

import ekmor_gpu as ek
from benchmarks.random_circuits import random_circuit

GRID, BOX = ROOT / "examples/grid.sp", {"R*": (0.8, 1.2), "C*": (0.7, 1.3), "L*": (0.5, 1.5)}
BAND, HZ = (1e6, 1e11), np.geomspace(1e6, 1e11, 120)


def edited(text, factors):
    def edit(match):
        return f"{match[1]}{match[2]}{float(match[3]) * factors.get(match[1][0] + '*', 1)!r}"

    return re.sub(r"(?m)^([RLC]\w+)( \S+ \S+ )([-+.\de]+)$", edit, text)


def points_of(box, inner, seed=0):
    found = [
        *product(*box.values()),
        *np.random.default_rng(seed).uniform(*np.transpose([*box.values()]), (inner, len(box))),
    ]
    return [dict(zip(box, map(float, point), strict=True)) for point in found]


def assert_holds(model, system, hz=HZ, tol=1e-2):
    found, exact = model.frequency_response(hz), oracle.solved(system, hz)
    assert max(oracle.relative_error(found, exact), oracle.loaded_error(found, exact)) < tol
    E, A = model.E.toarray(), model.A.toarray()
    for matrix in (E, -A - A.T):
        assert np.linalg.eigvalsh(matrix).min() >= -1e-12 * max(abs(matrix).max(), abs(A).max() * (matrix is not E))


@pytest.mark.parametrize("seed", range(10))
def test_random_circuits(load, seed):
    circuit, drive = random_circuit(seed), "voltage" if seed % 6 == 2 or seed % 4 == 3 else "current"
    text, ports, hz = circuit.elements, circuit.pins, np.geomspace(*circuit.band, 300)
    box = {group: ends for group, ends in BOX.items() if re.search(f"(?m)^{group[0]}", text)}
    model = ek.reduce(load(text, ports, drive=drive), band=circuit.band, vary=box)
    assert model.report.converged and model.report.passive
    for point in points_of(box, 3, seed):
        assert_holds(model.at(point), load(edited(text, point), ports, drive=drive), hz)


def test_every_back_end_and_the_dc_outputs(grid, backend):
    system = ek.load(grid(400, loads=3, inductive=True))
    model, point = ek.reduce(system, band=BAND, vary=BOX, backend=backend), {"R*": 1.17, "C*": 0.8, "L*": 1.4}
    assert model.order < 60 and model.vary == BOX
    assert_holds(model.at(point), system.with_values(scale=point))
    volts = ek.operating_point(system._stamp_map.circuit.files[0], scale=point)
    drops = [1 - volts[name] for name in system.input_names]
    assert np.allclose(1 - model.at(point).dc_outputs, drops, rtol=1e-3, atol=0)


def test_groups_that_overlap_and_coupled_inductors(load):
    text = "R1 a m 1\nL1 m 0 1n\nL2 b n 2n\nR2 n 0 3\nK1 L1 L2 0.6\nC1 a 0 1p\nC2 b 0 2p"
    system, box = load(text, ["a", "b"]), {"L1": (0.5, 2), "K*": (0.5, 1.5), "?1": (0.9, 1.1)}
    model = ek.reduce(system, band=BAND, vary=box)
    by_hand = "R1 a m 1.05\nL1 m 0 1.575n\nL2 b n 2n\nR2 n 0 3\nK1 L1 L2 0.441\nC1 a 0 1.05p\nC2 b 0 2p"
    assert_holds(model.at({"l1": 1.5, "K*": 0.7, "?1": 1.05}), load(by_hand, ["a", "b"]))


def test_a_resistive_network(grid):
    path = grid(400, loads=3)
    path.write_text(re.sub(r"(?m)^C.*\n", "", path.read_text()))
    system = ek.load(path)
    model = ek.reduce(system, vary={"Rx*": (0.5, 2)}).at({"Rx*": 1.7})
    expected = oracle.solved(system.with_values(scale={"Rx*": 1.7}), [0])[0].real
    assert np.allclose(model.simulate([0, 1], np.ones((2, 3)))[1], expected.sum(axis=1), rtol=1e-2)


def test_a_point_outside_gets_a_warning_and_no_promise():
    model = ek.reduce(ek.load(GRID), vary={"C*": (0.7, 1.3)})
    with pytest.warns(ek.EkmorWarning, match=r"C\* = 2 lies outside"):
        report = model.at({"C*": 2}).report
    assert report.error is None and not report.promise and report.passive
    for call, message in (
        (lambda: model.at({"R*": 1}), r"does not vary R\*"),
        (lambda: model.at({"C*": 0}), "positive factor"),
        (lambda: model.at().at(), "one set of values"),
    ):
        with pytest.raises(ek.EkmorError, match=message):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"C*": (1.3, 0.7)}}, "the lower first"),
        ({"vary": {"C*": 1.3}}, "two positive factors"),
        ({"vary": {}}, "must be a dict"),
        ({"vary": {"Z*": (1, 2)}}, "no element matches"),
        ({"vary": {"I*": (1, 2)}}, "Only R, L, C and K"),
        ({"vary": {"C*": (1, 2)}, "order_per_port": 2}, "built to a tolerance"),
        ({"vary": {"C*": (1, 2)}, "sparse": True}, "sparse model takes only"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.reduce(ek.load(GRID), **options)


def test_a_box_that_leaves_passivity_is_refused(load):
    with pytest.raises(ek.EkmorError, match=r"not in passive form at the factors 1\.5"):
        ek.reduce(load("L1 a m 1n\nR1 m 0 1\nL2 b 0 1n\nR2 b 0 1\nK1 L1 L2 0.9", ["a"]), vary={"K1": (1, 1.5)})


def test_a_limit_on_the_order_is_a_shortfall(grid):
    report = ek.reduce(ek.load(grid(1500, loads=2)), vary={"C*": (0.1, 10)}, tol=1e-6, max_order_per_port=3).report
    assert report.converged is False and report.order <= 8 and "Narrow --vary" in " ".join(report.notes)


def test_the_commands_and_a_checkpoint(tmp_path):
    rom, point = tmp_path / "rom.npz", ("--scale", "C*=1.25", "--scale", "L*=0.6")
    reducing = "reduce", GRID, "--vary", "C*=0.7:1.3", "--vary", "L*=0.5:1.5", "--checkpoint", tmp_path / "kept"
    assert ekmor(*reducing, "-o", rom).status == 0 and "Resumed" in ekmor(*reducing, "-o", rom).out
    assert ekmor("compare", GRID, rom, *point, "--json").json()["loaded_error"] < 1e-2
    assert ekmor("export", rom, *point, "-o", tmp_path / "corner.sp").status == 0
    assert_holds(ek.reduce(ek.load(tmp_path / "corner.sp"), tol=1e-6), ek.load(GRID, scale={"C*": 1.25, "L*": 0.6}))
    assert "only an .npz" in ekmor(*reducing, "-o", tmp_path / "rom.sp").err


def test_the_saved_sample_opens(load):
    model = ek.load_model(Path(__file__).with_name("box_1.npz")).at({"R*": 1.5, "C*": 0.5})
    assert_holds(model, load("V1 v 0 1\nR1 v a 3\nR2 a 0 3\nC1 a 0 5p", ["a"]))
    assert model.dc_outputs == pytest.approx([0.5])
