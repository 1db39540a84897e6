"""New values for files of nets and for `shrink`, judged by files that were written with those values."""

import numpy as np
import pytest
from support import ngspice, oracle
from support.command import ekmor

import ekmor_gpu as ek

HEADER = '*SPEF "IEEE 1481-1998"\n*DELIMITER :\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*L_UNIT 1 NH\n'


def spef(seed, r=1.0, c=1.0, henries=0.0):
    """Three coupled chains, and a net that has only a total."""
    random, lines = np.random.default_rng(seed), [HEADER]
    couplings = c * random.uniform(1, 3, 3)
    for net in range(3):
        nodes = [f"d{net}:o", *(f"n{net}:{at}" for at in range(1, 12)), f"s{net}:i"]
        farads, ohms = c * random.uniform(0.5, 4, 13), r * random.uniform(20, 200, 12)
        others = [(net + 1) % 3, (net - 1) % 3]
        between = [couplings[net], couplings[others[1]]]
        lines += [f"*D_NET n{net} {farads.sum() + sum(between)}", f"*CONN\n*I {nodes[0]} O\n*I {nodes[-1]} I", "*CAP"]
        lines += [f"{at + 1} {node} {farads[at]}" for at, node in enumerate(nodes)]
        lines += [f"{20 + at} n{net}:5 n{other}:5 {between[at]}" for at, other in enumerate(others)]
        lines += ["*RES", *(f"{at + 1} {nodes[at]} {nodes[at + 1]} {ohms[at]}" for at in range(bool(henries), 12))]
        lines += [f"*INDUC\n1 {nodes[0]} {nodes[1]} {henries}"] * bool(henries) + ["*END"]
    return "\n".join([*lines, f"*D_NET bare {7 * c}\n*CONN\n*I d:o O\n*I s:i I\n*RES\n1 d:o s:i {90 * r}\n*END\n"])


def dspf(r=1.0, c=1.0, w=2):
    return f"""*|DSPF 1.0
.param w={w}
.subckt top a b
*|NET a {5 * c}f
*|P (a I 0)
*|I (x:i x i I 0)
Ra1 a a:1 {100 * r}
Ra2 a:1 x:i {{50 * w}}
Ca1 a:1 0 {5 * c}f
*|NET b {8 * c}f
*|P (b I 0)
*|I (y:i y i I 0)
Rb1 b y:i 300
.ends
"""


@pytest.mark.parametrize("kind", ["spef", "inductive", "dspf"])
@pytest.mark.parametrize("output", ["nets.npz", "folder"])
def test_each_net_takes_new_values(write, tmp_path, kind, output):
    given, edited, flags = {
        "spef": (spef(1), spef(1, r=1.5, c=0.6), "--scale r*=1.5 --scale C=0.6"),
        "inductive": (spef(2, henries=1), spef(2, r=2, c=2, henries=6), "--scale *=2 --scale L=3"),
        "dspf": (dspf(), dspf(r=3, c=2, w=5), "--scale Ra1=3 --scale C*=2 --param w=5"),
    }[kind]
    path, edited, out = write(given, "given.txt"), write(edited, "edited.txt"), tmp_path / output
    assert ekmor("reduce", path, "--each-net", *flags.split(), "-o", out).status == 0
    models = {own.stem: ek.load_model(own) for own in out.glob("*.npz")} if out.is_dir() else ek.load_nets(out)
    assert len(models) == (2 if kind == "dspf" else 4)
    for name, model in models.items():
        assert oracle.error_of(model, ek.load(edited, nets=[name])) < 1e-2
    name = next(iter(models))
    models[name].save(tmp_path / "one.npz")
    assert oracle.error_of(models[name], ek.load(path, nets=[name])) > 0.1
    assert ekmor("compare", path, tmp_path / "one.npz", "--json").json()["relative_error"] < 1e-2


