"""What comes through as written, in SPICE, DSPF and SPEF, and what is refused."""

import gzip
import re

import numpy as np
import pytest
from support import oracle
from support.command import FAULTS, ROOT, ekmor

import ekmor_gpu as ek
from ekmor_gpu._readers.spef.design import Spef
from ekmor_gpu._readers.spef.stream import open_spef

pytestmark = pytest.mark.usefixtures("kernels")


def wire(name, first, last, sections=6):
    nodes = [first, *(f"{name}{at}" for at in range(1, sections)), last]
    return "".join(
        f"R{name}{at} {nodes[at]} {nodes[at + 1]} 1\nC{name}{at} {nodes[at]} 0 0.01f\n" for at in range(sections)
    )


AS_WRITTEN = """Title, which is no comment
* a comment
.lib "/no/such/pdk.lib" tt
.param k=2
.global vdd
.model rp r rsh=10
.subckt top in out
+ vss
Rdev a1 d1 rp w=1u l=2u
Rk a2 d2 {k}
Rtc a3 d3 5 tc1=0.01
L1 a4 d4 1n
Bsrc d5 0 v=2*v(b2)
Xpdk b3 out pdk_cell k=3 $ not defined here
V1 d6 b4 0
.if (k>1)
Rif b5 0 7
.endif
"""
COMMANDS = """.ends top
X1 a b 0 top
.print tran v(x1.e1) i(x1.Re3)
.control
plot v(x1.e5)-v(a)
.endc
.end
"""


def test_only_parasitics_change(write, tmp_path):
    parasitics = wire("a", "in", "m") + wire("b", "m", "n") + wire("e", "n", "p", 9) + wire("f", "p", "out", 30)
    ek.shrink(write(AS_WRITTEN + parasitics + COMMANDS), tmp_path / "small.sp", keep=["f7", "x1.f9", "F2?"])
    text = (tmp_path / "small.sp").read_text()
    assert text.startswith(AS_WRITTEN) and text.endswith(COMMANDS) and "Re3 e3 e4 1\n" in text
    nodes = {node for line in text[len(AS_WRITTEN) : -len(COMMANDS)].splitlines() for node in line.split()[1:3]}
    kept = {"a1", "a2", "a3", "a4", "b2", "b3", "b4", "b5", "e1", "e3", "e4", "e5", "f7", "f9"}
    assert nodes == kept | {f"f{at}" for at in range(20, 30)} | {"in", "out", "0"}


def test_a_moved_terminal_leaves_the_rest_of_its_lines_alone(write, tmp_path):
    device = "M1 {} $ the drain\n* between\n+  g\ts b NCH W=1u\n+ L=1u $X=1 d9\n"
    path = write(f"* t\n.subckt c d g s b\n{device.format('d9')}{wire('w', 'd', 'd9')}.ends\n")
    ek.shrink(path, tmp_path / "o.sp", digital=True)
    assert device.format("d") in (tmp_path / "o.sp").read_text()


def test_includes_become_one_file_and_libraries_stay(write, tmp_path):
    write(f".subckt PM_a 1 2\n{wire('w', '1', '2')}.ends\n.end\n", "in/parts/nets.pex")
    write(".lib tt\n.model nch nmos\n.endl\n", "in/pdk.lib")
    lines = '.lib pdk.lib tt\n.include "parts/nets.pex"\n.subckt c a\nXa a b PM_a\nXd b 0 cell\n.ends\n'
    ek.shrink(write(f"* t\n{lines}", "in/top.sp"), tmp_path / "small.sp.gz")
    text = gzip.decompress((tmp_path / "small.sp.gz").read_bytes()).decode()
    assert re.fullmatch(r"\* t\n\.lib in/pdk\.lib tt\n+\.subckt c a\nR1 . . 6\n(C.*\n){2}Xd b 0 cell\n\.ends\n", text)


def test_zero_ohms_floating_nets_and_negative_capacitors(write, tmp_path):
    text = "* t\n.subckt c a b z\nR1 a m 0\nR2 m n 5\nR3 n b 5\nR4 m z 0\n"
    text += "C1 n 0 -1f\nC2 n f 2f\nR5 f g 1\nC3 g 0 2f\n.ends"
    path = write(text)
    report = ek.shrink(path, tmp_path / "small.sp")
    assert report.nodes[1] < report.nodes[0] == 7 and report.capacitors[1] <= 3
    before, after = (ek.load(each, drive="voltage") for each in (path, tmp_path / "small.sp"))
    assert oracle.error_of(after, before, [1e9, 1e10]) < 1e-3


