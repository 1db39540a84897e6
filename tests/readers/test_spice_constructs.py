"""Each construct means what it means to ngspice."""

import numpy as np
import pytest
from support import ngspice
from support.oracle import relative_error

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

BASE = "R1 a b 10\nC1 b 0 1p\nR2 b 0 100\n"
CONSTRUCTS = {
    "suffixes": (
        "R1 a b 1.5kOhm\nR2 b 0 2MEGohm\nR3 a c 900M\nL1 c b 3uH\nC1 b 0 40F\nC2 a 0 2pF\nR4 a 0 1e7mil\nR5 b 0 .001G"
    ),
    "case and gnd": "r1 A B 10\nc1 b GND 1P\nR2 B gnd 100",
    "continuations": "R1 a\n+ b\n* between\n\n+ 10\nC1 b 0\n  + 1p\nR2 b 0 100",
    "comments": "R1 a b 10 ; one\nC1 b 0 1p $ two\n  * three\nR2 b 0 100 // four",
    "zero and negative": BASE + "C2 a 0 0\nL1 b c 0\nR3 c 0 50\nR4 a 0 -500\nC3 b 0 -0.2p",
    "multiplier": "R1 a b 10 m=4\nC1 b 0 1p m=3\nL1 b c 1n m=2\nR2 c 0 100",
    "parameters": (
        ".param w=2 r={w*5+sqrt(16)} c='1p/w**2'\n.param t={r>10 ? max(1,w) : 7}\nR1 a b {r}\nC1 b 0 {c}\nR2 b 0 {t*50}"
    ),
    "function": ".func par(x,y) {x*y/(x+y)}\nR1 a b {par(30,60)}\nR2 b 0 1k\nC1 b 0 1p",
    "nested subcircuits": (
        ".subckt leg p q r=5 c=1p\nR1 p m {r}\nR2 m q {2*r}\nC1 m 0 {c}\n.ends\n"
        ".subckt pair p q params: k=1\nX1 p m leg r={10*k}\nX2 m q leg c={k*2p}\n.ends pair\n"
        "Xa a b pair k=3\nXb b 0 pair"
    ),
    "subcircuit multiplier": ".subckt leg p q\nR1 p m 30\nL1 m q 1n\nC1 m 0 1p\n.ends\nX1 a b leg m=3\nR2 b 0 9",
    "global": ".global rail\n.subckt leg p\nR1 p rail 20\n.ends\nX1 a leg\nX2 b leg\nC1 rail 0 1p\nR1 rail 0 70",
    "coupling": "L1 a c 1n\nL2 d b 4n\nL3 e 0 2n\nK1 L1 L2 0.7\nK2 l3 l1 -0.3\nR1 c 0 5\nR2 d 0 9\nR3 e 0 3\nC1 a b 1p",
    "coupling in a subcircuit": (
        ".subckt t p q\nL1 p 0 1n\nL2 q 0 9n\nK1 L1 L2 .9\n.ends\nX1 c d t\nR1 a c 3\nR2 d b 4\nC1 b 0 1p"
    ),
    "E": BASE + "E1 c 0 b a 2.5\nR3 c b 30",
    "G": BASE + "G1 a b b 0 20m",
    "F": BASE + "Vs b c 0\nR3 c 0 30\nF1 a 0 Vs 0.4",
    "H": BASE + "Vs b c 0\nR3 c 0 30\nH1 d 0 Vs 12\nR4 d a 25",
    "sources are zeroed": BASE + "V1 c 0 1.8\nR3 c a 7\nV2 b d 0.3\nC2 d 0 2p\nI1 a b 5m",
    "temperature": ".temp 85\nR1 a b 10 tc1=0.004 tc2=1e-5\nC1 b 0 1p\nR2 b 0 100",
    "resistor models": (
        ".model m r rsh=10 dw=0.25u dlr=1u tc1r=1m\n.model e r tce=1 r=40\n.temp 60\n.options scale=1u\n"
        "R3 a 0 m l=10 w=2\nR4 b 0 e\nR5 a b 30 m tc2=1e-4\n" + BASE
    ),
    "capacitor models": (
        ".model p c cj=1m cjsw=1n narrow=1u short=2u del=0.5u\n.model o c di=4 thick=10n defw=30u\n.model f c cap=2p\n"
        "C2 a 0 p l=20u w=10u\nC3 a b o l=9u\nC4 b 0 f\n" + BASE
    ),
    "local models": (
        ".model m r r=900\n.subckt s p k=1\n.model m r r={70*k}\nR1 p 0 m\n.ends\nX1 a s k=2\nX2 b s\nR3 a b m\n" + BASE
    ),
    "shunts": ".options rshunt=1k cshunt=0.3p\n.subckt s p\nR1 p q 50\n.ends\nX1 a s\n" + BASE,
    "series loss": ".options rseries=3\nL1 a 0 1n\n" + BASE,
    "sibling parameters": ".param r=1\n.subckt s p r=70 q=1\nR1 p 0 {q}\n.ends\nX1 a s q={2*r}\nX2 b s q={r} r=9\n"
    + BASE,
    "linear expressions": BASE
    + "Vs b c 0\nR3 c 0 30\nB1 d 0 v=2*v(a)-(v(a,b)+9*i(Vs))/4+1\nR4 d b 25\nG1 a 0 cur={v(b)/90}",
    "polynomials": BASE + "E1 c 0 poly(2) a 0 b 0 0.5 2 -3\nR3 c b 30",
    "conditions": ".param fast=1\n.if (fast==1)\nR3 a 0 5\n.else\nR3 a 0 500\n.endif\n" + BASE,
    "include": '.include "parts/more.inc"\n' + BASE,
    "library": ".lib parts/corners.lib slow\nR3 a 0 {r}\n" + BASE,
}


