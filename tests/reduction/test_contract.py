"""What every back end must do, judged by dense mathematics."""

import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import oracle
from support.oracle import HZ, dense, relative_error

import ekmor_gpu as ek
from benchmarks.circuits import random_network

# Of five blocks, how many each method takes at zero and at infinity.
SPLITS = {"mm": (5, 0), "eks": (3, 2), "aeks": (2, 3)}
MODES = ("block", "per-port")


def on_host(arrays):
    return [array.get() if hasattr(array, "get") else array for array in arrays]


def expected_response(matrices, split, mode):
    E, A, B, L, D = matrices
    groups = [slice(None)] if mode == "block" else [slice(at, at + 1) for at in range(B.shape[1])]
    parts = [(E, A, B[:, group], L, D[:, group]) for group in groups]
    return np.concatenate([oracle.response(oracle.galerkin(m, oracle.krylov_vectors(m, *split)), HZ) for m in parts], 2)


@pytest.mark.parametrize("kind", ["rc", "rlc"])
@pytest.mark.parametrize("method", SPLITS)
def test_the_basis_is_orthonormal_and_spans_the_papers_subspace(backend, load, kind, method):
    system = load(*random_network(1, kind, 120))
    with ek.prepare(system, backend=backend) as prepared:
        E, A, B, L, _, V = on_host(prepared.project(method, order_per_port=5))
    vectors = oracle.krylov_vectors(dense(system), *SPLITS[method])
    assert V.shape == (system.order, 15)
    assert abs(V.T @ V - np.eye(15)).max() < 1e-13
    assert abs(vectors - V @ (V.T @ vectors)).max() < 1e-9
    for found, expected in ((E, V.T @ system.E @ V), (A, V.T @ system.A @ V), (B, V.T @ system.B), (L, system.L @ V)):
        assert abs(found - expected).max() < 1e-12 * abs(expected).max()


def test_the_basis_of_a_singular_model_is_orthonormal_in_its_states(backend, grid):
    system = ek.load(grid(300, inductive=True, loads=3))
    with ek.prepare(system, backend=backend) as prepared:
        V = on_host(prepared.project("eks", order_per_port=5))[-1]
    E, A, B, L, D = dense(system)
    one, two = E.any(axis=1), ~E.any(axis=1)
    assert two.any() and abs(A[two] @ V).max() < 1e-12 * abs(A).max()
    assert abs(V[one].T @ V[one] - np.eye(15)).max() < 1e-13
    schur = A[one][:, one] - A[one][:, two] @ np.linalg.solve(A[two][:, two], A[two][:, one])
    vectors = oracle.krylov_vectors((E[one][:, one], schur, B[one], L[:, one], D), 3, 2)
    assert abs(vectors - V[one] @ (V[one].T @ vectors)).max() < 1e-9


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["rc", "rlc", "singular"])
@pytest.mark.parametrize("method", SPLITS)
def test_the_model_is_the_dense_projection_and_matches_the_moments(backend, load, kind, method, mode):
    system = load(*random_network(4, kind, 110))
    regular = oracle.without_algebraic(dense(system))
    assert (len(regular[0]) < system.order) == (kind == "singular")
    model = ek.reduce(system, method, order_per_port=5, mode=mode, backend=backend)
    assert (model.order, model.report.backend, model.report.mode) == (15, backend, mode)
    assert relative_error(model.frequency_response(HZ), expected_response(regular, SPLITS[method], mode)) < 1e-6
    for count, at_infinity in zip(SPLITS[method], (False, True), strict=True):
        found, expected = (oracle.moments(m, count, at_infinity) for m in (dense(model), regular))
        for one, other in zip(found, expected, strict=True):
            assert abs(one - other).max() < 1e-7 * abs(other).max()
    assert np.allclose(model.D.toarray(), regular[4], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("m", "order", "split"), [(1, 4, (2, 2)), (2, 7, (3, 4)), (5, 6, (1, 5))])
def test_aeks_takes_m_cheap_steps_for_each_dear_one(backend, load, m, order, split):
    system = load(*random_network(2, "rc", 60, 1))
    model = ek.reduce(system, "aeks", order_per_port=order, aeks_m=m, backend=backend)
    assert relative_error(model.frequency_response(HZ), expected_response(dense(system), split, "block")) < 1e-7


def test_aeks_favours_zero_when_a_is_the_sparser(backend):
    random = np.random.default_rng(0)
    root = random.normal(size=(40, 40))
    system = ek.DescriptorSystem(1e-9 * (root @ root.T + np.eye(40)), -np.diag(random.uniform(1, 9, 40)), root[:, 0])
    model = ek.reduce(system, "aeks", order_per_port=4, backend=backend)
    assert relative_error(model.frequency_response(HZ), expected_response(dense(system), (3, 1), "block")) < 1e-8


@pytest.mark.parametrize("mode", MODES)
def test_rational_interpolates_at_its_points(backend, load, mode):
    system = load(*random_network(3, "singular", 110))
    model = ek.reduce(system, "rational", order_per_port=5, mode=mode, backend=backend)
    hz = np.array(model.report.points) / (2j * np.pi)
    assert len(hz) > 3
    assert relative_error(oracle.response(dense(model), hz), oracle.response(dense(system), hz)) < 1e-9


