"""Circuits on which the textbook method breaks, against their closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from support.oracle import HZ, relative_error

import ekmor_gpu as ek

s = 2j * np.pi * HZ


def parallel(a, b):
    return a * b / (a + b)


RC = parallel(50, 1 / (s * 1e-12))
CASES = {
    "floating net": ("R1 a b 50\nC1 b 0 1p\nC2 a 0 2p", "a", None, parallel(50 + 1e12 / s, 5e11 / s), "place of zero"),
    "floating triangle": ("R1 a b 3\nR2 b c 3\nR3 c a 3\nC1 b 0 1f", "a", None, 2 + 1e15 / s, "place of zero"),
    "capacitor-only node": ("R1 a 0 50\nC1 a b 2p\nC2 b 0 2p", "a", None, RC, "place of zero"),
    "capacitors only": ("C1 a 0 1p", "a", None, 1e12 / s, "place of zero"),
    "floating capacitor": (
        "R1 a b 5\nC1 b c 1p\nR2 c 0 7\nR3 a 0 9",
        "a",
        None,
        parallel(9, 12 + 1e12 / s),
        "differences",
    ),
    "inductor loop": (
        "L1 a b 2n\nL2 a b 2n\nR1 b 0 50\nC1 b 0 1p\nR2 a 0 9",
        "a",
        None,
        parallel(9, s * 1e-9 + RC),
        "loop",
    ),
    "inductor cutset": (
        "L1 a b 1n\nL2 b c 2n\nR1 c 0 5\nC1 a 0 1p",
        "a",
        None,
        parallel(1e12 / s, 5 + s * 3e-9),
        "infinity",
    ),
    "port behind an inductor": ("L1 a b 1n\nR1 b 0 50\nC1 b 0 1p", "a", None, s * 1e-9 + RC, "infinity"),
    "inductor to ground": ("L1 a 0 1n\nR1 a 0 50\nC1 a 0 1p", "a", None, parallel(s * 1e-9, RC), ""),
    "driven capacitor": (
        "C1 a 0 1p\nR1 a b 9\nC2 b 0 3p",
        "a",
        "voltage",
        s * 1e-12 + 1 / (9 + 1 / (s * 3e-12)),
        "infinity",
    ),
    "driven inductor": (
        "L1 a 0 1n\nR1 a b 9\nC1 b 0 1p",
        "a",
        "voltage",
        1e9 / s + 1 / (9 + 1e12 / s),
        "place of zero",
    ),
    "differential port": ("R1 a b 50\nC1 a b 1p", ("a", "b"), None, RC, "reference node"),
    "resistors only": ("R1 a b 1\nR2 b 0 2", "a", None, 3 + 0 * s, "constant"),
    "unreached piece": ("R1 a 0 50\nC1 a 0 1p\nR2 x y 1\nC2 x 0 1p", "a", None, RC, "dropped"),
    "perfect coupling": (
        "L1 a 0 1n\nL2 b 0 4n\nK1 L1 L2 1\nR1 b 0 200\nC1 a 0 1p",
        "a",
        None,
        parallel(s * 1e-9, RC),
        "",
    ),
}


@pytest.mark.parametrize("options", [{"tol": 1e-6}, {"order_per_port": 8, "mode": "per-port"}, {"method": "rational"}])
@pytest.mark.parametrize("name", CASES)
def test_closed_forms(load, name, options):
    elements, port, drive, exact, note = CASES[name]
    system = load(elements, [port], drive=drive)
    model = ek.reduce(system, **options)
    assert relative_error(system.frequency_response(HZ), exact[:, None, None]) < 1e-9
    assert relative_error(model.frequency_response(HZ), exact[:, None, None]) < (model.report.tol or 2e-6)
    assert model.report.stable and model.report.passive and model.report.converged is not False
    assert "method" in options or note in " ".join(model.report.notes)


@pytest.mark.parametrize("method", ["mm", "eks", "rational"])
def test_per_port_mode_finds_the_current_through_a_capacitor_between_driven_pins(load, method):
    system = load("C1 a b 1p\nR1 a m 10\nC2 m b 2p\nR2 m 0 30\nR3 b 0 5", ["a", "b"], drive="voltage")
    inner = 1 / 10 + 1 / 30 + s * 2e-12
    transfer = -s * 1e-12 - s * 2e-12 / 10 / inner
    found = ek.reduce(system, method, order_per_port=6, mode="per-port").frequency_response(HZ)
    assert np.allclose(found[:, 1, 0], transfer, rtol=1e-7, atol=1e-14)


def test_thousands_of_small_pieces_and_an_input_that_drives_nothing():
    rates = np.arange(1.0, 9001)
    B = sp.hstack([sp.eye_array(9000, format="csc")[:, ::2], sp.csc_array((9000, 1))])
    system = ek.DescriptorSystem(sp.eye_array(9000), sp.diags_array(-rates), B, sp.csr_array(np.ones((1, 9000))))
    found = ek.reduce(system, order_per_port=1).frequency_response([1.0])[0, 0]
    assert np.allclose(found, np.r_[1 / (2j * np.pi + rates[::2]), 0], rtol=1e-12, atol=0)


def test_high_gain_is_not_mistaken_for_a_singular_matrix(load):
    system = load("R1 a 0 1\nC1 a 0 1n\nE1 b 0 a 0 1e9\nE2 c 0 b 0 1e8\nR2 c d 1\nR3 d 0 1", ["a", "d"])
    for each in (system, ek.reduce(system, order_per_port=2)):
        assert np.allclose(each.frequency_response(HZ)[:, 1, 0], 5e16 / (1 + s * 1e-9), rtol=1e-9)


def test_a_pencil_that_is_singular_everywhere_is_refused():
    system = ek.DescriptorSystem(np.diag([1.0, 0]), np.diag([-1.0, 0]), [1, 1])
    with pytest.raises(ek.EkmorError, match="singular"):
        ek.reduce(system, order_per_port=2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "prima"}, "method must be"),
        ({"order_per_port": 0}, "whole number"),
        ({"order_per_port": 2.5}, "whole number"),
        ({"order_per_port": 4, "tol": 1e-3}, "Give one"),
        ({"tol": float("nan")}, "between 0 and 1"),
        ({"band": (1e9, 1e3)}, "band"),
        ({"mode": "all"}, "mode must be"),
        ({"backend": "tpu"}, "backend must be"),
        ({"backend": "cpu", "solver": "cudss"}, "has no solver"),
        ({"scheduler": "local:none"}, "local:N"),
    ],
)
def test_bad_options_are_named(load, options, cause):
    with pytest.raises(ek.EkmorError, match=cause):
        ek.reduce(load("R1 a 0 1\nC1 a 0 1p", ["a"]), **options)


def test_a_job_that_cannot_fit_is_refused_before_it_factors(grid, monkeypatch):
    monkeypatch.setattr("ekmor_gpu._reduction.running.budget.available_bytes", lambda: 1e8)
    prepared = ek.prepare(ek.load(grid(5000, loads=1000)))
    with pytest.raises(ek.EkmorError, match=r"needs about \d+\.\d GB.*--mode per-port"):
        prepared.reduce(order_per_port=4, mode="block")
    assert prepared.factorizations == 0
