"""Spectre's syntax. The judges are closed forms, ngspice on the same circuit, and round trips."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ngspice

import ekmor_gpu as ek

HZ = np.array([1e3, 1e8, 1e10])
CELL = Path(__file__).parents[1] / "shrink/faults/cell.scs"


def test_a_coil():
    system = ek.load(Path(__file__).with_name("faults") / "linear.scs", drive="voltage")
    assert np.allclose(system.frequency_response(HZ)[:, 0, 0], 1 / (2 + 2j * np.pi * HZ * 3e-9))


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        ("r1 (a 0) resistor r=1M", 1e6),
        ("r1 (a 0) resistor r=1m", 1e-3),
        ("r1 (a A) resistor r=1\nR1 (A 0) resistor r=2", 3),
        ("load a gnd resistor r=1\nr2 gnd 0 resistor r=2", 3),
        ("global gnd\nr1 (a gnd) resistor r=1", 1),
        ("parameters x=2 X=3\nr1 (a 0) resistor \\\n r=x * X // ohms\n+ m=2", 3),
        ("r1 (a b\\<1\\>) resistor r=1\nsimulator lang=spice\nR2 b<1> 0 1M\n", 1.001),
        ("subckt part (p n)\nparameters r=1\nr1 (p n) resistor r=2*r\nends part\nI0 (a 0) part r=4", 8),
        ('include "part.sp"\nu1 (a 0) part', 2e6),
    ],
)
def test_names_numbers_and_statements(write, text, ohms):
    write(".subckt part p n\nR1 p n 2meg\n.ends\n", "part.sp")
    assert ek.load(write(f"// t\n{text}\n", "c.scs"), ["a"]).frequency_response([1.0]).item() == pytest.approx(ohms)


def test_every_linear_primitive_against_ngspice(write, tmp_path):
    spectre = """simulator lang=spectre
        r1 (a 0) resistor r=50
        p (a b) iprobe
        l1 (b 0) inductor l=2n r=1
        l2 (c 0) inductor l=3n
        k mutual_inductor coupling=0.5 ind1=l1 ind2=l2
        c1 (c d) capacitor c=1p
        e (e 0 c 0) vcvs gain=2
        r2 (e d) resistor r=1K
        g (d 0 a 0) vccs gm=1m
        f (d 0) cccs gain=0.1 probe=p
        h (h 0) ccvs rm=3 probe=p
        r3 (h d) resistor r=20
    """
    spice = "R1 a 0 50\nVp a b 0\nL1 b m 2n\nRl m 0 1\nL2 c 0 3n\nK1 L1 L2 0.5\nC1 c d 1p\nE1 e 0 c 0 2\nR2 e d 1k\n"
    hz, expected = ngspice.port_matrix(tmp_path, spice + "G1 d 0 a 0 1m\nF1 d 0 Vp 0.1\nH1 h 0 Vp 3\nR3 h d 20", "ad")
    assert np.allclose(ek.load(write(spectre), ["a", "d"]).frequency_response(hz), expected, rtol=1e-6, atol=1e-12)


def test_a_transient(write):
    text = "v (a 0) vsource type=pwl wave=[0 0 1p 1]\nr (a b) resistor r=1K\nc (b 0) capacitor c=1n\n"
    result = ek.tran(write(f"// t\n{text}t tran stop=3u\nsave b\n", "c.scs"))
    assert np.allclose(result.volts[:, 0], 1 - np.exp(-result.t / 1e-6), atol=2e-3)


@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_an_export_reads_back(grid, tmp_path, drive):
    model = ek.reduce(ek.load(grid(), port_count=3, drive=drive))
    ek.export(model, tmp_path / "rom.scs")
    assert "simulator lang=spectre" in (tmp_path / "rom.scs").read_text()
    found = ek.load(tmp_path / "rom.scs").frequency_response(HZ)
    assert np.allclose(found, model.frequency_response(HZ), rtol=1e-6, atol=1e-9 * abs(found).max())


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("* t\nr1 (a 0) resistor r=1\n", "c.sp", "simulator lang=spectre"),
        ("// t\nr1 (a 0) resistor r=1 coeffs=[1 2]\n", "c.scs", "line 2: coeffs"),
        ("// t\n\nM0 (a a 0 0) nch w=1u l=1u\n", "c.scs", "line 3.*transistor"),
    ],
)
def test_refusals(write, text, name, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.load(write(text, name), ["a"])


def test_shrink_writes_it_back(kernels, tmp_path):
    ek.shrink(CELL, tmp_path / "small.scs", keep_terminals=True)
    text = (tmp_path / "small.scs").read_text()
    assert sum(map(float, re.findall(r"resistor r=(.*)", text))) == 3
    assert sum(map(float, re.findall(r"capacitor c=(.*)", text))) == pytest.approx(3e-18, abs=0)
    assert "M0 ( y g\\@1 vss vss ) nch \\\n l=1e-07" in text


def test_shrink_takes_a_file_from_calibre(kernels, data, tmp_path):
    first = ek.shrink(data / "postlayout/spectre/curr_mirror_cicuit.sp", tmp_path / "small.sp")
    again = ek.shrink(tmp_path / "small.sp", tmp_path / "smaller.sp")
    assert first.resistors[1] < first.resistors[0] / 2 and first.devices[0] > 0
    assert (again.resistors[0], again.capacitors[0], again.devices) == (
        first.resistors[1],
        first.capacitors[1],
        first.devices,
    )
