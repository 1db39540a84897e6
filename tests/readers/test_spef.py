import lzma
import re

import numpy as np
import pytest
from support import ngspice
from support.command import ROOT
from support.oracle import relative_error

import ekmor_gpu as ek

HEADER = (
    '*SPEF "IEEE 1481-1998"\n*DELIMITER :\n*C_UNIT 10 FF\n'
    "*R_UNIT 1 KOHM\n*L_UNIT 1 UH\n*NAME_MAP\n*1 bus\\[0\\]\n*2 u1\n"
)
NETS = """*D_NET *1 1.0 // a comment
*CONN
*P in I
*I *2:A I *C 1.0 2.0
*CAP
1 *1:1 0.1:0.2:0.4
2 *1:2 other:1 0.5
3 *2:A 0.3
*RES
1 in *1:1 0.05:0.1:0.3
2 *1:2 *2:A 0.2
*INDUC
1 *1:1 *1:2 0.002
*END
/* between
   nets */
*D_NET other 0.9
*CONN
*P far I
*CAP
1 other:1 0.4
2 other:1 *1:2 0.5
*RES
1 far other:1 0.3
*END
"""
AS_SPICE = "C1 n1 0 {c}f\nC2 n2 {o} 5f\nC3 p1 0 3f\nR1 p0 n1 {r}\nR2 n2 p1 200\nL1 n1 n2 2n\n"


@pytest.mark.parametrize(
    ("options", "spice", "pins"),
    [
        ({}, AS_SPICE.format(c=2, r=100, o="o1") + "C4 o1 0 4f\nR3 p2 o1 300", ("in", "u1:A", "far")),
        ({"nets": ["bus[0]"], "corner": "max"}, AS_SPICE.format(c=4, r=300, o=0), ("in", "u1:A")),
    ],
)
@pytest.mark.parametrize("encoding", ["ascii", "utf-16"])
def test_units_names_corners_and_couplings(tmp_path, write, options, spice, pins, encoding):
    system = ek.load(write((HEADER + NETS).replace("\n", "\r\n").encode(encoding), "chip.spef"), **options)
    hz, expected = ngspice.port_matrix(tmp_path, spice, [f"p{at}" for at in range(len(pins))], "voltage")
    assert system.input_names == pins and relative_error(system.frequency_response(hz), expected) < 1e-6


@pytest.mark.parametrize(
    ("text", "nets", "message"),
    [
        (HEADER + NETS[:-8], None, "truncated"),
        (HEADER + NETS.replace("0.3\n*RES", "nan\n*RES"), None, "line 16"),
        (HEADER.replace("KOHM", "VOLT") + NETS, None, "R_UNIT"),
        (HEADER + NETS, ["othr"], "Did you mean other"),
    ],
)
def test_refusals(write, text, nets, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.load(write(text, "chip.spef"), nets=nets)


def first_moments(model):
    """Y(s) = G + s C + ..."""
    Y = model.frequency_response([1e3])[0]
    return Y.real, Y.imag / (2e3 * np.pi)


@pytest.mark.parametrize("options", [{}, {"tol": 0.5}, {"mode": "per-port"}, {"order_per_port": 3}])
def test_a_reduced_net_keeps_its_capacitance_resistances_and_elmore_delays(options):
    G, C = first_moments(ek.reduce(ek.load(ROOT / "examples/net.spef", nets=["clk"]), **options))
    from_driver, shared = np.linalg.inv(G[1:, 1:]), 40 * 45 + 120 * 39
    assert C.sum() == pytest.approx(46e-15, rel=1e-9, abs=0)
    assert np.allclose(from_driver, [[400, 160], [160, 600]], rtol=1e-9)
    elmore = 1e-15 * np.array([shared + 150 * 9 + 90 * 2, shared + 200 * 19 + 180 * 10 + 60 * 2])
    assert np.allclose(from_driver @ C[1:].sum(axis=1), elmore, rtol=1e-8, atol=0)


@pytest.mark.parametrize("name", ["tau15_c432.spef", "openroad_rcx_gcd.spef.xz"])
def test_real_nets_keep_their_stated_capacitance(data, name):
    path = data / "spef" / name
    text = (lzma.decompress(path.read_bytes()) if name.endswith("xz") else path.read_bytes()).decode()
    unit = {"FF": 1e-15, "PF": 1e-12}[re.search(r"\*C_UNIT 1 (\w+)", text)[1]]
    for net, stated, body in re.findall(r"\*D_NET (\S+) (\S+)(.*?)\*END", text, re.S)[::12]:
        # Each listed value was rounded as the total was.
        rounding = body.count("\n") * 5e-5 if name.startswith("tau") else 1e-5 * float(stated)
        _, C = first_moments(ek.reduce(ek.load(path, nets=[net])))
        assert abs(C.sum() / unit - float(stated)) <= rounding
