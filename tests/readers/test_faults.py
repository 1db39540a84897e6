"""Each small input in faults/ gives its right value, or a message that names the cause."""

import numpy as np
import pytest
from support import ngspice
from support.command import FAULTS, ekmor

import ekmor_gpu as ek


@pytest.mark.parametrize(
    ("name", "dialect", "volts", "note"),
    [
        ("local_model", None, {"a": 100}, ""),
        ("amps_param", None, {"a": 2}, "amperes"),
        ("sffm_dc", None, {"a": 1}, ""),
        ("model_ignored", None, {"a": 200, "b": 200, "c": 270.4814}, "NARROW"),
        ("dollar_global", None, {"a": 0.5}, "$G_"),
        ("dollar_global", "ngspice", {"a": 0}, "$G_"),
        ("log10", None, {"a": np.log(100)}, "--dialect xyce"),
        ("log10", "xyce", {"a": 2}, "base 10"),
        ("instance_param", None, {"a": 10}, "--dialect"),
        ("instance_param", "xyce", {"a": 2}, "caller"),
        ("global_pin", None, {"a": 6000}, "--dialect"),
        ("global_pin", "ltspice", {"a": 2000}, "global"),
        ("temper", None, {"a": 1}, ""),
        ("linear_value", None, {"b": 2}, ""),
        ("pwl_relative", None, {"a": 0}, ""),
        ("step_param", None, {"a": 1}, ".step"),
    ],
)
def test_operating_points(name, dialect, volts, note):
    found = ek.operating_point(FAULTS / f"{name}.sp", dialect=dialect)
    assert {node: found[node] for node in volts} == pytest.approx(volts, rel=1e-6)
    assert note in " ".join(found.notes) and bool(note) == bool(found.notes)


@pytest.mark.parametrize(
    ("name", "dialect", "volts"),
    [
        ("sin_negative_delay", None, [1, 0, -1, 0, 1]),
        ("pulse_negative_delay", None, [1, 1, 1, 0, 0]),
        ("cap_ic", None, [0, 0, 0]),
        ("cap_ic", "xyce", np.exp([0, -1, -2])),
        ("noop", None, 1 - np.exp([0, -1, -2])),
        ("colon_node", None, [0, 0.25, 0.5]),
        ("print_braces", None, [0, 0.5, 1]),
    ],
)
def test_waveforms(name, dialect, volts):
    found = ek.tran(FAULTS / f"{name}.sp", dialect=dialect)
    assert np.allclose(found.volts.T, [volts], atol=1e-7)
    assert (name == "cap_ic") == any("IC= without uic" in note for note in found.notes)


def test_a_relative_time_and_a_fast_sine():
    assert np.allclose(
        ek.tran(FAULTS / "pwl_relative.sp", nodes=["a"], step=5e-7, stop=1.001e-3).volts[-3:].T, [0, 0.5, 1]
    )
    found, x = ek.tran(FAULTS / "slow_sine.sp"), 2 * np.pi * 500e3 * 2e-3
    assert np.allclose(found.volts[:, 0], x / (1 + x * x) * np.expm1(-found.t / 2e-3), rtol=1e-6, atol=1e-12)


S = 2e9j * np.pi  # at 1 GHz
WIRE = np.array([[1, -1], [-1, 1]])


@pytest.mark.parametrize(
    ("name", "options", "ports", "expected"),
    [
        ("model_cj_multiplier.sp", {}, "a", 1 / (S * 0.2e-12)),
        ("model_name_after_value.sp", {"drive": "voltage"}, "a b", WIRE / 9 + np.diag([0, S * 1e-15])),
        ("lumped_net.spef", {}, "d:Z e:Z", S * np.diag([6e-15, 9e-15])),
        ("delim_bar.spef", {}, "u1|Z u2|A", WIRE / 10 + S * np.diag([1e-15, 2e-15])),
        ("quoted_map.spef", {"nets": ["n"]}, "u1:Z u2:A", WIRE / 10 + S * np.diag([1e-15, 2e-15])),
        ("intra_twice.spef", {}, "u1:Z u2:A", WIRE * (0.1 + S * 9e-15) + S * np.diag([1e-15, 2e-15])),
        ("abutting_pins.spef", {}, "d:Z p:A", WIRE / 40 + S * np.diag([2e-15, 4e-15])),
        ("zero_r_mixed.spef", {"nets": ["m"]}, "u3:Z", S * 3e-15),
        ("ground_net.dspf", {}, "a", 1 / (10 + 1 / (S * 1e-12))),
        ("instances.dspf", {}, "a x1:g", WIRE / 10 + np.diag([0, S * 1e-12])),
    ],
)
def test_responses(name, options, ports, expected):
    system = ek.load(FAULTS / name, **options)
    assert system.input_names == tuple(ports.split())
    for each in (system, ek.reduce(system, tol=1e-6)):
        found = each.frequency_response(1e9)[0]
        assert np.allclose(found.real, np.real(expected), rtol=1e-6, atol=1e-13 * abs(found).max())
        assert np.allclose(found.imag, np.imag(expected), rtol=1e-6, atol=1e-13 * abs(found).max())


def test_shunts():
    assert abs(ek.load(FAULTS / "ignored_shunts.sp").frequency_response(1e3)) == pytest.approx(5.00e5, rel=1e-3)


def test_sets_of_matrices():
    system = ek.load(FAULTS / "mass/x")
    assert system.frequency_response(0.3) == pytest.approx(0.019 - 0.469j, abs=1e-3) and "mass" in system.notes[0]
    for given in ("suite/x.mtx", "suite/x_B.mtx", "suite"):
        assert ek.load(FAULTS / given).A.nnz and not ek.load(FAULTS / given).notes


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two_structs.mat", r"the struct \w+, the struct \w+"),
        ("struct_and_top.mat", "top level.*struct|struct.*top level"),
        ("second/x", "second-order"),
        ("cplx/x", "complex"),
        ("octave.mat", "Octave's text"),
        ("max_one.sp", "max has too few arguments"),
        ("k_expansion.sp.xz", "expands to"),
    ],
)
def test_messages(name, message):
    with pytest.raises(ek.EkmorError, match=message):
        ek.load(FAULTS / name)


@pytest.mark.parametrize("pin", ["ac", "null", "dc", "value", "table", "poly", "time"])
def test_a_pin_that_is_named_as_a_keyword(write, tmp_path, pin):
    text = (FAULTS / "pin_ac.sp").read_text().replace(" ac", f" {pin}")
    assert ekmor("reduce", write(text), "-o", tmp_path / "rom.sp").status == 0
    hz, found = ngspice.port_matrix(tmp_path, ".include rom.sp\nX1 a rom", ["a"])
    assert np.allclose(found[:, 0, 0], 1 / (0.02 + 2j * np.pi * hz * 1e-12), rtol=1e-6)
