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
        (".tran 1n 9n\n.ic v(aa)=1\n.print tran v(a)", "Did you mean a"),
        (".tran 1f 9\n.print tran v(a)", "time steps"),
        ("I2 a 0 trnoise(1 1n)\n.tran 1n 9n\n.print tran v(a)", "TRNOISE"),
    ],
)
def test_refusals(write, lines, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.tran(write(f"* t\nR1 a 0 1\nI1 0 a 1\n{lines}\n"))


def random_source(random):
    """Of about one volt, for a run of 1.5 ns. Half the delays are negative."""
    low, high, delay = *random.uniform(-1, 1, 2).round(3), f"{random.uniform(-0.4, 0.4):.3f}n"
    return random.choice(
        [
            f"pulse({low} {high} {delay} 0.11n 0.07n 0.2n 0.6n)",
            f"sin({low} {high} 2.1g {delay} {random.choice([0, 8e8])} {random.choice([0, 35])})",
            f"exp({low} {high} {delay} 0.1n 0.7n 0.2n)",
            f"pwl(-0.1n {low} 0.3n {high} 0.9n 0)",
            f"sffm({low} {high} 3g 2.5 0.7g {random.choice(['', '20 50'])})",
            f"am({high} 0.5 0.6g 3g 0.103n)",
            f"dc {high}",
        ]
    )


@pytest.mark.parametrize("seed", range(45))
def test_random_decks_against_ngspice(tmp_path, write, seed):
    random, start = np.random.default_rng(seed), ["", ".ic", "uic"][seed % 3]
    # With a loop of inductors, ngspice finds no operating point that holds .ic, and drops it.
    kind = KINDS[seed % (4 if start == ".ic" else 5)]
    elements = random_network(seed, kind, 12 + 3 * seed)[0] + (
        f"V1 s 0 {random_source(random)}\nRs s n1 20\nCs s n2 0.1p ic=0.3\nRleak n0 0 1k\n"
        f"Vm n3 m 0.1\nL9001 m k 2n ic=2m\nRk k 0 70\nCk k 0 0.3p\n"
        f"I1 0 i {random_source(random)}\nRi i 0 1\nRj i n7 40\n"
    )
    elements += ".ic v(k)=0.4 v(n0)=-0.7\n" * bool(start)
    printed, flag = ["v(n0)", "v(n5,k)", "i(v1)", "i(vm)", "i(l9001)"], "uic" * (start == "uic")
    found = ek.tran(write(f"* t\n{elements}.tran 10p 1.5n {flag}\n.print tran {' '.join(printed)}\n"))
    options = ".options reltol=1e-6 method=gear"
    t, values = ngspice.simulate(tmp_path, elements + options, f"tran 0.02p 1.5n {flag}", printed)
    # At a corner, the current of a capacitor across a source jumps. Ours is that just before it.
    expected = np.column_stack([np.interp(found.t - 3e-15, t, column) for column in values.T])
    assert found.converged and found.names == tuple(printed)
    for alike in (np.s_[1:, :2], np.s_[1:, 2:]):
        assert abs(found.volts - expected)[alike].max() < 3e-3 * abs(expected[alike]).max()
    assert flag or np.allclose(found.volts[0], values[0], rtol=1e-5, atol=1e-8)


def test_a_current_charges_a_capacitor_from_rest(write):
    found = ek.tran(write("* t\nI1 0 a 2m\nC1 a 0 1u ic=1\n.tran 1m 3m uic\n.print tran v(a) i(I1) {2*v(a)-1}"))
    assert np.allclose(found.volts, [[1, 2e-3, 1], [3, 2e-3, 5], [5, 2e-3, 9], [7, 2e-3, 13]], rtol=1e-6)


def test_initial_conditions_inside_subcircuits(write):
    cell = ".subckt s p v=1\nR1 p q 1\nC1 q 0 1\n.ic v(q)={v}\n.ends\nX1 a s v=2\nR2 a 0 1\n"
    found = ek.tran(write(f"* t\n{cell}.tran 0.5 2\n.print tran v(a)"))
    assert np.allclose(found.volts[:, 0], np.exp(-found.t / 2), rtol=1e-6)


def test_xyce_holds_a_coils_current_in_the_operating_point(write):
    found = ek.tran(write("* t\nL1 a 0 1 ic=2\nR1 a 0 1\n.tran 0.5 2\n.print tran i(L1)"), dialect="xyce")
    assert np.allclose(found.volts[:, 0], 2 * np.exp(-found.t), rtol=1e-6)


def test_a_billion_periods_are_exact(write):
    found = ek.tran(write("* t\nV1 a 0 sin(0 1 1.0000001g)\nR1 a b 1k\nC1 b 0 1p\n.tran 1m 1\n.print tran v(b)"))
    omega = 2 * np.pi * 1.0000001e9
    expected = (np.exp(1j * omega * found.t) / (1 + 1e-9j * omega)).imag
    assert np.allclose(found.volts[1:, 0], expected[1:], atol=1e-5)


def test_a_sine_through_repeated_poles(write):
    stages = "".join(f"G{at} 0 n{at + 1} n{at} 0 1\nR{at} n{at + 1} 0 1\nC{at} n{at + 1} 0 1\n" for at in range(3))
    found = ek.tran(write(f"* t\nV1 n0 0 sin(0 1 {1 / (2 * np.pi)})\n{stages}.tran 0.25 8\n.print tran v(n3)"))
    t = found.t
    assert np.allclose(found.volts[:, 0], (np.exp(-t) * (1 + t) ** 2 - np.sin(t) - np.cos(t)) / 4, atol=1e-5)
