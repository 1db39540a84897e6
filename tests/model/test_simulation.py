import numpy as np
import pytest

import ekmor_gpu as ek

T = np.r_[0, np.geomspace(1e-12, 5e-9, 60)]


def test_a_ramp_into_an_rc_is_exact_on_uneven_steps(load):
    y = ek.reduce(load("R1 a 0 100\nC1 a 0 10p", ["a"])).simulate(T, 1e-3 + 1e6 * T)
    assert np.allclose(y[:, 0], 0.1 + 1e8 * (T + 1e-9 * np.expm1(-T / 1e-9)), rtol=1e-9)


def test_a_driven_capacitor_draws_the_slope(load):
    y = ek.reduce(load("R1 a 0 100\nC1 a 0 1p", ["a"], drive="voltage")).simulate(T, 1e9 * T)
    assert np.allclose(y[1:, 0], 1e7 * T[1:] + 1e-3, rtol=1e-7)


def test_a_floating_node_charges(load):
    y = ek.reduce(load("R1 a b 100\nC1 b 0 1p", ["a"])).simulate(T, np.full(len(T), 1e-3))
    assert np.allclose(y[:, 0], 0.1 + 1e9 * T, rtol=1e-7)


def test_a_double_pole_without_two_modes():
    system = ek.DescriptorSystem(None, 1e9 * np.array([[-1.0, 1], [0, -1]]), [0, 1e9], [1, 0])
    x, y = 1e9 * T, ek.reduce(system, order_per_port=2).simulate(T, 1e9 * T)
    assert np.allclose(y[:, 0], x - 2 + (x + 2) * np.exp(-x), atol=1e-7)


@pytest.mark.parametrize(("t", "u"), [([0, 0], [1, 1]), ([0, 1], [[1, 1], [1, 1]]), ([0, 1], [1, np.nan])])
def test_bad_waveforms(load, t, u):
    with pytest.raises(ek.EkmorError, match="must"):
        ek.reduce(load("R1 a 0 1", ["a"])).simulate(t, u)
