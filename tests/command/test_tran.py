import csv
import lzma
import re

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

SOURCES = {
    "one pulse": "I1 0 n3 pulse(1m 5m 0.1n 50p 80p 0.2n 0.7n)",
    "many loads": (
        "I1 0 n3 pwl(0 1m 0.33n 4m 0.5n -2m)\nI2 n7 0 sin(1m 2m 2g 0.2n 1e9)\nI3 0 n9 exp(0 3m 0.1n 0.1n 0.8n 0.2n)\n"
        "I4 n12 n2 pulse(0 1m 0 0.1n 0.1n 0.1n 0.5n)\nI5 n14 0 dc 7 pulse(0 3m 0 0.1n 0.1n 0.1n 0.5n)\n"
        "V1 s 0 1.2\nRs s n1 20"
    ),
    "voltages": (
        "V1 s 0 pulse(0.2 1 0.1n 0.1n 0.1n 0.4n)\nRs s n1 20\nCs s n2 0.1p\n"
        "V2 n5 q sin(0 0.3 1g)\nRq q 0 50\nI1 n3 0 1m"
    ),
}


@pytest.mark.parametrize("sources", SOURCES)
@pytest.mark.parametrize("kind", KINDS)
def test_against_ngspice(tmp_path, write, kind, sources):
    elements = random_network(9, kind, 150)[0] + SOURCES[sources] + "\nRleak n0 0 1k"
    found = ek.tran(write(f"* t\n{elements}\n.tran 10p 1.5n\n.print tran v(n3) v(n20,n7)\n"))
    t, volts = ngspice.simulate(tmp_path, elements + "\n.options reltol=1e-6", "tran 0.1p 1.5n", ["v(n3)", "v(n20,n7)"])
    expected = np.column_stack([np.interp(found.t, t, column) for column in volts.T])
    assert found.names == ("v(n3)", "v(n20,n7)") and len(found.t) == 151 and found.converged
    assert abs(found.volts - expected).max() < 1e-3 * np.ptp(expected, axis=0).max()


def test_a_capacitive_divider_and_a_printed_supply(write):
    netlist = (
        "* t\nV1 a 0 pwl(0 0 1n 1)\nC1 a b 1p\nC2 b 0 3p\nV2 c 0 2.5\n.tran 0.25n 2n 0.5n\n.print tran v(b) v(c) v(a)\n"
    )
    found = ek.tran(write(netlist))
    ramp = np.minimum(found.t / 1e-9, 1)
    assert found.t[0] == 0.5e-9 and np.allclose(
        found.volts, np.column_stack([ramp / 4, 2.5 + 0 * ramp, ramp]), atol=1e-7
    )


def test_ibmpg1t_is_within_a_tenth_of_a_millivolt_of_ibms_waveforms(data, tmp_path):
    run = ekmor(
        "tran", data / "ibmpg/ibmpg1t.spice.xz", "-o", tmp_path / "v.csv", "--plot", tmp_path / "v.png", "--json"
    )
    header, *rows = csv.reader((tmp_path / "v.csv").read_text().splitlines())
    text = lzma.decompress((data / "ibmpg/ibmpg1t.output.xz").read_bytes()).decode()
    nodes, tables = zip(*re.findall(r"Node: (\S+)(.*?)END", text, re.S), strict=True)
    published = np.array([table.split() for table in tables], float)
    assert header == ["time", *(f"v({node})" for node in nodes)]
    assert np.allclose(np.array(rows, float)[:, 0], published[0, ::2], atol=1e-15)
    assert abs(np.array(rows, float)[:, 1:].T - published[:, 1::2]).max() < 1e-4
    assert run.json()["droop"] == pytest.approx((published[:, 1:2] - published[:, 1::2]).max(), abs=1e-4)
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (".print tran v(a)", r"\.tran"),
        (".tran 1n 9n", "--nodes"),
        (".tran 1n 9n\n.print tran v(aa)", "Did you mean a"),
        (".tran 1n 9n uic\n.print tran v(a)", "initial conditions"),
        (".tran 1f 9\n.print tran v(a)", "time steps"),
        ("I2 a 0 sffm(0 1 1k 5 1)\n.tran 1n 9n\n.print tran v(a)", "SFFM"),
    ],
)
def test_refusals(write, lines, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.tran(write(f"* t\nR1 a 0 1\nI1 0 a 1\n{lines}\n"))
