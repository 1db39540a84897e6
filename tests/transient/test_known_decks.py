"""Each deck in faults/ gives its right value. Those values are ngspice's, or closed forms."""

import csv
import lzma
import re
from pathlib import Path

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek

FAULTS = Path(__file__).parent / "faults"


@pytest.mark.parametrize(
    ("name", "seconds", "volts"),
    [
        ("amplifier", 5.2e-9, -16.73),
        ("buffer", 5.1e-9, 1 - 10 * (1 - np.exp(-0.1)) * np.exp(-4)),
        ("pulse_on_line", 6e-9, 0.5),
        ("fast_edge", 1e-3, 1 - np.exp(-1)),
    ],
)
def test_a_row(kernels, name, seconds, volts):
    found = ek.tran(FAULTS / f"{name}.sp")
    assert found.converged and np.interp(seconds, found.t, found.volts[:, 0]) == pytest.approx(volts, rel=4e-4)


@pytest.mark.parametrize("step", [None, 1e-11, 1e-8])
@pytest.mark.parametrize(
    ("name", "node", "droop"),
    [("coarse_step", "load", 0.2564), ("rise_hides_droop", "die", 0.1439), ("narrow_pulse", "a", 0.02496)],
)
def test_the_worst_droop_does_not_depend_on_the_rows(name, node, droop, step):
    run = ekmor("tran", FAULTS / f"{name}.sp", "--all-nodes", "--json", *(["--step", step] if step else []))
    worst = run.json()["worst_droops"][0]
    assert worst["node"] == node and worst["volts"] == pytest.approx(droop, rel=1e-3)
    assert ek.tran(FAULTS / f"{name}.sp", nodes=[node], step=step).droop == pytest.approx(droop, rel=1e-3)


def test_loads_that_all_switch_at_other_times(tmp_path):
    text = lzma.decompress((FAULTS / "skewed_loads.sp.xz").read_bytes()).decode()
    found = ek.tran_all_nodes(FAULTS / "skewed_loads.sp.xz")
    worst = found.droop_spots[0]
    elements = re.sub(r"(?m)^[.*].*\n", "", text)
    volts = ngspice.simulate(tmp_path, elements, "tran 2p 10n", [f"v({found.names[worst]})"])[1]
    assert found.changes[worst] == pytest.approx(volts.min() - volts[0, 0], rel=2e-3) and found.changes[worst] < -0.4


def test_the_static_drop_stands_beside_a_tiny_droop(tmp_path):
    run = ekmor("tran", FAULTS / "static_plus_tiny.sp", "--all-nodes", "-o", tmp_path / "all.csv")
    assert "n1_100_0 starts 0.1 V under its supply" in run.out
    rows = {row["node"]: row for row in csv.DictReader((tmp_path / "all.csv").read_text().splitlines())}
    assert float(rows["n1_100_0"]["lowest"]) == float(rows["n1_100_0"]["highest"]) == pytest.approx(0.9)


def test_currents_are_summarised_in_amperes_and_measurements_get_a_note():
    run = ekmor("tran", FAULTS / "measures.sp", "--nodes", "i(Lp),i(Rg)")
    assert "droop" not in run.out and "1 A in i(Rg)" in run.out and ".meas" in run.out


@pytest.mark.parametrize(
    ("name", "times", "volts"),
    [
        ("line_error", [1.5e-9, 1.7e-9], [0, 0.5]),
        ("long_line", np.add.outer([0, 1e-5, 2e-5], [1.1e-6, 1.11e-6, 5.11e-6, 5.12e-6]).ravel(), [0, 5, 5, 0] * 3),
    ],
)
def test_a_matched_line_is_a_delay(kernels, name, times, volts):
    found = ek.tran(FAULTS / f"{name}.sp")
    assert found.converged and abs(found.volts[:, 0] - np.interp(found.t, times, volts)).max() <= found.error


@pytest.mark.parametrize(("name", "pins"), [("weak_load", ["n27", "bias"]), ("many_waveforms", ["n27", "n63"])])
def test_kept_sources_act_at_the_pins_as_in_the_circuit(tmp_path, name, pins):
    ekmor("reduce", FAULTS / f"{name}.sp", "--ports", ",".join(pins), "--keep-sources", "-o", tmp_path / "rom.sp")
    own, vectors = re.sub(r"(?m)^[.*].*\n", "", (FAULTS / f"{name}.sp").read_text()), [f"v({pin})" for pin in pins]
    t, expected = ngspice.simulate(tmp_path, own, "tran 5p 10n", vectors)
    subcircuit = re.search(r"(?im)^\.subckt (\S+)", (tmp_path / "rom.sp").read_text())[1]
    at, found = ngspice.simulate(tmp_path, f".include rom.sp\nX1 {' '.join(pins)} {subcircuit}", "tran 5p 10n", vectors)
    for ours, theirs in zip(found.T, expected.T, strict=True):
        assert abs(np.interp(t, at, ours) - theirs).max() < 0.02 * np.ptp(theirs)
    assert (tmp_path / "rom.sp").stat().st_size < 200_000
