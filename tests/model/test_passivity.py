import numpy as np
import pytest
import scipy.linalg as la

import ekmor_gpu as ek
from benchmarks.circuits import random_network
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.passivity import check_passivity


def lowest_eigenvalue(model):
    H = model.frequency_response(np.geomspace(1e6, 1e14, 400))
    return (np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0] / abs(H).max(axis=(1, 2))).min()


def test_a_per_port_model_is_found_active_where_the_block_model_is_passive(load):
    system = load(*random_network(2, "rc", 12, 5))
    per_port, block = (ek.reduce(system, "mm", order_per_port=2, mode=mode) for mode in ("per-port", "block"))
    assert per_port.report.passive is False and lowest_eigenvalue(per_port) < -1e-4
    assert any("block" in note for note in per_port.report.notes)
    assert (block.report.passive, block.report.passivity_method) == (True, "structure") and lowest_eigenvalue(block) > 0


def test_a_passive_per_port_model_passes_by_eigenvalues(load):
    report = ek.reduce(load(*random_network(2, "rlc", 6, 2)), order_per_port=40, mode="per-port").report
    assert (report.passive, report.passivity_method) == (True, "Hamiltonian eigenvalues")


@pytest.mark.parametrize(("depth", "passive"), [(1.998, True), (2.002, False)])
def test_a_violation_between_all_samples(depth, passive):
    """A pole of width w adds depth x w / (x^2 + w^2) at the distance x from it. That is -depth / 2 at x = -w."""
    pole, width = 1e9, 1e4
    A, L = np.array([[-width, -pole], [pole, -width]]), np.array([[0, -2 * depth * width]])
    block = Block(np.eye(2), A, np.array([[1.0], [0]]), L, np.ones((1, 1)), np.arange(1), np.arange(1))
    assert (block.at(1j * (pole + width * np.linspace(-3, 3, 601))).real.min() > 0) == passive
    found, how = check_passivity([block], 1, (1.0, 1e12))
    assert found == passive and how.startswith("Hamiltonian")


def test_a_large_model_says_that_it_was_sampled():
    report = ek.reduce(
        ek.DescriptorSystem(np.eye(400), la.toeplitz([-9.0, 0.1, *[0] * 398]), np.eye(400)[:, ::2]),
        order_per_port=2,
        band=(0.01, 10),
    ).report
    assert report.passive and report.passivity_method.startswith("sampled")


def test_an_unstable_model_of_a_stable_system_is_reported():
    """The first Krylov vector is (1, 1), and its Rayleigh quotient is +4."""
    A = np.array([[-1.0, 10], [0, -1]])
    model = ek.reduce(ek.DescriptorSystem(None, A, A @ [1, 1]), order_per_port=1)
    assert model.A.toarray() == pytest.approx(4)
    assert model.report.stable is False and any("not in passive form" in note for note in model.report.notes)