def test_so_do_delays_and_their_crosstalk(write):
    path, edited, scale = write(spef(3), "given.spef"), write(spef(3, r=2, c=0.5), "edited.spef"), {"R": 2, "C": 0.5}
    exact = ek.delays(edited, crosstalk=True)
    for found in (
        ek.delays(path, crosstalk=True, scale=scale),
        ek.delays(ek.reduce_nets(path, crosstalk=True, scale=scale), crosstalk=True),
    ):
        assert np.allclose([found.delay, found.late], [exact.delay, exact.late], rtol=1e-5, atol=0)


@pytest.mark.parametrize("henries", [0, 1])
def test_shrink_scales_spef(write, tmp_path, henries):
    path, edited = write(spef(4, henries=henries), "given.spef"), write(spef(4, 2, 0.5, 3 * henries), "edited.spef")
    ek.shrink(path, small := tmp_path / "small.spef", scale={"R": 2, "C": 0.5} | ({"L": 3} if henries else {}))
    found, exact = ek.load(small), ek.load(edited)
    hz = np.array([1e6, 1e8])
    assert np.allclose(found.frequency_response(hz), exact.frequency_response(hz), rtol=0.02, atol=1e-9)
    assert not any("differs" in note for note in found.notes)


SPICE = """* ladder
.param g=1 w = {{2 * g}}
+ cd={cd}
{ladder}
Rend n20 0 {rend}
Lend n20 tail {lend}
Cd tail 0 {{cd * w}}
"""


def test_shrink_writes_new_values_into_a_netlist(write, tmp_path):
    def deck(r, c, **values):
        ladder = "\n".join(f"Rw{at} n{at} n{at + 1} {10 * r}\nCw{at} n{at} 0 {c}f" for at in range(20))
        return SPICE.format(ladder=ladder, **values)

    small, flags = tmp_path / "small.sp", "--scale R*=2 --scale cw*=3 --scale Lend=5 --param CD={g*4p} --keep n0"
    assert ekmor("shrink", write(deck(1, 1, rend=500, lend="1n", cd="1p")), *flags.split(), "-o", small).status == 0
    assert small.read_text().count("\n") < 30
    (hz, found), (_, exact) = (
        ngspice.port_matrix(tmp_path, text, ["n0"])
        for text in (small.read_text(), deck(2, 3, rend=1000, lend="5n", cd="4p"))
    )
    assert np.allclose(found[hz < 2e9], exact[hz < 2e9], rtol=0.01)


def test_and_into_spectre(write, tmp_path):
    text = (
        "// cell\nparameters Cd={} \\\n  big = 2 * Cd // twice\nR1 (a b) resistor r={}\nR2"
        " (b 0) resistor r={} m=2\nC1 (b 0) capacitor c=big\n"
    )
    path, edited = write(text.format("1p", 10, 100), "given.scs"), write(text.format("3p", 20, 200), "edited.scs")
    ek.shrink(path, small := tmp_path / "small.scs", keep=["a"], params={"cd": "3p"}, scale={"R*": 2})
    assert np.allclose(*(ek.load(each, ["a"]).frequency_response([1e3, 1e9]) for each in (small, edited)))


@pytest.mark.parametrize(
    "text, flags, words",
    [
        (spef(0), "--scale R12=2", "no element matches R12"),
        (spef(0), "--scale L=2", "no element matches L"),
        (spef(0), "--scale C=0", "C would go to zero"),
        (spef(0), "--param w=1", "param"),
        (dspf(), "--scale Rx*=2", "no element matches Rx*"),
        (dspf(), "--param v=2", "has no .param v"),
    ],
    ids=lambda text: text[:14],
)
@pytest.mark.parametrize("command", ["reduce --each-net", "shrink", "delays"])
def test_a_value_that_applies_to_nothing_is_refused(write, tmp_path, command, text, flags, words):
    output = tmp_path / ("out.csv" if command == "delays" else "out.npz")
    run = ekmor(*command.split(), write(text, "given.txt"), *flags.split(), "-o", output)
    assert run.status == 2 and words in run.err and not output.exists()


def test_shrink_does_not_pass_over_what_it_cannot_scale(write, tmp_path):
    with pytest.raises(ek.EkmorError, match="line 8: Ra2 is not a plain"):
        ek.shrink(write(dspf()), tmp_path / "small.sp", scale={"R*": 2})