DSPF = """*|DSPF 1.3
.SUBCKT top a y vss
*|GROUND_NET vss
*|NET a 0.06f
*|P (a I 0 0 0)
*|I (M1:g M1 g I 0 1 0)
*|I (U1:A U1 A I 0 1 0)
*|S (a:1 0 0)
*|S (a:2 0 0)
R1 a a:1 1
R2 a:1 a:2 1
R3 a:2 M1:g 1
R4 a:1 U1:A 7
C1 a:1 vss 1f
Cc a:2 y:1 2f
*|NET y 1f
*|P (y O 0 0 0)
*|I (M1:d M1 d B 0 1 0)
*|S (y:1 0 0)
R5 y y:1 900
R6 y:1 M1:d 900
C2 y:1 vss 1f
* Instance Section
M1 M1:d M1:g vss vss nch w=1u l=0.1u
R9 y vss 1k
.ENDS
"""


def test_dspf_keeps_its_sections_and_pins(write, tmp_path):
    path = write(DSPF, "top.dspf")
    ek.shrink(path, tmp_path / "small.dspf")
    text = (tmp_path / "small.dspf").read_text()
    _, first, second = text.partition("* Instance")[0].split("*|NET")
    assert "*|S" not in first and "*|I (a M1 g" in first and "U1:A" in first.split("\nR")[1] and "\nR" in second
    assert text.endswith("M1 M1:d a vss vss nch w=1u l=0.1u\nR9 y vss 1k\n.ENDS\n")
    ek.shrink(path, tmp_path / "small.dspf", keep_terminals=True)
    before, after = ek.load(path), ek.load(tmp_path / "small.dspf")
    assert before.input_names == after.input_names
    # Sharing out a node's capacitance changes an admittance by less than 2 pi f times the node's time constant.
    for hertz in (1e6, 1e8, 1e10):
        assert oracle.error_of(after, before, [hertz]) < 2 * np.pi * hertz * 450 * 3e-15


def elmore_and_total(spef, name):
    """From the net's first pin."""
    circuit = spef.circuit([name])
    G, farads = np.zeros((len(circuit.nodes),) * 2), np.zeros(len(circuit.nodes))
    for value, a, b, kind in circuit.elements[["value", "a", "b", "kind"]].tolist():
        if chr(kind) == "r":
            np.add.at(G, ([a, b, a, b], [a, b, b, a]), np.array([1, 1, -1, -1]) / max(value, 1e-6))
        elif not (a and b):
            farads[a + b] += value
    pins = [node for _, node in circuit.pins]
    free, delays = np.setdiff1d(np.arange(1, len(G)), pins[0]), np.zeros(len(G))
    delays[free] = np.linalg.solve(G[np.ix_(free, free)], farads[free])
    return [pin for pin, _ in circuit.pins], np.r_[delays[pins] * 1e12, farads.sum() * 1e15]


def assert_same_nets(path, small, corner=None):
    before, after = (Spef(*open_spef(str(each), corner)) for each in (path, small))
    assert before.nets == after.nets and before._scanner.header.text == after._scanner.header.text
    for name in before.nets:
        (pins, old), (same_pins, new) = elmore_and_total(before, name), elmore_and_total(after, name)
        assert pins == same_pins and np.allclose(new, old, rtol=1e-5, atol=1e-9), name
        assert before._sections[name][1].split()[:3] == after._sections[name][1].split()[:3]


@pytest.mark.parametrize(("name", "fewer"), [("tau15_wb_dma.spef.xz", 3), ("openroad_rcx_gcd.spef.xz", 1.3)])
def test_real_spef(data, tmp_path, name, fewer):
    report = ek.shrink(data / "spef" / name, tmp_path / "small.spef")
    assert report.nodes[0] >= fewer * report.nodes[1]
    assert report.nodes[1] - report.resistors[1] >= report.nodes[0] - report.resistors[0]
    assert_same_nets(data / "spef" / name, tmp_path / "small.spef")