@pytest.mark.parametrize("mode", MODES)
def test_outputs_that_are_not_the_inputs_and_the_callers_matrices_unchanged(backend, mode):
    random = np.random.default_rng(5)
    A = sp.random_array((130, 130), density=0.04, rng=random, format="csr") - 6 * sp.eye_array(130)
    E = sp.csc_array(1e-10 * (sp.eye_array(130) + 0.2 * sp.eye_array(130, k=1)))
    given = [E, A, random.normal(size=(130, 2)), random.normal(size=(3, 130)), random.normal(size=(3, 2))]
    copies = [matrix.copy() for matrix in given]
    system = ek.DescriptorSystem(*given)
    before = dense(system)
    model = ek.reduce(system, order_per_port=5, mode=mode, backend=backend)
    assert relative_error(model.frequency_response(HZ), expected_response(before, (3, 2), mode)) < 1e-8
    for one, other in zip([*given, *dense(system)], [*copies, *before], strict=True):
        assert abs(one - other).max() == 0


@pytest.mark.parametrize("mode", MODES)
def test_a_space_that_runs_out_gives_a_smaller_exact_model(backend, mode):
    B = np.zeros((30, 3))
    B[:4, 0] = B[:4, 1] = [1, 2, 3, 4]
    system = ek.DescriptorSystem(1e-9 * np.eye(30), -np.diag(np.arange(1.0, 31)), B)
    model = ek.reduce(system, order_per_port=7, mode=mode, backend=backend)
    assert model.order == {"block": 4, "per-port": 8}[mode]
    assert np.allclose(model.frequency_response(HZ), oracle.response(dense(system), HZ), rtol=1e-10, atol=0)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("kind", "drive"), [("floating", "current"), ("floating", "voltage"), ("cutsets", "voltage")])
def test_a_tolerance_holds_where_zero_or_infinity_is_not_allowed(backend, load, kind, drive, mode):
    system = load(*random_network(7, kind, 14, 2), drive=drive)
    model = ek.reduce(system, tol=1e-4, mode=mode, backend=backend)
    assert model.report.converged and oracle.error_of(model, system) < 1e-4


def test_a_resistive_network_needs_no_states(backend, load):
    model = ek.reduce(load("R1 a 0 2\nR2 a b 3", ["a", "b"]), backend=backend)
    assert model.order == 0 and np.allclose(model.frequency_response([1e6]), [[2, 2], [2, 5]])


def test_a_prepared_system_keeps_its_factors(backend, load):
    elements, ports = random_network(8, "singular", 110, 4)
    with ek.prepare(load(elements, ports), backend=backend) as prepared:
        prepared.reduce(order_per_port=2, ports=ports[:1])
        held = prepared.factorizations
        model = prepared.reduce(order_per_port=4, ports=[ports[3], 1])
        assert prepared.factorizations == held > 0
    assert prepared.factorizations == 0 and model.output_names == (ports[3], ports[1])
    regular = oracle.without_algebraic(dense(load(elements, [ports[3], ports[1]])))
    assert relative_error(model.frequency_response(HZ), expected_response(regular, (2, 2), "block")) < 1e-7


def test_separate_nets_and_ragged_panels_keep_the_ports_in_order(backend, load):
    """Two parts large enough for factors of their own, with their ports interleaved."""
    nets = [ek.DescriptorSystem(*ladder(2100 + 50 * at, 9 + at)) for at in range(2)]
    E, A, B = (sp.block_diag([getattr(net, name) for net in nets], format="csr") for name in "EAB")
    order = np.random.default_rng(0).permutation(19)
    model = ek.reduce(ek.DescriptorSystem(E, A, B[:, order]), order_per_port=2, mode="per-port", backend=backend)
    exact = la.block_diag(*(net.L @ sp.linalg.spsolve(-net.A.tocsc(), net.B.toarray()) for net in nets))
    assert np.allclose(model.frequency_response([0])[0], exact[order][:, order], rtol=1e-9, atol=1e-12)


def ladder(size, ports):
    conductance = sp.diags_array([-1.0, 2.0001, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return 1e-12 * sp.eye_array(size), -conductance, sp.eye_array(size, format="csc")[:, : 20 * ports : 20]


def test_ibmpg1t_has_the_known_error(backend, data):
    system = ek.load(data / "ibmpg/ibmpg1t.spice.xz", port_count=32)
    hz = np.geomspace(1e7, 1e11, 9)
    model = ek.reduce(system, "eks", order_per_port=8, mode="per-port", backend=backend)
    assert 5.5e-4 / 2 < abs(model.frequency_response(hz) - system.frequency_response(hz)).max() < 5.5e-4 * 2


def test_the_contract_holds_on_the_stand_in_from_several_threads_at_once(device, write):
    def load(elements, *ports, **options):
        return ek.load(write(f"* test\n{elements}\n", f"{threading.get_ident()}.sp"), *ports, **options)

    on_cuda, jobs = ("cuda", load), []
    for method in SPLITS:
        jobs += [(test_the_basis_is_orthonormal_and_spans_the_papers_subspace, *on_cuda, "rlc", method)]
    for mode in MODES:
        for kind, method in product(("rc", "rlc", "singular"), SPLITS):
            jobs += [(test_the_model_is_the_dense_projection_and_matches_the_moments, *on_cuda, kind, method, mode)]
        jobs += [
            (test_rational_interpolates_at_its_points, *on_cuda, mode),
            (test_outputs_that_are_not_the_inputs_and_the_callers_matrices_unchanged, "cuda", mode),
            (test_a_space_that_runs_out_gives_a_smaller_exact_model, "cuda", mode),
            (test_a_tolerance_holds_where_zero_or_infinity_is_not_allowed, *on_cuda, "cutsets", "voltage", mode),
        ]
    jobs += [
        (test_a_resistive_network_needs_no_states, *on_cuda),
        (test_a_prepared_system_keeps_its_factors, *on_cuda),
        (test_separate_nets_and_ragged_panels_keep_the_ports_in_order, *on_cuda),
    ]
    with ThreadPoolExecutor(4) as pool:
        for running in [pool.submit(*job) for job in jobs]:
            running.result()
