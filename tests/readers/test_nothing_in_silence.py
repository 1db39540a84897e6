"""What a reader does not know is named, and what simulators read differently is said."""

import numpy as np
import pytest
import scipy.io
from support import oracle
from support.command import FAULTS, ROOT, ekmor

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network

MORE = """.options reltol=1e-4
.model rm r rsh=10
.model cm c (cj=1m)
.model lm l ind=1n
.subckt cell p w=1
Rc p 0 {w}
.ends
X1 n0 cell w=2
Rm n1 0 rm l=10u w=1u
Cm n1 0 cm l=10u w=1u
Lm n1 x lm
Lk x y 1n
Kk Lm Lk 0.5
Vx y 0 dc 1 ac 1
Ix n2 0 pulse(0 1 0 1n 1n 1n 5n)
Gx n2 0 n1 0 1m
Ex e 0 n1 0 2
Re e n2 5
Fx n2 0 Vx 0.1
.tran 1n 10n
"""


@pytest.mark.parametrize("seed", range(120))
def test_an_unknown_parameter_option_or_command_is_named(load, seed):
    random = np.random.default_rng(seed)
    word = "zq" + "".join(random.choice(list("abcdefgh"), 4))
    elements, ports = random_network(seed, KINDS[seed % 5], 4)
    lines = (MORE + elements).splitlines()
    assert not load("\n".join(lines), ports).notes
    at = seed % 25
    if seed >= 100:
        lines.insert(random.integers(len(lines)), random.choice([f".{word} 1", f".option {word}", f".opt {word}=2"]))
    elif lines[at].startswith((".subckt", ".ends")):
        lines.insert(at + 1, f".{word}")
    else:
        lines[at] += f" {word}=3"
    try:
        said = " ".join(load("\n".join(lines), ports).notes)
    except ek.EkmorError as error:
        said = str(error)
    assert word in said


@pytest.mark.parametrize(
    ("lines", "dialect", "usual", "other"),
    [
        ("R1 a 0 {1+(2^3)}", "ltspice", 9, 1),
        ("R1 a 0 {10+(-2)**3}", "ngspice", 2, 18),
        ("R1 a 0 {10+pwr(-2,2)}", "hspice", 14, 6),
        ("R1 a 0 {pow(4,1.5)}", "hspice", 8, 4),
        ("R1 a 0 {nint(2.5)}", "xyce", 2, 3),
        ("R1 a 0 2x", "ngspice", 2e6, 2),
        ("R1 a 0 4k7", "ngspice", 4700, 4000),
        (".param r=1\n.subckt s p r=3\nR1 p 0 {r}\n.ends\nX1 a s", "hspice", 3, 1),
        (".model m r rsh=10 narrow=1u\nR1 a 0 m l=10u w=4u", "xyce", 50, 30),
        (".model m r r=7\nR1 a 0 m 3", "ngspice", 21, 3),
        (".model m r r=7\nR1 a 0 3 m", "xyce", 3, 21),
        (".temp 127\nR1 a 0 100 tc1=0.01", "hspice", 200, 202),
        (".options gshunt=1\nR1 a 0 1", "ngspice", 0.5, 1),
        ("L1 a b 1n\nR1 b 0 1\n.backanno", "ltspice", 1, 1.001),
    ],
)
def test_a_difference_is_noted_and_can_be_chosen(load, lines, dialect, usual, other):
    for chosen, ohms in ((None, usual), (dialect, other)):
        system = load(lines, ["a"], dialect=chosen)
        assert system.frequency_response(0) == pytest.approx(ohms) and "--dialect" in system.notes[0]


def test_the_command_remembers_the_dialect(tmp_path):
    path, rom = FAULTS / "log10.sp", tmp_path / "rom.npz"
    assert "for --dialect xyce" in ekmor("reduce", path, "-o", rom, "--dialect", "xyce").out
    assert ekmor("compare", path, rom).status == 0 and ek.load_model(rom).D.toarray() == pytest.approx(2)


def test_a_parameters_use_decides_between_atto_and_amperes(write):
    cell = ".subckt s p q=1\nI1 0 p {q}\nC1 p 0 {q}\nR1 p 0 1\n.ends\n"
    path = write(f"* t\n.param x=2a\n{cell}X1 a s q={{3*x}}")
    assert ek.operating_point(path)["a"] == 6 and ek.load(path).E.toarray() == pytest.approx(6e-18, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("C1 a 0 q={1p*x}", "nonlinear"),
        (".model m c vc1=0.1\nC1 a 0 1p m", "vc1"),
        ("R2 a 0 1 k", "blank"),
        ("R2 a 0 1 ac=2", "parameter ac"),
        ("B1 b 0 v=v(a)*v(a)", "constant gain"),
        ("B1 b 0 v=abs(v(a))", "constant gain"),
        ("G1 b 0 value={v(a)>1 ? 1 : 0}", "constant gain"),
        ("B1 b 0 v=time", "time"),
        ("E1 b 0 a 0 2 max=1", "constant gain"),
        ("E1 b 0 poly(1) a 0 0 1 1", "polynomial"),
    ],
)
def test_what_changes_the_answer_and_cannot_be_honoured_is_refused(load, line, message):
    with pytest.raises(ek.EkmorError, match=message):
        load(f"R1 a 0 1\n{line}", ["a"])


