"""The native kernels for a single net's dense matrices, against LAPACK and known ranks."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import oracle
from support.needs import need

import ekmor_gpu as ek
from benchmarks.circuits import random_network
from ekmor_gpu._backends.cpu.small import DenseBackend
from ekmor_gpu._linalg import lapack
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.spectrum import spectrum
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors
from ekmor_gpu._model.sum_of_modes import SumOfModes
from ekmor_gpu._model.triangular import TriangularForm


@pytest.fixture(scope="module", autouse=True)
def built():
    need(native, "the C++ kernels are not built")


@given(st.integers(0, 30), st.integers(1, 5), st.integers(1, 5), st.sampled_from([0.1, 1]), st.integers(0, 99))
def test_responses_of_any_shape_and_memory_order(order, inputs, outputs, density, seed):
    random, s = np.random.default_rng(seed), np.array([0, 2j, -0.5 + 1j])
    shapes = (order, order), (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    E, A, B, L, D = (random.normal(size=shape) * (random.random(shape) < density) for shape in shapes)
    # Large entries off the diagonal, so that rows must be exchanged.
    A += 50 * np.eye(order)[random.permutation(order)]
    expected = np.array([L @ np.linalg.solve(at * E - A, B) + D for at in s])
    block = Block(E, A, B, L, D, np.arange(inputs), np.arange(outputs))
    assert block.suits_kernel and np.allclose(block.at(s), expected, rtol=1e-12, atol=1e-14)
    assert np.allclose(block.transposed().at(s), expected.transpose(0, 2, 1), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
@pytest.mark.parametrize("noise", [None, np.zeros((1, 6))], ids=["native", "numpy"])
def test_errors_of_columns_that_are_off_equal_zero_or_not_finite(unit, noise):
    exact = unit * np.array([[[3 + 4j, 1, 0, 0, 1, 1], [4.9, 2, 0, 0, 1, 1]]])
    found = unit * np.array([[[3.9 + 4j, 1, 0, 1, np.nan, 1], [5.5 + 0.8j, 2, 0, 0, 9, 1]]])
    found[0, 1, 5] = np.inf
    assert column_errors(found, exact, noise)[0] == pytest.approx([0.2, 0, 0, 1e300, 1e300, 1e300], rel=1e-14)


def test_a_pole_on_the_axis_is_an_error():
    one, port = np.ones((1, 1)), np.arange(1)
    with pytest.raises(ek.EkmorError, match="pole at 0 Hz"):
        Block(one, 0 * one, one, one, 0 * one, port, port).response(np.array([1.0, 0.0]))


@given(st.integers(1, 20), st.integers(1, 8), st.lists(st.integers(0, 8), min_size=1, max_size=5), st.integers(0, 99))
def test_a_basis_is_orthonormal_and_gains_the_rank_of_each_panel(rows, width, ranks, seed):
    random, stack, total = np.random.default_rng(seed), DenseBackend().stack(rows, width, True, 1), 0
    directions = np.linalg.qr(random.normal(size=(rows, rows)))[0]
    for rank in ranks:
        new = min(rank, width, rows - total)
        mixing = np.linalg.qr(random.normal(size=(width, width)))[0][:new]
        panel = directions[:, :total] @ random.normal(size=(total, width)) + directions[:, total : total + new] @ mixing
        panel, total = panel * 10.0 ** random.integers(-30, 30, width), total + new
        stack.append_orthonormal(panel)
        V, live = stack.vectors()[0], stack.live()[0]
        assert live.sum() == total and abs(V.T @ V - np.diag(live)).max() < 1e-14
        assert (abs(V @ (V.T @ panel) - panel) <= 1e-12 * abs(panel).max(axis=0)).all()


@pytest.mark.parametrize("kind", ["rc", "rlc"])
@pytest.mark.parametrize("nodes", [30, 150])
def test_a_net_is_measured_and_reduced_as_by_the_reference(load, kind, nodes):
    system, hz = load(*random_network(3, kind, nodes, 3)), np.geomspace(1, 1e12, 40)
    fast, plain = (ek.reduce(system, order_per_port=3, backend=name) for name in ("auto", "scipy"))
    assert oracle.error_of(fast, plain) < 1e-9
    model = ek.reduce(system, tol=1e-4)
    exact = oracle.response(oracle.dense(system), hz)
    assert model.report.converged and oracle.relative_error(model.frequency_response(hz), exact) < 1e-4


def test_a_triangular_form_gives_the_states_of_a_singular_system():
    random = np.random.default_rng(3)
    E, A, B = (
        np.diag(np.arange(30) % 4 * 1.0),
        random.normal(size=(30, 30)) - 8 * np.eye(30),
        random.normal(size=(30, 2)),
    )
    form = TriangularForm(Block(E, A, B, B.T, np.zeros((2, 2)), np.arange(2), np.arange(2)), 1.7)
    for s in (1j * np.geomspace(0.01, 100, 20), np.array([3j])):
        assert np.allclose(form.states(s), np.hstack([np.linalg.solve(at * E - A, B) for at in s]), rtol=0, atol=1e-12)


def test_modes_of_a_voltage_driven_rlc_model(load):
    """Its port currents would form Jordan blocks at infinity, which leave a sum of all modes no digit."""
    (m,) = ek.reduce(load(*random_network(2, "rlc", 100, 3), drive="voltage"), order_per_port=12)._blocks
    hz = np.geomspace(1e7, 1e12, 30)
    states = np.array([np.linalg.solve(s * m.E - m.A, m.B) for s in 2j * np.pi * hz])
    summed = SumOfModes(m, modes := m.modes(1e10))
    assert column_errors(summed.response(hz), m.L @ states + m.D).max() < 1e-9
    assert summed.errors(hz).max() < 1e-8
    assert column_errors(modes.states(2j * np.pi * hz, m.B)[None], np.hstack(states)[None]).max() < 1e-9


def test_lapacks_routines_give_what_their_definitions_say():
    random = np.random.default_rng(0)
    vectors, B = random.normal(size=(70, 50)), random.normal(size=(50, 3))
    gram, solution = vectors @ vectors.T, B.copy()
    factor, chosen = lapack.pivoted_cholesky(np.triu(gram), 1e-8)
    lower = np.tril(factor)
    assert len(chosen) == 50 and np.allclose(lower @ lower.T, gram[chosen][:, chosen])
    lapack.lower_solve(factor, solution)
    assert np.allclose(lower @ solution, B)


@pytest.mark.parametrize("size", [5, 97, 145, 146, 333])
@pytest.mark.parametrize("kind", ["spread", "graded", "repeated", "diagonal"])
def test_a_spectrum_gives_the_response_of_its_matrix(size, kind):
    random = np.random.default_rng(size)
    values = {"graded": -np.geomspace(1e-9, 1, size), "repeated": random.integers(-3, 1, size) * 1.0}
    values = values.get(kind, random.normal(size=size))
    vectors = np.eye(size) if kind == "diagonal" else np.linalg.qr(random.normal(size=(size, size)))[0]
    B = random.normal(size=(size, 37))
    found, turned = spectrum(vectors * values @ vectors.T, B)
    assert abs(found - np.sort(values)).max() < 1e-13
    expected = B.T @ vectors / (values + 0.1j) @ vectors.T @ B
    assert abs(turned.T / (found + 0.1j) @ turned - expected).max() < 1e-12 * abs(expected).max()
