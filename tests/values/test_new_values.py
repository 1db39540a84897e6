"""New values give the system of a netlist in which they were edited."""

import pickle
import re

import numpy as np
import pytest
from support import ngspice, oracle
from support.command import FAULTS, ROOT, ekmor

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network
from ekmor_gpu._linalg import packed
from ekmor_gpu._system import layout

DECK = """.param cd=1n
.subckt cell a b
Rw a m {rw} m=2
Cw m 0 {cw}
Lw m b {lw}
.ends
X1 in mid cell
X2 mid out cell m=3
Rload[0] out 0 {rload} tc1=0.01 temp=50
Cd out 0 {{cd}}
La in p {la}
Lb q 0 4n
Rp p 0 9
Rq q out 7
K1 La Lb {k}
G1 mid 0 out 0 {gm}
V1 vdd 0 {vdd}
Rv vdd mid 30
I1 out 0 PULSE(0 {amps} 1n 1n 1n 3n)
.tran 0.1n 10n
.print tran v(out)"""
NOMINAL = {"rw": 10, "cw": 1e-12, "lw": 1e-9, "rload": 50, "la": 2e-9, "k": 0.5, "gm": 1e-3, "vdd": 1, "amps": 0.01}


def deck(**edits):
    return DECK.format(**NOMINAL | edits)


def assert_same(found, expected):
    for name in "EABLD":
        assert np.allclose(getattr(found, name).toarray(), getattr(expected, name).toarray(), rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("changes", "edits"),
    [
        ({"values": {"RLOAD[0]": 75}}, {"rload": 75}),
        ({"values": {"x?.rw": 3, "k1": -0.2, "G1": 2e-3}}, {"rw": 3, "k": -0.2, "gm": 2e-3}),
        ({"scale": {"L?": 2, "lb": 0.5}}, {"lw": 2e-9, "la": 4e-9}),
        ({"values": {"*w": 2e-9}, "scale": {"Rw*": 1e9, "X1.Cw X2.Cw": 1e-3}}, {"rw": 2, "cw": 2e-12, "lw": 2e-9}),
        ({"scale": {"V1": 1.1, "I*": 2}}, {"vdd": 1.1, "amps": 0.02}),
    ],
)
@pytest.mark.parametrize("options", [{}, {"keep_sources": True}, {"node_capacitance": (1e-15, 2e-15)}])
def test_an_edited_netlist(load, changes, edits, options):
    system = load(deck(), ["in", "out"], **options)
    changed, edited = system.with_values(**changes), load(deck(**edits), ["in", "out"], **options)
    assert_same(changed, edited)
    assert_same(system, load(deck(), ["in", "out"], **options))
    assert np.allclose(ek.reduce(changed).dc_outputs, ek.reduce(edited).dc_outputs, rtol=1e-10)
    assert changed._origin.kept_sources == edited._origin.kept_sources


@pytest.mark.parametrize("seed", range(8))
def test_random_values_against_ngspice(load, tmp_path, seed):
    (text, ports), random, values = random_network(seed, KINDS[seed % len(KINDS)]), np.random.default_rng(seed), {}

    def edit(match):
        values[match[1].swapcase()] = float(match[3]) * random.uniform(0.5, 2)
        return f"{match[1]}{match[2]}{values[match[1].swapcase()]!r}"

    text += "".join(f"\nRground{port} {port} 0 1k" for port in ports)
    edited = re.sub(r"(?m)^([RLC]\w+)( \S+ \S+ )([-+.\de]+)$", edit, text)
    hz, expected = ngspice.port_matrix(tmp_path, edited, ports)
    found = load(text, ports, drive="current").with_values(values).frequency_response(hz)
    assert len(values) > 20 and oracle.relative_error(found, expected) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scale": {"Q*": 2}}, r"no element matches Q\*"),
        ({"values": {"Rw": 2}}, r"no element matches Rw\. Did you mean .*X1\.Rw"),
        ({"values": {"Rp": 0}}, r"line \d+: Rp would go to or from zero"),
        ({"scale": {"C*": 0}}, "Cd would go to or from zero"),
        ({"scale": {"Rp": -1}}, "Rp would change its sign"),
        ({"values": {"Rp": np.nan}}, "Rp needs one finite"),
        ({"values": {"Rp": "1k"}}, "Rp needs one finite"),
        ({"values": [1]}, "must be a dict"),
        ({"values": {"I1": 1}}, "I1 has a waveform"),
        ({"values": {"K1": 1.5}}, "not positive definite"),
        ({"scale": {"E*": 2}}, "Esum is given by several numbers"),
    ],
)
def test_refusals(load, changes, message):
    system = load(deck() + "\nEsum s 0 value={v(in) + v(out)}", ["in"])
    with pytest.raises(ek.EkmorError, match=message):
        system.with_values(**changes)