def test_a_control_block_that_alters_values_is_named(load):
    assert "alter" in load("R1 a 0 1\n.control\nalter R1 2\nop\n.endc", ["a"]).notes[0]


@pytest.mark.parametrize(
    ("after", "word"), [("*L_UNIT 1 HENRY", '*DEFINE u1 "cell"'), ("*CONN", "*ZONE 3"), ("*END", "7")]
)
def test_an_unknown_spef_section_is_named(write, after, word):
    text = (FAULTS / "intra_twice.spef").read_text().replace(after, f"{after}\n{word}")
    assert word.split()[0] in " ".join(ek.load(write(text, "chip.spef")).notes)


def test_a_matrix_that_is_not_read_is_named(tmp_path):
    arrays = {"A": -np.eye(2), "B": np.ones((2, 1)), "E": np.eye(2), "C": np.ones((1, 2)), "N": np.eye(2)}
    scipy.io.savemat(tmp_path / "all.mat", arrays)
    for name, array in arrays.items():
        scipy.io.mmwrite(tmp_path / f"x_{name}.mtx", array)
    assert "N." in ek.load(tmp_path / "all.mat").notes[0] and "x_N.mtx" in ek.load(tmp_path / "x_A.mtx").notes[0]
    scipy.io.savemat(tmp_path / "all.mat", arrays | {"Ts": 0.1})
    with pytest.raises(ek.EkmorError, match="discrete"):
        ek.load(tmp_path / "all.mat")


DSPF = """*|DSPF 1.3
*|DELIMITER :
*|FOO 1
.SUBCKT top in vss
*|GROUND_NET vss
*|NET in 6f
*|P (in I 0 0 0)
*|I (M1:g M1 g I 1f 1 0)
*|S (in:1 0 0)
R1 in in:1 10 $l=1
R2 in:1 M1:g 20
C1 in:1 vss 1f
Cc1 in:1 mid:1 5f
*|NET mid 7f
*|I (M1:d M1 d B 0 1 0)
*|I (R9:a R9 a B 0 1 0)
R3 M1:d mid:1 30
R4 mid:1 R9:a 40
C2 R9:a vss 2f
*|NET end 3f
*|I (R9:b R9 b B 0 1 0)
*|I (X2:a X2 a B 0 1 0)
*
* Instance Section
*
M1 M1:d M1:g vss vss nch w=1u l=1u
R9 R9:a R9:b 1k
X2 X2:a vss cell
.ENDS
"""
IN = "R1 p0 a 10\nR2 a p1 20\nC1 a 0 1f\n"
MID = "R3 p2 b 30\nR4 b p3 40\nC2 p3 0 2f\n"


@pytest.mark.parametrize(
    ("nets", "spice", "ports"),
    [
        (None, IN + MID + "Cc a b 5f\nCe p4 0 3f", {"in": 0, "M1:g": 1, "M1:d": 2, "R9:a": 3, "R9:b": 4}),
        (["mid"], MID + "Cc b 0 5f", {"M1:d": 2, "R9:a": 3}),
    ],
)
def test_dspf_nets(write, load, nets, spice, ports):
    system = ek.load(write(DSPF, "top.dspf"), nets=nets)
    expected = load(spice, [f"p{at}" for at in ports.values()], drive="voltage")
    assert system.input_names == tuple(ports) and oracle.error_of(system, expected) < 1e-12
    assert all(word in " ".join(system.notes) for word in ("*|FOO", "3 instances"))


def test_each_dspf_net_gets_a_model(write, tmp_path):
    assert ekmor("reduce", write(DSPF, "top.dspf"), "-o", tmp_path / "nets").status == 0
    assert sorted(path.stem for path in (tmp_path / "nets").glob("*.npz")) == ["end", "in", "mid"]


@pytest.mark.parametrize("name", ["grid.sp", "net.spef"])
def test_the_examples_need_no_note_on_their_syntax(name):
    assert not any("gnored" in note or "differ" in note for note in ek.load(ROOT / "examples" / name).notes)
