"""Every resistor's current, patterns, hot spots, and the stepper that needs no kernels."""

import re

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor
from support.decks import random_deck

import ekmor_gpu as ek


@pytest.mark.parametrize("small", [0, 1000])
def test_all_branches_against_ngspice(grid, tmp_path, monkeypatch, small):
    monkeypatch.setattr("ekmor_gpu._analysis.transient.engine.DENSE_MODEL_SIZE", small)
    network = re.sub(r"(?m)^\..*\n", "", grid(400, loads=5, inductive=True).read_text())
    (tmp_path / "run.sp").write_text(f"{network}.tran 0.5n 2n\n")
    found = ek.tran_all_branches(tmp_path / "run.sp")
    chosen = np.argsort(-found.rms)[:120:10]
    lines = {line.split()[0].lower(): line.split() for line in network.splitlines()}
    resistors = [lines[found.names[at].lower()] for at in chosen]
    t, volts = ngspice.simulate(
        tmp_path, network.partition("\n")[2], "tran 0.5p 2n", [f"v({a},{b})" for _, a, b, _ in resistors]
    )
    amperes = volts / [float(ohms) for *_, ohms in resistors]
    mean, square = (np.trapezoid(each, t, axis=0) / t[-1] for each in (amperes, amperes**2))
    peak = amperes[abs(amperes).argmax(axis=0), np.arange(len(chosen))]
    assert found.converged and any("was stepped" in note for note in found.notes) == bool(small)
    for ours, theirs in ((found.mean, mean), (found.rms, np.sqrt(square)), (found.peak, peak)):
        assert abs(ours[chosen] - theirs).max() < 2e-3 * abs(peak).max()


def test_a_static_grids_currents_and_the_csv(write, tmp_path):
    run = ekmor(
        "tran", write("* dc\nV1 s 0 1\nR1 a s 2\nR0 a b 0\nI1 b 0 0.1\n"), "--all-branches", "-o", tmp_path / "i.csv"
    )
    header, row = (line.split(",") for line in (tmp_path / "i.csv").read_text().splitlines())
    assert header == ["resistor", "mean", "rms", "peak", "peak_time"] and "1 resistor of zero ohms" in run.out
    assert row[0].lower() == "r1" and list(map(float, row[1:4])) == pytest.approx([-0.1, 0.1, -0.1])


def test_patterns(write):
    path = write("* t\nV1 a1 0 PWL(0 0 1n 3)\nRa a1 a2 1\nRb a2 b 1\nR3 b 0 1\n.tran 1n 1n\n")
    found = ek.tran(path, nodes=["A?", "i(r?)"])
    assert [name.lower() for name in found.names] == ["v(a1)", "v(a2)", "i(ra)", "i(rb)", "i(r3)"]
    assert np.allclose(found.highest, [3, 2, 1, 1, 1]) and found.is_current.tolist() == [False] * 2 + [True] * 3
    with pytest.raises(ek.EkmorError, match=r"no node matches c\*"):
        ek.tran(path, nodes=["c*"])


def test_hot_spots_are_distinct(write):
    rail = "".join(f"R{at} n{at} n{at + 1} 0.1\nRs{at} n{at} s 20\n" for at in range(200))
    loads = "".join(
        f"I{at} n{at} 0 PULSE(0 {size} 1n 1n 1n 1n)\n" for at, size in ((40, 0.02), (41, 0.02), (150, 0.01))
    )
    found = ek.tran_all_nodes(write(f"* t\nV1 s 0 1\n{rail}{loads}.tran 1n 5n\n"))
    assert [found.names[at] for at in found.droop_spots] == ["n40", "n150"]


@pytest.mark.parametrize("seed", range(4))
def test_the_plain_stepper_against_ngspice(write, tmp_path, monkeypatch, seed):
    monkeypatch.setattr("ekmor_gpu._analysis.transient.stepping.passes.native", None)
    deck = next(deck for deck in map(random_deck, range(50 * seed, 500)) if "TD=" not in deck.elements)
    found = ek.tran(write(deck.text()))
    options = ".options reltol=1e-7 minbreak=1e-19 method=gear"
    t, volts = ngspice.simulate(tmp_path, deck.elements + options, "tran 0.3p 10n", deck.printed)
    expected = np.column_stack([np.interp(found.t, t, own) for own in volts.T])
    assert found.converged and abs(found.volts - expected).max() < 3e-3 * np.ptp(volts, axis=0).max()


def test_a_ringing_too_long_to_follow_is_admitted(write, kernels):
    found = ek.tran(write("* t\nL1 a 0 1n\nC1 a 0 1p ic=1\n.tran 1m 10m uic\n.print tran v(a)\n"))
    assert not found.converged and found.error > 1 / 3


def test_merged_waveforms_keep_a_weak_load_and_a_fast_edge(write, tmp_path):
    rail = "V1 s 0 1\nRs s n0 0.1\n" + "".join(
        f"R{at} n{at} n{at + 1} 0.01\nC{at} n{at + 1} 0 1p\n" for at in range(300)
    )
    loads = "".join(f"I{at} n{at} 0 PULSE(0 2m {1 + at % 10}n 0.5n 0.5n {(1 + at // 10) / 2}n)\n" for at in range(300))
    weak = "Rb s bias 10k\nCb bias 0 0.01f\nIb bias 0 PULSE(0 10u 2.222n 1p 1p 5p)\n"
    model = ek.reduce(
        ek.load(write(f"* t\n{rail}{loads}{weak}.tran 0.1n 20n\n"), ports=["n300", "bias"], keep_sources=True)
    )
    assert (
        len(model.input_names) < 20 and any("merged" in note for note in model.report.notes) and model.report.converged
    )
    ek.export(model, tmp_path / "rom.sp")
    t, expected = ngspice.simulate(tmp_path, rail + loads + weak, "tran 5p 20n", ["v(n300)", "v(bias)"])
    at, found = ngspice.simulate(tmp_path, ".include rom.sp\nX1 n300 bias rom", "tran 5p 20n", ["v(n300)", "v(bias)"])
    assert abs(np.interp(t, at, found[:, 0]) - expected[:, 0]).max() < 0.02 * np.ptp(expected[:, 0])
    assert found[:, 1].min() == pytest.approx(0.9, abs=2e-3)
