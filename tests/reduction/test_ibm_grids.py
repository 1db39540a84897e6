"""Published answers: IBM's solutions, and errors measured with independent code."""

import lzma

import numpy as np
import pytest
from support.oracle import relative_error

import ekmor_gpu as ek

PICOFARADS = (1e-12, 1e-11)
# States a port: the absolute error of MM, EKS, AEKS and log-spaced real points, with 32 ports.
KNOWN = {
    "ibmpg1": {4: (3.6e-2, 4.0e-2, 6.4e-2), 8: (1.7e-2, 8.7e-3, 2.0e-2, 4.0e-4), 16: (6.6e-3, 7.3e-4)},
    "ibmpg1t": {4: (4.2e-3, 9.6e-3, 7.2e-3), 8: (5.3e-4, 5.5e-4, 9.0e-4, 5.7e-4), 16: (9.6e-6, 2.5e-6)},
}
KNOWN_RELATIVE = {4: (0.86, 0.47, 0.58), 8: (0.70, 0.18, 0.35, 0.009), 16: (0.37, 0.025)}
METHODS = ("mm", "eks", "aeks", "rational")


@pytest.mark.parametrize("name", ["ibmpg1", "ibmpg2"])
def test_dc_voltages_match_ibms_to_their_printed_digits(data, name):
    volts = ek.operating_point(data / f"ibmpg/{name}.spice.xz")
    words = lzma.decompress((data / f"ibmpg/{name}.solution.xz").read_bytes()).decode().split()
    published = {node: float(value) for node, value in zip(words[::2], words[1::2], strict=True) if node != "G"}
    assert len(published) >= len(volts) - 1
    # Six digits of values above 1 V: one unit in the last place.
    assert max(abs(volts[node] - value) for node, value in published.items()) < 1e-5


@pytest.mark.parametrize("name", KNOWN)
def test_errors_are_within_a_factor_of_two_of_the_known_ones(data, name):
    capacitance = PICOFARADS if name == "ibmpg1" else None
    system = ek.load(data / f"ibmpg/{name}.spice.xz", port_count=32, node_capacitance=capacitance)
    hz = np.r_[1, np.geomspace(1e7, 1e12, 26)]
    exact = system.frequency_response(hz)
    with ek.prepare(system, backend="cpu") as prepared:
        for order, errors in KNOWN[name].items():
            for method, known, relative in zip(METHODS, errors, KNOWN_RELATIVE[order], strict=False):
                found = prepared.reduce(method, order_per_port=order, mode="per-port").frequency_response(hz)
                # Points chosen from the spectrum may do much better than log-spaced ones.
                assert known / 2 * (method != "rational") < abs(found - exact).max() < 2 * known
                assert name != "ibmpg1" or relative_error(found, exact) < 2 * relative


@pytest.mark.parametrize(("name", "ports"), [("ibmpg1", 500), ("ibmpg2", 500), ("ibmpg1t", 400), ("ibmpg2t", 800)])
def test_all_methods_reduce_the_grids_at_the_papers_size(data, name, ports):
    capacitance = None if name.endswith("t") else PICOFARADS
    system = ek.load(data / f"ibmpg/{name}.spice.xz", port_count=ports, node_capacitance=capacitance)
    with ek.prepare(system, backend="cpu") as prepared:
        models = [prepared.reduce(method, order_per_port=4) for method in METHODS[:3]]
    exact = system.frequency_response([1e3])
    for model in models:
        assert (model.order, model.report.mode, model.report.stable) == (4 * ports, "per-port", True)
        assert relative_error(model.frequency_response([1e3]), exact) < 1e-5


def test_rational_needs_few_states_on_an_rc_grid(data):
    system = ek.load(data / "ibmpg/ibmpg1.spice.xz", port_count=500, node_capacitance=PICOFARADS)
    model = ek.reduce(system, "rational", tol=1e-3)
    hz = np.geomspace(1.1e8, 0.9e12, 12)
    assert model.report.converged and model.order <= 14 * 500
    assert relative_error(model.frequency_response(hz), system.frequency_response(hz)) < 1e-3
