"""A model that says `converged` is right, also where it was never sampled."""

import numpy as np
import pytest
import scipy.io
from support import oracle

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network, rlc_line
from benchmarks.tolerance import loaded_error, refined_response


def unseen_error(model, system):
    hz = np.exp(np.random.default_rng(11).uniform(*np.log(model.report.band), 200))
    return oracle.error_of(model, system, hz)


@pytest.mark.parametrize("mode", ["block", "per-port"])
@pytest.mark.parametrize(("nodes", "tol"), [(25, 1e-6), (500, 1e-3)])
@pytest.mark.parametrize("kind", KINDS)
def test_random_networks(load, kind, nodes, tol, mode):
    system = load(*random_network(21, kind, nodes, 2))
    model = ek.reduce(system, "rational" if mode == "per-port" else "eks", tol=tol, mode=mode, band=(1e5, 2e10))
    assert model.report.converged and model.report.error <= tol
    assert unseen_error(model, system) < tol


@pytest.mark.parametrize(("seed", "tol"), [(4, 1e-5), (6, 1e-6)])
def test_compression_does_not_fit_the_samples_alone(load, seed, tol):
    system = load(*random_network(seed, KINDS[seed % 5], 40))
    model = ek.reduce(system, tol=tol, band=(1e3, 3e10))
    assert oracle.error_of(model, system, np.geomspace(1e9, 3e10, 400)) < tol


@pytest.mark.parametrize("sections", [30, 200])
@pytest.mark.parametrize("method", ["mm", "rational"])
def test_lightly_damped_lines(load, sections, method):
    system = load(*rlc_line(sections))
    model = ek.reduce(system, method, tol=1e-3, band=(1e7, 2e9))
    assert model.report.converged and model.order < system.order
    assert oracle.error_of(model, system, np.linspace(1e7, 2e9, 700)) < 1e-3


@pytest.mark.parametrize(
    ("name", "band"),
    [("CDplayer", (0.1, 1e5)), ("building", (0.1, 100)), ("MNA_1", (1e3, 1e10)), ("rail_5177", (1e-6, 1.0))],
)
def test_published_models(data, name, band):
    system = ek.load(data / f"matrices/{name}.mat")
    model = ek.reduce(system, tol=1e-4, band=band)
    assert model.report.converged and model.report.stable and unseen_error(model, system) < 1e-4


@pytest.mark.parametrize("name", ["CDplayer", "building"])
def test_published_magnitudes(data, name):
    published = scipy.io.loadmat(data / f"matrices/{name}.mat")
    hz, system = published["w"].ravel() / (2 * np.pi), ek.load(data / f"matrices/{name}.mat")
    magnitude = abs(system.frequency_response(hz)).transpose(0, 2, 1).reshape(len(hz), -1)
    assert np.allclose(magnitude, published["mag"], rtol=1e-6, atol=0)


def test_mna_1_with_a_real_point_for_infinity(data):
    system = ek.load(data / "matrices/MNA_1.mat")
    model = ek.reduce(system, order_per_port=16, band=(1e3, 1e10))
    assert any("infinity" in note for note in model.report.notes)
    assert oracle.error_of(model, system, np.geomspace(1e3, 1e10, 50)) < 1e-7


def test_mna_1_is_reduced_although_its_notches_are_as_uncertain_as_its_peaks(data):
    system = ek.load(data / "matrices/MNA_1.mat")
    model = ek.reduce(system, tol=1e-3, band=(1e3, 1e12))
    assert model.report.converged and model.order < system.order / 2
    hz = 10 ** np.random.default_rng(1).uniform(np.repeat([3, 9], [25, 75]), 12)
    found, exact = model.frequency_response(hz), refined_response(system, hz)
    assert max(oracle.relative_error(found, exact), loaded_error(found, exact, 1e-3)) < 1e-3


def test_the_default_is_one_percent_over_the_netlists_band(load):
    elements, ports = random_network(3, "rc", 50)
    report = ek.reduce(load(elements + ".ac dec 10 1meg 10g", ports)).report
    assert (report.tol, report.band, report.converged, report.mode) == (1e-2, (1e6, 1e10), True, "block")


@pytest.mark.parametrize("nodes", [100, 900])
def test_an_unreached_tolerance_is_admitted_with_its_true_size(grid, nodes):
    system = ek.load(grid(nodes, loads=2))
    model = ek.reduce(system, "mm", tol=1e-6, max_order_per_port=4)
    true = oracle.error_of(model, system, np.geomspace(1, 1e12, 200))
    assert model.report.converged is False and true / 2 < model.report.error < true * 2
    assert any("--max-order-per-port" in note and "--band" in note for note in model.report.notes)


def test_compression_keeps_the_tolerance_passivity_and_dc(grid):
    system = ek.load(grid(900, loads=4, inductive=True))
    small, large = (ek.reduce(system, "eks", tol=1e-3, compress=compress) for compress in (True, False))
    E, A, B, L, _ = oracle.dense(small)
    # A tolerance stops the growth soon after it holds, and truncation still spares three states a port.
    assert small.order <= large.order - 3 * 4 and unseen_error(small, system) < 1e-3
    assert np.linalg.eigvalsh(E).min() > 0 and np.linalg.eigvalsh(A + A.T).max() < 0 and np.allclose(L, B.T)
    assert oracle.error_of(small, system, [0.0]) < 1e-10


def test_looser_tolerances_give_smaller_models(grid):
    system = ek.load(grid(900, loads=3))
    orders = [ek.reduce(system, tol=tol).order for tol in (1e-1, 1e-3, 1e-6)]
    assert orders[0] < orders[1] < orders[2]
