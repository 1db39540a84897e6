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


def test_a_double_integrator_is_simulated_and_is_not_stable():
    model = ek.reduce(ek.DescriptorSystem(np.eye(2), [[0.0, 1], [0, 0]], [[0.0], [1]], [[1.0, 0]]), band=(1e-3, 1e2))
    t = np.linspace(0, 2, 21)
    # The input ramps to one in 0.1 s, so y = (t - 0.05)^2 / 2 + 0.1^2 / 24 from then on.
    assert model.simulate(t, np.minimum(10 * t, 1))[-1, 0] == pytest.approx(1.95**2 / 2 + 0.01 / 24, rel=1e-9)
    assert not model.report.stable


def test_a_stable_companion_form_gives_a_stable_model():
    import control

    plant = control.tf(np.poly(-np.geomspace(0.013, 1.3, 24)), np.poly(-np.geomspace(0.01, 1, 25)))
    model, hz = ek.reduce(ek.from_control(plant), band=(1e-4, 10)), np.geomspace(1e-4, 10, 30)
    assert model.report.stable
    assert model.frequency_response(hz)[:, 0, 0] == pytest.approx(plant(2j * np.pi * hz), rel=1e-2)
