"""The native order and L D L^T, against dense solves and fill that is known."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, strategies as st
from support.needs import need

import ekmor_gpu as ek
from benchmarks.circuits import KINDS, random_network
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import PackedShifts
from ekmor_gpu._linalg.sparse import canonical, mirroring_signs
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import independent_parts


@pytest.fixture(scope="module", autouse=True)
def built():
    need(native, "the C++ kernels are not built")


def packed_factor(matrix):
    return PackedShifts(matrix.imag, -matrix.real).packed_factor(1j if matrix.dtype.kind == "c" else 0.0)


def conductances(size, density, random):
    links = sp.triu(sp.random_array((size, size), density=density, rng=random), 1)
    return canonical(sp.diags_array((links + links.T).sum(axis=1) + random.uniform(0.1, 1, size)) - links - links.T)


def solved(factor, right):
    panel = np.hstack([right.real, right.imag]) if np.iscomplexobj(right) else right.copy()
    factor.solve_lanes(panel, 0, panel.shape[1])
    return panel[:, :8] + 1j * panel[:, 8:] if np.iscomplexobj(right) else panel


def factor_entries(matrix, order):
    """Below the diagonal, by eliminating in a dense table of who touches whom."""
    touches = matrix.toarray()[np.ix_(order, order)] != 0
    for pivot in range(len(order)):
        later = pivot + 1 + np.flatnonzero(touches[pivot, pivot + 1 :])
        touches[np.ix_(later, later)] = True
    return np.tril(touches, -1).sum()


@given(st.integers(1, 150), st.sampled_from([0, 0.01, 0.05, 0.3, 1]), st.booleans(), st.booleans(), st.integers(0, 99))
def test_symmetric_matrices_with_any_pattern_scale_and_signs(size, density, is_complex, ordered, seed):
    random = np.random.default_rng(seed)
    plain = conductances(size, density, random)
    if is_complex:
        plain = plain + 1j * conductances(size, density / 2, random)
    if ordered:
        order = fill_reducing_order(abs(plain))
        assert sorted(order) == list(range(size))
        plain = plain[order][:, order]
    units, signs = 2.0 ** random.integers(-2, 3, size), random.choice([1.0, 1.0, -1.0], size)
    matrix = canonical(sp.diags_array(signs * units) @ plain @ sp.diags_array(units))
    factor, right = packed_factor(matrix), random.normal(size=(size, 8)).astype(matrix.dtype)
    assert factor.solver == "ldl"
    assert np.allclose(solved(factor, right), np.linalg.solve(matrix.toarray(), right), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 1], [1, 0]],
        [[1e-9, 1], [1, 1]],
        [[2, 1], [0.5, 2]],
        [[2, 1], [0, 2]],
        [[3, 1, 1], [-1, 3, 1], [-1, -1, 3]],
    ],
    ids=["no pivot", "small pivot", "other values", "other pattern", "no signs fit"],
)
def test_superlu_takes_what_ldl_cannot(rows):
    matrix, right = sp.csr_array(np.array(rows, float)), np.arange(8.0 * len(rows)).reshape(-1, 8)
    factor = packed_factor(matrix)
    assert factor.solver == "superlu" and np.allclose(solved(factor, right), np.linalg.solve(rows, right), rtol=1e-13)


@pytest.mark.parametrize("siemens", [(1, 1, 1), (0.1, 0.3, 0.7)])
def test_a_floating_triangle_is_singular(siemens):
    a, b, c = siemens
    with pytest.raises(SingularMatrix):
        packed_factor(sp.csr_array(np.array([[a + b, -a, -b], [-a, a + c, -c], [-b, -c, b + c]], float)))


def test_only_the_rows_of_inductors_are_negated(load):
    system = load("R1 a 0 1\nR2 a b 1\nL1 b c 1n\nR3 c d 1\nL2 d 0 1n\nR4 d e 1\nC1 e 0 1p\nK1 L1 L2 0.5", ["a"])
    assert mirroring_signs(canonical(1e9j * system.E - system.A)).tolist() == [1] * 5 + [-1] * 2


@pytest.mark.parametrize("options", [{}, {"inductive": True}])
@pytest.mark.parametrize("drive", ["current", "voltage"])
def test_grids_need_no_exchange_of_rows(grid, options, drive):
    system = ek.load(grid(2500, loads=4, **options), drive=drive)
    assert ek.reduce(system, "rational", order_per_port=6, backend="cpu").report.solver == "ldl"


def test_a_tree_has_no_fill():
    random = np.random.default_rng(0)
    children = np.arange(1, 400)
    tree = sp.csr_array((np.ones(399), (children, random.integers(0, children))), shape=(400, 400))
    assert factor_entries(tree + tree.T, fill_reducing_order(tree)) == 399


def test_a_mesh_fills_a_third_of_its_band():
    side = 50
    chain = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    mesh = canonical(sp.kronsum(chain, chain))
    assert factor_entries(mesh, fill_reducing_order(mesh)) < side**3 / 3


# Cutsets of inductors need rows exchanged.
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "cutsets"])
def test_a_sweep_of_frequencies_equals_dense_solves(kind, tmp_path):
    text, ports = random_network(5, kind, nodes=300)
    (tmp_path / "network.sp").write_text(text)
    whole = ek.load(tmp_path / "network.sp", ports, drive="voltage")._matrices.to_sparse()
    m = lay_out(whole, *independent_parts(whole), "greedy").matrices
    s = 2j * np.pi * np.geomspace(1e7, 1e12, 60)
    found, is_sure = PackedShifts(m.E, m.A).transfer_function(m.B, m.L).at_many(s)
    m = m.to_dense()
    expected = m.L @ np.linalg.solve(s[:, None, None] * m.E - m.A, m.B[None])
    assert is_sure.all()
    assert (abs(found - expected).max(axis=1) <= 1e-8 * abs(expected).max(axis=1)).all()


def test_a_sweep_is_not_sure_of_a_singular_matrix():
    """Three capacitors to ground, in a ring of resistors whose sum leaves a pivot of mere rounding at DC."""
    links = np.array([[0, 0.1, 0.7], [0.1, 0, 0.3], [0.7, 0.3, 0]])
    A, ports = sp.csr_array(links - np.diag(links.sum(axis=1))), sp.eye_array(3, format="csr")
    assert PackedShifts(ports, A).transfer_function(ports, ports).at_many(np.array([0j, 1j]))[1].tolist() == [
        False,
        True,
    ]
