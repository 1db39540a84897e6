"""Exports of floating and shorted networks, at 0 Hz, with joined pins, and with a reference pin."""

import numpy as np
import pytest
import skrf
from support import ngspice, oracle
from support.command import FAULTS, ekmor

import ekmor_gpu as ek
from benchmarks.circuits import random_network

WIRE = np.array([[1, -1], [-1, 1]])


def table(path):
    """The frequencies and matrices of a two-port, as written."""
    rows = np.loadtxt(path, comments=["!", "#"])
    return rows[:, 0], (rows[:, 1::2] + 1j * rows[:, 2::2]).reshape(-1, 2, 2)


def test_a_floating_wire(tmp_path):
    for suffix in ("y2p", "s2p", "z2p"):
        assert ekmor("reduce", FAULTS / "touchstone_wire.sp", "-o", tmp_path / f"wire.{suffix}").status == 0
    (hz, Y), S = table(tmp_path / "wire.y2p"), skrf.Network(tmp_path / "wire.s2p")
    assert hz[0] == S.f[0] == 0 and table(tmp_path / "wire.z2p")[0][0] == 1
    assert np.allclose(Y[hz < 1e6], WIRE, atol=1e-9) and np.allclose(S.s[hz < 1e3, 1, 0], 100 / 101, atol=1e-9)


def test_a_shorted_network(load, tmp_path):
    model = ek.reduce(load("L1 m 0 1p\nR1 a m 2\nL2 a b 1p", ["a", "b"], drive="voltage"))
    ek.export(model, tmp_path / "rom.z2p")
    hz, Z = table(tmp_path / "rom.z2p")
    s = 2e-12j * np.pi * hz[:, None, None]
    assert hz[0] == 0 and np.allclose(Z, 2 + s * [[1, 1], [1, 2]], rtol=1e-8)


def test_a_band_may_start_at_zero(write, tmp_path):
    path = write("* t\n.subckt s a b\nC1 a m 1p\nC2 m b 1p\nR1 a 0 50\nR2 b 0 150\n.ends")
    assert ekmor("reduce", path, "-o", tmp_path / "rom.npz", "--band", 0, "1G").status == 0
    assert (
        ekmor("export", tmp_path / "rom.npz", "-o", tmp_path / "rom.s2p", "--band", 0, "1G", "--points", 5).status == 0
    )
    hz, S = table(tmp_path / "rom.s2p")
    assert len(hz) == 5 and hz[0] == 0 and np.allclose(S[0], np.diag([0, 0.5]), atol=1e-9)


def test_a_point_that_does_not_exist_is_left_out_aloud(tmp_path):
    with pytest.warns(ek.EkmorWarning, match="no Z matrix at 0 Hz"):
        ek.export(ek.reduce(ek.load(FAULTS / "touchstone_wire.sp")), tmp_path / "rom.z2p", hz=[0, 1, 2])


def test_joined_pins_are_all_kept(tmp_path):
    assert ekmor("reduce", FAULTS / "abutting_pins.spef", "-o", tmp_path / "rom.npz").status == 0
    assert ekmor("export", tmp_path / "rom.npz", "-o", tmp_path / "rom.sp").status == 0
    hz, found = ngspice.port_matrix(tmp_path, ".include rom.sp\nX1 d p q rom", ["d", "q"], "voltage")
    expected = WIRE / 40 + 2j * np.pi * hz[:, None, None] * np.diag([2e-15, 4e-15])
    assert oracle.relative_error(found, expected) < 1e-6
    assert oracle.relative_error(ek.load(tmp_path / "rom.sp").frequency_response(hz), expected) < 1e-6


@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_a_reference_pin(load, tmp_path, drive):
    model = ek.reduce(load(*random_network(3, "rlc", 20, 2), drive=drive))
    ek.export(model, tmp_path / "rom.sp", reference_pin=True)
    bench = ".include rom.sp\nX1 a b low rom\nRlow low 0 1k\nIlow 0 low ac 1m"
    hz, found = ngspice.port_matrix(tmp_path, bench, [("a", "low"), ("b", "low")], drive)
    assert oracle.relative_error(found, model.frequency_response(hz)) < 1e-5
