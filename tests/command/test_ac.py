"""`ekmor ac` against closed forms, ngspice and scikit-rf's reader."""

import numpy as np
import pytest
from support import ngspice
from support.command import ROOT, ekmor
from support.needs import needed_module

from benchmarks.circuits import KINDS, random_network


@pytest.mark.parametrize("ohms", [40.0, 1e3, 1e6])
def test_the_peak_of_a_tank_and_the_target(write, tmp_path, ohms):
    path = write(f"* tank\nR1 a 0 {ohms}\nL1 a 0 1n\nC1 a 0 1p\n")
    facts = ekmor("ac", path, "--ports", "a", "--target", 20, "--plot", tmp_path / "z.png", "--json").json()
    (peak,), (span,) = facts["peaks"], facts["above_target"]
    assert peak["ohms"] == pytest.approx(ohms, rel=1e-5) and peak["hz"] == pytest.approx(5.0329e9, rel=1e-3)
    susceptance = np.sqrt(20.0**-2 - ohms**-2)
    edges = [abs(np.roots([1e-12, susceptance, -1e9])).min(), abs(np.roots([1e-12, susceptance, -1e9])).max()]
    assert np.allclose(span, np.divide(edges, 2 * np.pi), rtol=5e-3) and (tmp_path / "z.png").stat().st_size


@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_against_ngspice(write, tmp_path, seed):
    text, ports = random_network(seed, KINDS[seed], 20, 2)
    text += "".join(f"\nRground{port} {port} 0 1k" for port in ports)
    hz, expected = ngspice.port_matrix(tmp_path, text, ports)
    common = write(f"* random\n{text}\n"), "--ports", ",".join(ports), "--band", hz[0], hz[-1], "--points", len(hz)
    for name in ("z.csv", "s.s2p"):
        assert ekmor("ac", *common, "--drive", ("current", "voltage")[seed % 2], "-o", tmp_path / name).status == 0
    table = np.loadtxt(tmp_path / "z.csv", delimiter=",", skiprows=1)
    for found in (
        table[:, 1:].copy().view(complex).reshape(-1, 2, 2),
        needed_module("skrf").Network(tmp_path / "s.s2p").z,
    ):
        assert (abs(found - expected).max(axis=(1, 2)) < 1e-3 * abs(expected).max(axis=(1, 2))).all()


def test_a_floating_net_has_s_but_no_z(write, tmp_path):
    common = write("* wire\nR1 a b 50\n"), "--ports", "a,b", "--drive", "voltage"
    assert ekmor("ac", *common, "-o", tmp_path / "wire.s2p").status == 0
    assert "no impedance matrix" in ekmor("ac", *common, "--plot", tmp_path / "z.png").err


@pytest.mark.parametrize("flags", [("-o", "x.sp"), ("-o", "x.s9p"), ("--target", "0"), ("--z0", "0", "-o", "x.csv")])
def test_refusals(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    assert ekmor("ac", ROOT / "examples/grid.sp", *flags).status == 2 and not list(tmp_path.iterdir())