def test_all_corners_of_spef(write, tmp_path):
    def triplet(match):
        value = float(match[2])
        return f"{match[1]}{0.5 * value}:{value}:{value + 0.1}"

    text = re.sub(r"(?m)^(\d+ .* )([\d.]+)$", triplet, (ROOT / "examples/net.spef").read_text())
    report = ek.shrink(path := write(text, "chip.spef"), tmp_path / "small.spef", tol=0.3)
    assert report.nodes[1] < report.nodes[0]
    for corner in ("min", "typ", "max"):
        assert_same_nets(path, tmp_path / "small.spef", corner)


@pytest.mark.parametrize("name", sorted(path.name for path in FAULTS.glob("*.spef")))
def test_odd_spef_reads_back_the_same(tmp_path, name):
    ek.shrink(FAULTS / name, tmp_path / "small.spef")
    before, after = ek.load(FAULTS / name), ek.load(tmp_path / "small.spef")
    assert before.input_names == after.input_names and oracle.error_of(after, before) < 1e-8


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("M1 a b c d nch", [], "nothing to shrink"),
        ("R1 a b 1\nR2 a", [], "line 3.*incomplete"),
        ("R1 a b 1,5", [], "line 2.*decimal"),
        ("R1 a b 1e-300", [], "too small"),
        ("R1 a b 1\n.include gone.sp", [], "line 3.*gone.sp"),
        ("R1 a b 1\n.include circuit.sp", [], "recursive"),
        (".subckt s a\nR1 a b 1", [], "line 2.*never closed"),
        ("R1 net b 1", ["--keep", "nett"], "no node nett.*Did you mean net"),
        ("R1 a b 1", ["--tol", 3], "between 0 and 1"),
    ],
)
def test_bad_input_writes_nothing(write, tmp_path, text, options, message):
    run = ekmor("shrink", write(f"* t\n{text}\n"), "-o", tmp_path / "small.sp", *options)
    assert run.status == 2 and re.search(message, run.err) and len(list(tmp_path.iterdir())) == 1


def test_no_input_is_ever_overwritten(write, tmp_path):
    part, top = write("R1 a b 1\nR2 b c 1\n", "part.sp"), write("* t\n.include part.sp\n")
    (tmp_path / "link.sp").symlink_to(top)
    for output in (top, part, tmp_path / "link.sp"):
        with pytest.raises(ek.EkmorError, match="also an input"):
            ek.shrink(top, output)


def test_reduce_points_to_shrink(tmp_path):
    assert "ekmor shrink" in ekmor("reduce", ROOT / "examples/inverters.sp", "-o", tmp_path / "rom.npz").err


@pytest.mark.parametrize("name", ["tau15_wb_dma.spef.xz", "openroad_rcx_gcd.spef.xz"])
def test_spef_in_small_pieces_is_as_in_one(data, tmp_path, monkeypatch, name):
    results = []
    for size in (2**30, 2**16):
        monkeypatch.setattr("ekmor_gpu._readers.spef.stream.PIECE_BYTES", size)
        report = ek.shrink(data / "spef" / name, tmp_path / "small.spef")
        results.append((report.nodes, report.resistors, report.capacitors, (tmp_path / "small.spef").read_text()))
    assert results[0] == results[1]


def test_spef_keeps_leaks_inductors_reduced_nets_and_the_places_of_nodes_that_stay(write, tmp_path):
    text = '*SPEF "IEEE 1481-1998" // mine\n*C_UNIT 1 FF\n*R_UNIT 1 OHM\n*L_UNIT 1 NH\n*GROUND_NETS vss\n'
    text += "*D_NET n 3\n*CONN\n*P a I\n*P b O\n*N n:1 *C 1 2\n*N n:2 *C 3 4\n*CAP\n1 a 1\n2 n:1 1\n3 n:2 1\n"
    text += "*RES\n1 a n:1 2\n2 n:1 n:2 3\n3 b vss 100\n4 b vss 100\n*INDUC\n1 n:2 b 1\n*END\n"
    reduced = "*R_NET r 1\n*DRIVER d\n*END\n"
    report = ek.shrink(path := write(text + reduced, "chip.spef"), small := tmp_path / "small.spef")
    found = small.read_text()
    assert "// mine" in found and found.endswith(reduced) and "1 reduced net" in report.notes[0]
    assert "n:1" not in found and "*N n:2 *C 3 4" in found
    assert oracle.error_of(ek.load(small, nets=["n"]), ek.load(path, nets=["n"]), [1e6, 1e9]) < 1e-3
    assert ek.shrink(write(text[: text.index("*D_NET")] + reduced, "only.spef"), small).nodes == (0, 0)