def test_matrices_have_no_elements():
    with pytest.raises(ek.EkmorError, match="given as matrices"):
        ek.DescriptorSystem([[1]], [[-1]], [1]).with_values({"R1": 1})


def test_the_elements_of_spef_go_by_their_letters():
    system = ek.load(ROOT / "examples/net.spef")
    scaled = pickle.loads(pickle.dumps(system)).with_values(scale={"c*": 3})
    assert np.allclose(scaled.E.toarray(), 3 * system.E.toarray(), atol=0) and not (scaled.A != system.A).nnz


def test_a_system_with_lines_is_pickled_and_changed(write):
    text = "* line\nT1 a 0 b 0 z0=50 td=1n\nR1 b 0 25\n"
    system = pickle.loads(pickle.dumps(ek.load(write(text), ["a"])))
    assert np.allclose(system.with_values({"R1": 50}).frequency_response([3e8, 2e9]), 50, rtol=1e-5)
    with pytest.raises(ek.EkmorError, match="T1 is given by several numbers"):
        system.with_values(scale={"T1": 2})


def test_params(load):
    for given in ({"CD": 2e-9}, {"cd": "2n"}, {"cd": "{4n / 2}"}):
        assert_same(load(deck(), ["out"], params=given), load(deck().replace("cd=1n", "cd=2n"), ["out"]))
    library = ".subckt a p r=5\nR1 p 0 {r}\n.ends"
    assert load(library, params={"r": 7}).frequency_response([0]).item() == pytest.approx(7)
    with pytest.raises(ek.EkmorError, match=r"no \.param cdd\. Did you mean cd"):
        load(deck(), ["out"], params={"cdd": 1})
    with pytest.raises(ek.EkmorError, match="params applies to SPICE"):
        ek.load(FAULTS / "lumped_net.spef", params={"a": 1})


def test_a_prepared_system_keeps_its_order_and_analysis(grid, kernels, monkeypatch):
    system = ek.load(grid(900, loads=4, inductive=True))
    with ek.prepare(system, backend="cpu") as prepared:
        prepared.reduce(order_per_port=4)
        monkeypatch.setattr(layout, "fill_reducing_order", lambda *_: pytest.fail("ordered again"))
        monkeypatch.setattr(packed.SymmetricPattern, "__init__", None)
        corner = prepared.with_values(scale={"R*": 1.2, "C*": 0.5, "L*": 3})
        model = corner.reduce(order_per_port=40)
    assert oracle.error_of(model, corner.system) < 1e-3 < oracle.error_of(model, system)


def test_every_back_end_takes_new_values(grid, backend):
    with ek.prepare(ek.load(grid(400, loads=3)), backend=backend) as prepared:
        prepared.reduce()
        corner = prepared.with_values(scale={"C*": 4})
        assert oracle.error_of(corner.reduce(), corner.system) < 1e-2


def test_the_commands(write, tmp_path):
    path, flags = write("* deck\n" + deck()), ("--scale", "I*=2", "--scale", "rw*=0.5", "--param", "cd=2n")
    edited = write("* deck\n" + deck(amps=0.02, rw=5).replace("cd=1n", "cd=2n"), "edited.sp")
    for name, arguments in (("ours", (path, *flags)), ("edited", (edited,))):
        assert ekmor("tran", *arguments, "-o", tmp_path / f"{name}.csv").status == 0
    assert np.allclose(
        *(np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1) for name in ("ours", "edited"))
    )
    assert ekmor("reduce", path, *flags, "--ports", "out", "-o", tmp_path / "rom.npz").status == 0
    assert oracle.error_of(ek.load_model(tmp_path / "rom.npz"), ek.load(edited, ["out"])) < 1e-2
    assert ekmor("compare", path, tmp_path / "rom.npz", "--json").json()["relative_error"] < 1e-2
    for bad in (("--scale", "C*"), ("--scale", "C*=x"), ("--scale", "C*=1", "--scale", "c*=2"), ("--param", "=1")):
        assert ekmor("info", path, *bad).status == 2
