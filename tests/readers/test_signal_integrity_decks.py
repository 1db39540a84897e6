"""Rational sources, remarks after a star, files of points, and refusals that name the way out."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from support.command import ekmor

import ekmor_gpu as ek

FAULTS = Path(__file__).with_name("faults")
HZ = np.array([0, 1e7, 3e8, 2e10])
S = 2j * np.pi * HZ * 1e-9


@pytest.mark.parametrize("name", ["laplace.sp", "laplace_pspice.sp"])
def test_a_rational_conductance(name):
    model = ek.reduce(ek.load(FAULTS / name))
    assert np.allclose(model.frequency_response(HZ).ravel(), 1 / (0.02 + 0.02 / (1 + S)))


@pytest.mark.parametrize(
    ("source", "gain"),
    [
        ("E1 b 0 LAPLACE a 0 1, 2n / 1, 3n, 1e-18 SCALE=2", 2 * (1 + 2 * S) / (1 + 3 * S + S**2)),
        ("E1 b 0 laplace a 0 0 1n/1 1n", S / (1 + S)),
        ("E1 b 0 LAPLACE {2*V(a)} {1/(1+s*tau)**3}", 2 / (1 + S) ** 3),
        ("E1 b 0 a 0 Laplace=1/(1+s*tau) - 1/(2+s*tau)", 1 / (1 + S) - 1 / (2 + S)),
        ("G1 0 b LAPLACE {V(a,0)} = {1 + s*tau}", 1 + S),
    ],
)
def test_each_form_of_a_transfer_function(load, source, gain):
    system = load(f".param tau=1n\nR1 a 0 1\nR2 b 0 1\n{source}", ["a", "b"])
    assert np.allclose(system.frequency_response(HZ)[:, 1, 0], gain, rtol=1e-9, atol=1e-12)


def test_a_rational_source_in_a_transient(write):
    text = "* t\nV1 a 0 PWL(0 1 1f 2)\nE1 b 0 LAPLACE a 0 3 / 1 1n\nR1 b 0 1\n.tran 0.1n 4n\n.print tran v(b)\n"
    found = ek.tran(write(text))
    assert np.allclose(found.volts[:, 0], 6 - 3 * np.exp(-found.t / 1e-9), atol=1e-4)


@pytest.mark.parametrize(
    ("function", "message"),
    [("exp(-s*1n)", "exp"), ("s**0.5", "whole number"), ("1/(s-s)", "denominator"), ("((1+s)**15)**15", "degree")],
)
def test_a_function_that_is_not_rational_is_refused(load, function, message):
    with pytest.raises(ek.EkmorError, match=message):
        load(f"R1 a 0 1\nE1 b 0 LAPLACE {{V(a)}} = {{{function}}}", ["a"])


@pytest.mark.parametrize("name", ["star_comment.sp", "bracketed_name.sp"])
def test_decks_for_hspice(name):
    assert ek.load(FAULTS / name).frequency_response([1.0]).item() == pytest.approx(30)


@pytest.mark.parametrize(
    ("text", "ohms", "is_noted"),
    [
        (".param k=2 r = 30 * k", 60, False),
        (".param r = 30 * k j = 1 k=2", 60, False),
        (".param k=2 r = 30 * k * the load, x=3", 60, False),
        (".param k=2 r = {30\n+ * k + 1}", 61, False),
        (".param k=2 r = 30 * sqrt(4) * -1 * -k", 120, False),
        (".param j = 30 * don't change\n+ r = j ** 2 *** the load", 900, False),
        (".param r = 30 * ohms", 30, True),
    ],
)
def test_a_star_is_a_product_where_it_can_be(load, text, ohms, is_noted):
    system = load(f"{text}\nX1 a part * load\n.subckt part p * one pin\nR1 p 0 r\n.ends * part", ["a"])
    assert system.frequency_response([1.0]).item() == pytest.approx(ohms)
    assert ("remark" in " ".join(system.notes)) == is_noted


@pytest.mark.parametrize("form", ["PWL file=wave.csv", 'PWL FILE "wave.csv"', "PWL(PWLFILE='wave.csv')"])
@pytest.mark.parametrize("table", ["0 1\n2n 3\n", "time,volts\r\n0,1\r\n2e-9,3", "* t\n0;1,0\n2,0e-9;3\n"])
def test_points_from_a_file(write, form, table):
    write(table, "deck/wave.csv")
    found = ek.tran(write(f"* t\nV1 a 0 {form}\nR1 a b 1\nR2 b 0 1\n.tran 1n 3n\n.print tran v(b)\n", "deck/c.sp"))
    assert found.volts[:, 0] == pytest.approx([0.5, 1, 1.5, 1.5])


@pytest.mark.parametrize(("table", "message"), [(None, "not found"), ("0 1\n1n one", "line 2"), ("0 1 2", "each row")])
def test_a_bad_file_of_points_is_named(write, table, message):
    if table:
        write(table, "wave.txt")
    with pytest.raises(ek.EkmorError, match=message):
        ek.tran(write("* t\nV1 a 0 PWL file=wave.txt\nR1 a b 1\nR2 b 0 1\n.tran 1n 3n\n.print tran v(b)\n"))


@pytest.mark.parametrize(("name", "cause"), [("s_element.sp", "S element"), ("series.s2p", "Touchstone")])
def test_sampled_responses_are_called_that(name, cause):
    with pytest.raises(ek.EkmorError, match=f"{cause}.*vector-fitted.*scikit-rf"):
        ek.load(FAULTS / name)


@pytest.mark.parametrize("command", ["info", "reduce", "tran"])
def test_the_dialect_that_reads_a_file_is_named(tmp_path, command):
    output = {"info": [], "reduce": ["-o", tmp_path / "o.npz"], "tran": ["-o", tmp_path / "o.csv"]}[command]
    refused = ekmor(command, FAULTS / "ambient.cir", *output)
    assert refused.status == 2 and "--dialect xyce" in refused.err
    assert ekmor(command, FAULTS / "ambient.cir", *output, "--dialect", "xyce").status == 0


def test_no_dialect_is_named_where_none_helps(load):
    with pytest.raises(ek.EkmorError) as refusal:
        load("V1 a 0 1\nV2 a 0 2\nR1 a b 1\nI1 b 0 1")
    assert "--dialect" not in str(refusal.value)


def test_a_bad_netlist_in_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.sp")
    threading.Thread(target=pipe.write_text, args=("* t\nR1 a 0 1\nD1 a 0 d\n",), daemon=True).start()
    command = [sys.executable, "-c", "import sys, ekmor_gpu; ekmor_gpu.load(sys.argv[1])", pipe]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=60)
    assert run.returncode and "D1 is a diode" in run.stderr
