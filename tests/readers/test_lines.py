"""Transmission lines, against the telegrapher's equations and ngspice."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from support import ngspice

import ekmor_gpu as ek

FAULTS = Path(__file__).with_name("faults")
HZ = np.array([1e3, 1e7, 3.3e8, 1.7e9, 4.9e9])
PAIR = {
    "Ro": np.array([[30.0, 4], [4, 20]]),
    "Lo": np.array([[300e-9, 60e-9], [60e-9, 280e-9]]),
    "Go": np.array([[2e-3, -5e-4], [-5e-4, 1e-3]]),
    "Co": np.array([[100e-12, -15e-12], [-15e-12, 110e-12]]),
}
TRIANGLES = {key: " ".join(map(str, matrix[np.tril_indices(2)])) for key, matrix in PAIR.items()}
PAIR_MODEL = ".model pair W MODELTYPE=RLGC N=2\n" + "".join(f"+ {key}=\n+ {text}\n" for key, text in TRIANGLES.items())


def admittance(hz, length, R, L, G, C):
    """Of the near ends and then the far ones, from the chain matrix."""
    Z, Y = (np.atleast_2d(real + 2j * np.pi * hz * imaginary) * length for real, imaginary in ((R, L), (G, C)))
    (A, B), (C, D) = (np.hsplit(half, 2) for half in np.vsplit(expm(np.block([[0 * Z, Z], [Y, 0 * Y]])), 2))
    inverse = np.linalg.inv(B)
    return np.block([[D @ inverse, C - D @ inverse @ A], [-inverse, inverse @ A]])


def scattering(Y):
    return np.linalg.solve(np.eye(Y.shape[-1]) + 50 * Y, np.eye(Y.shape[-1]) - 50 * Y)


@pytest.mark.parametrize(("name", "at_dc"), [("line_t.sp", 50), ("line_o.sp", 51), ("line_w.sp", 51)])
def test_a_matched_line(name, at_dc):
    model = ek.reduce(ek.load(FAULTS / name), band=(0, 1e10))
    assert model.report.converged and model.report.passive and "ladders" in " ".join(model.report.notes)
    assert model.frequency_response([0, 7e9]).ravel() == pytest.approx([at_dc, 50], rel=0.01)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("T1 a 0 b 0 Z0=75 TD=1n", (1, 0, 75e-9, 0, 1e-9 / 75)),
        ("T1 a 0 b 0 zo = 75 F=500meg NL=0.5", (1, 0, 75e-9, 0, 1e-9 / 75)),
        ("T1 a 0 b 0 Z0=75 TD=5n L=0.2", (1, 0, 75e-9, 0, 1e-9 / 75)),
        (".subckt s p q\nT1 p 0 q 0 Z0=150 TD=1n\n.ends\nX1 a b s m=2", (1, 0, 75e-9, 0, 1e-9 / 75)),
        ("O1 a 0 b 0 m\n.model m ltra(r=40 l=250n g=1m c=100p len=0.2 rel=1)", (0.2, 40, 250e-9, 1e-3, 1e-10)),
        ("O1 a 0 b 0 m\n.model m ltra r=2k c=1p len=1", (1, 2e3, 0, 0, 1e-12)),
        (f"W1 N=2 a c 0 b d 0 RLGCMODEL=pair L=0.15\n{PAIR_MODEL}", (0.15, *PAIR.values())),
        ("W1 a c 0 b d 0 RLGCFILE='pair.rlgc' N=2 L=0.15", (0.15, *PAIR.values())),
    ],
)
def test_lines_and_their_models_against_the_closed_form(load, write, text, values):
    write("* N\n2\n" + "".join(f"* {key}\n{TRIANGLES[key]}\n" for key in ("Lo", "Co", "Ro", "Go")), "pair.rlgc")
    system = load(text, list("acbd" if text[0] == "W" else "ab"), drive="voltage")
    expected = scattering(np.array([admittance(hz, *values) for hz in HZ]))
    assert abs(scattering(system.frequency_response(HZ)) - expected).max() < 1e-6
    model = ek.reduce(system, band=(1e3, 5e9), tol=1e-3)
    assert model.report.converged and model.report.passive
    assert abs(scattering(model.frequency_response(HZ)) - expected).max() < 1e-3


def test_lines_with_references_of_their_own_against_ngspice(load, tmp_path):
    text = "R1 a 0 60\nT1 a p b q Z0=50 TD=20p\nRp p 0 5\nRq q 0 20\nO1 b q c 0 m\nR2 c 0 80\n"
    text += ".model m ltra r=100 l=300n c=90p len=0.004"
    hz, expected = ngspice.port_matrix(tmp_path, text, "ac")
    assert np.allclose(load(text, ["a", "c"]).frequency_response(hz), expected, rtol=1e-5, atol=1e-5)


def test_reflections_against_ngspice(write, tmp_path):
    text = "V1 s 0 PWL(0 0 0.2n 1)\nR1 s a 20\nT1 a 0 b 0 Z0=50 TD=0.5n\nR2 b 0 200\nC1 b 0 1p"
    t, expected = ngspice.simulate(tmp_path, text, "tran 1p 4n", ["v(b)"])
    found = ek.tran(write(f"* t\n{text}\n.tran 10p 4n\n"), nodes=["b"])
    assert found.converged and abs(found.volts[:, 0] - np.interp(found.t, t, expected[:, 0])).max() < 0.005
    assert ek.operating_point(write(f"* t\n{text.replace('PWL(0 0 0.2n 1)', '2.2')}\n"))["b"] == pytest.approx(2)


def test_a_line_that_is_too_long_names_a_band_that_works(load):
    system = load("T1 a 0 b 0 Z0=50 TD=3n\nR1 b 0 50", ["a"])
    with pytest.raises(ek.EkmorError, match=r"line 2.*T1.*wavelengths") as refusal:
        ek.reduce(system)
    highest = float(re.search(r"up to (\S+) Hz would work", str(refusal.value))[1])
    assert highest == 6.6e10 and system.frequency_response([highest]).item() == pytest.approx(50, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T1 a 0 b 0 Z0=50", "TD="),
        ("T1 a 0 b Z0=50 TD=1n", "3 nodes"),
        ("O1 a 0 b 0 none", "none is no .model of the kind LTRA"),
        ("W1 a 0 b 0 N=1 L=1 RLGCMODEL=m\n.model m W N=1 Lo=1n Co=1p Rs=1m", "frequency-dependent.*Rs.*scikit-rf"),
        ("W1 a 0 b 0 N=1 L=1 TABLEMODEL=m", "frequency-dependent.*TABLEMODEL"),
        ("W1 a c 0 b d 0 N=2 L=1 RLGCMODEL=m\n.model m W N=2 Lo=1n 2n 1n Co=1p 0 1p", "L is not positive definite"),
        ("W1 a c 0 b d 0 N=2 L=1 RLGCMODEL=m\n.model m W N=2 Lo=1n 1n Co=1p 0 1p", "2 values of Lo"),
        ("W1 a 0 Vc sw", "is a switch"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(ek.EkmorError, match=message):
        load(text, ["a"])
