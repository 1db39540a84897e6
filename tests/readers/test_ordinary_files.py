"""Each file in files/ gives its right value, and so do variants of it."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ngspice
from support.command import ekmor
from support.decks import random_deck

import ekmor_gpu as ek

FILES = Path(__file__).with_name("files")


def ohms_at_a(path, **options):
    return ek.load(path, ports=["a"], **options).frequency_response([0.0])[0, 0, 0].real


@pytest.mark.parametrize(
    ("name", "ohms"),
    {
        "caller_scope.scs": 500,
        "insensitive.scs": 100,
        "multiplier.scs": 50,
        "named_hb.scs": 50,
        "spectre_model.scs": 500,
        "spectre_port.scs": 25,
        "spectre_statistics.scs": 100,
        "no_default.scs": 600,
        "star_hyphen.sp": 50,
        "star_comma.sp": 75,
        "ltra_flags.sp": 101,
        "cpl_line.cir": 50 * 50.025 / 100.025,
    }.items(),
)
def test_the_impedance(name, ohms):
    assert ohms_at_a(FILES / name) == pytest.approx(ohms, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        ("T1 (a 0 b 0) tline z0=75 td=1n\nR1 (b 0) resistor r=30", 30),
        ("T1 (a 0 b 0) transformer n1=3 n2=1\nR1 (b 0) resistor r=10", 90),
        (
            (
                "parameters k=2\nif (k==1) {\nR1 (a 0) resistor r=1\n} else if (k>1)"
                " {\nR1 (a 0) resistor r=2\n} else {\nR1 (a 0) resistor r=3\n}"
            ),
            2,
        ),
        ("R1 (a 0) own m=2\nmodel own resistor r=1k\nmc montecarlo numruns=9 {\nt tran stop=1n\n}", 500),
        ("simulator lang=spectre insensitive=yes\nPARAMETERS Rv=8\nR1 (A 0) Resistor R=rV", 8),
    ],
)
def test_spectre(write, text, ohms):
    assert ohms_at_a(write(f"// t\n{text}\n", "own.scs")) == pytest.approx(ohms, rel=1e-6)


def test_spectres_sources_and_saved_names():
    assert ek.tran(FILES / "spectre_save.scs").highest[0] == pytest.approx(0.75, rel=1e-4)
    found = ek.tran(FILES / "spectre_pwl_delay.scs")
    assert np.allclose(found.volts[:, 0], np.interp(found.t, [1e-3, 2e-3], [0, 1]))


@pytest.mark.parametrize(
    "remark", ["on-die", "was 60, see p. 3", "load (nominal) value", "a/b", "ohms; old", "50% of it", "load * old"]
)
def test_a_remark_whatever_its_punctuation(write, remark):
    assert ohms_at_a(write(f"* t\n.param k=2\n.param r = 25 * k * {remark}\nR1 a 0 r\n")) == pytest.approx(50)


@pytest.mark.parametrize(
    ("name", "words"), [("star_old_value.sp", "could begin a remark"), ("agauss.sp", "nominal values")]
)
def test_what_was_assumed_gets_a_note(name, words):
    assert words in " ".join(ek.load(FILES / name, ports=["a"], dialect="hspice").notes)


def test_refusals_name_their_cause(write):
    for path, words in (
        (FILES / "w_without_c.sp", "no Co"),
        (FILES / "index_twice.spef", "to both v and w"),
        (write('// t\nN1 (a 0) nport file="x.s1p"\n', "own.scs"), "Spectre's nport"),
        (write("* t\n.param r = 2 * widht + 3\nR1 a 0 r\n"), "widht is neither"),
    ):
        with pytest.raises(ek.EkmorError, match=words):
            ek.load(path)


@pytest.mark.parametrize(
    ("name", "farads"), [("slash_delimiter", 1e-15), ("spaced_triplet", 2e-15), ("empty_net", 1e-15)]
)
def test_spef(kernels, tmp_path, name, farads):
    run = ekmor("reduce", FILES / f"{name}.spef", "--each-net", "-o", tmp_path / "nets.npz")
    assert run.status == 0 and ("nothing in them: e" in run.out) == (name == "empty_net")
    assert ek.load_nets(tmp_path / "nets.npz").capacitances.sum() == pytest.approx(farads, rel=1e-6, abs=0)
    assert ek.delays(FILES / f"{name}.spef", input_slew=1e-8).delay[0] == pytest.approx(1100 * farads, rel=1e-6, abs=0)


def test_ngspices_lines_against_ngspice(write, tmp_path):
    source = "V1 s 0 PWL(0 0 0.1n 0 0.3n 1)\nRs s a 30\nRb b 0 80\nRc c 0 50\nRd d 0 50\n"
    for line in (
        "Y1 a 0 b 0 m\n.model m txl R=20 L=250n G=0 C=100p length=0.1\n",
        "P1 a c 0 b d 0 m\n.model m CPL length=0.1 R=0.5 0 0.5 L=300n 60n 300n G=0 0 0 C=100p -15p 100p\n",
    ):
        found = ek.tran(write(f"* t\n{source}{line}.tran 20p 3n\n.print tran v(b) v(d)\n"))
        t, volts = ngspice.simulate(tmp_path, source + line, "tran 1p 3n", ["v(b)", "v(d)"])
        assert abs(found.volts - np.column_stack([np.interp(found.t, t, own) for own in volts.T])).max() < 0.015


def test_a_system_with_lines_can_be_pickled():
    system = pickle.loads(pickle.dumps(ek.load(FILES / "line_pickle.sp", ports=["a"])))
    assert system.frequency_response([0.0])[0, 0, 0] == pytest.approx(30)


@pytest.mark.parametrize("output", ["grid.sp", "hard.sp", "soft.sp"])
@pytest.mark.parametrize("command", [["reduce"], ["shrink"], ["tran", "--all-nodes"]])
def test_no_file_that_was_read_is_overwritten(kernels, tmp_path, command, output):
    shutil.copytree(FILES / "overwrite", tmp_path, dirs_exist_ok=True)
    os.link(tmp_path / "grid.sp", tmp_path / "hard.sp")
    (tmp_path / "soft.sp").symlink_to("grid.sp")
    run = ekmor(*command, tmp_path / "top.sp", "-o", tmp_path / output)
    assert run.status == 2 and "also an input" in run.err
    assert (tmp_path / output).read_text() == (FILES / "overwrite/grid.sp").read_text()


@pytest.mark.filterwarnings("ignore:the model is not passive")
@pytest.mark.parametrize("seed", range(20))
def test_a_model_of_controlled_sources_exports(write, tmp_path, seed):
    lines = [line for line in random_deck(seed).elements.splitlines() if not line.endswith(")") and line[0] != "T"]
    ports = ["a0", *(line.split()[1] for line in lines if line[0] in "EH"), lines[-1].split()[1]]
    own, ports = "\n".join(lines) + "\n", [port for port in dict.fromkeys(ports) if port[0] not in "s0"]
    ek.export(ek.reduce(ek.load(write(f"* t\n{own}"), ports=ports), band=(1e3, 1e11), tol=1e-3), tmp_path / "rom.sp")
    exact, found = (
        ngspice.port_matrix(tmp_path, each, ports)[1]
        for each in (own, f".include rom.sp\nX1 {' '.join(ports)} rom\n.options pivrel=0.9")
    )
    assert (abs(found - exact).max(axis=(1, 2)) < 2e-3 * abs(exact).max(axis=(1, 2))).all()


def test_a_buffers_output_as_a_port_exports(tmp_path):
    assert ekmor("reduce", FILES / "export_buffer.sp", "--ports", "a,out", "-o", tmp_path / "rom.sp").status == 0
    found = ngspice.port_matrix(tmp_path, ".include rom.sp\nX1 a out rom", ["a", "out"])[1]
    assert np.allclose(found[0], [[1000, 0], [2000, 0]], 1e-4, 1e-6)


def test_shrink_keeps_a_primed_name_and_a_multiplier_that_has_no_effect(kernels, tmp_path):
    ek.shrink(FILES / "prime_name.cir", tmp_path / "small.cir")
    wires = "".join(line for line in (tmp_path / "small.cir").open() if line[0] == "R").replace("ck'", "gate")
    (tmp_path / "wires.sp").write_text(f"* t\n{wires}")
    assert ek.load(tmp_path / "wires.sp", ports=["in:gate"]).frequency_response([0.0])[0, 0, 0] == pytest.approx(20)
    report = ek.shrink(FILES / "merge_m_ignored.cir", tmp_path / "small.cir", merge_devices=True)
    assert report.devices == (4, 4) and "cannot be merged" in " ".join(report.notes)