@pytest.fixture
def check(tmp_path, load):
    def against_ngspice(elements, ports, drive="current"):
        hz, expected = ngspice.port_matrix(tmp_path, elements, ports, drive)
        assert relative_error(load(elements, ports, drive=drive).frequency_response(hz), expected) < 1e-6

    return against_ngspice


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_constructs(check, write, name):
    write(".include inner.inc\nR8 a 0 70\n", "parts/more.inc")
    write("C8 a 0 3p\n", "parts/inner.inc")
    write(".lib fast\n.param r=5\n.endl\n.lib slow\n.param r=80\n.endl slow\n", "parts/corners.lib")
    check(CONSTRUCTS[name], ["a", "b"])


def test_differential_ports(check):
    check(BASE + "R3 a c 20\nC2 c 0 1p", [("a", "c"), "b"])


@pytest.mark.parametrize("drive", ["current", "voltage"])
@pytest.mark.parametrize("seed", range(15))
def test_random_netlists(check, seed, drive):
    check(*random_network(seed, KINDS[seed % 5], 8 + 9 * seed), drive)


@pytest.mark.parametrize(
    "text",
    [
        "R1 a b 10\nC1 b 0 1u\nR2 b 0 100\n",
        "Resistor ladder test\nR1 a b 10\nC1 b 0 1u\nR2 b 0 100\n.END\nR9 a 0 1\n",
        "* LTspice\nR1 a b 10\nC1 b 0 1µ\nR2 b 0 0k1\n.backanno\n.end",
        "* HSPICE\n.option post\n.param r='2*5'\nR1 a b r=r\nC1 b 0 c=1u\nR2 b 0 'r*r' $ load\n",
        "* Xyce\n.GLOBAL_PARAM r=10\nR1 a b {r}\nC1 b 0 1u IC=0\nR2 b 0 100\n.PRINT AC V(a)\n",
        "*|DSPF 1.0\n.SUBCKT top a\n*|NET a 1uF\n*|S (a:1 0 0)\nR1 a a:1 10\nC1 a:1 0 1u\nR2 a:1 0 100\n.ENDS\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_dialects_and_encodings(write, text, encoding):
    hz, saved = np.array([1.0, 1e3, 1e6]), text.replace("\n", "\r\n").encode(encoding)
    system = ek.load(write(saved), ["a"])
    assert np.allclose(system.frequency_response(hz)[:, 0, 0], 10 + 1 / (0.01 + 2j * np.pi * hz * 1e-6), rtol=1e-12)
    assert text.startswith("R1") == any("first line" in note for note in system.notes)


@pytest.mark.parametrize("module", ["gzip", "bz2", "lzma"])
def test_compressed_files(write, module):
    packed = __import__(module).compress(f"* t\n{BASE}".encode())
    assert ek.load(write(packed), ["a"]).frequency_response([0])[0, 0, 0] == pytest.approx(110)
    with pytest.raises(ek.EkmorError, match="truncated"):
        ek.load(write(packed[:-9]), ["a"])


def test_choosing_ports(load, write):
    ladder = "R0 n0 0 1\n" + "".join(f"R{k} n{k - 1} n{k} 1\nI{k} n{k} 0 1m\n" for k in range(1, 10))
    assert load(ladder).input_names == tuple(f"n{k}" for k in range(1, 10))
    assert load(ladder, port_count=3).input_names == ("n1", "n5", "n9")
    listed = load(ladder, ports_file=write("n7\nN2\n", "ports.txt"))
    assert np.allclose(listed.frequency_response([0]), [[8, 3], [3, 3]])
    sourced = load("V1 a 0 1\nR1 a 0 4")
    assert sourced.drives == ("voltage",) and sourced.frequency_response([0]) == pytest.approx(0.25)


def test_one_subcircuit_of_a_library(load):
    library = ".subckt one p\nR1 p 0 1\n.ends\n.subckt two p q\nR1 p q 2\nR2 q 0 3\n.ends"
    assert np.allclose(load(library, subckt="TWO").frequency_response([0]), [[5, 3], [3, 3]])
    with pytest.raises(ek.EkmorError, match="--subckt"):
        load(library)


def test_node_capacitance_is_seeded(load):
    one, same, other = (load(BASE, ["a"], node_capacitance=(1e-9, 2e-9), seed=seed).E.diagonal() for seed in (1, 1, 2))
    assert (one == same).all() and (one != other).all() and (one >= 1e-9).all() and (one <= 2.001e-9).all()
