"""Textbook formulas that share no code with the product."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

HZ = np.geomspace(1.0, 1e12, 37)


def dense(system):
    return [getattr(system, name).toarray() for name in "EABLD"]


def response(matrices, hz):
    E, A, B, L, D = matrices
    return np.array([L @ np.linalg.solve(2j * np.pi * f * E - A, B) + D for f in hz])


def relative_error(found, exact):
    return (abs(found - exact).max(axis=1) / abs(exact).max(axis=1)).max()


def about_common_modes(E, A, B, L):
    """An island with no path to ground gets its common mode as an unknown, or rounding in A would be such a path."""
    size = A.shape[0]
    _, island = connected_components(A, directed=False)
    leaks = np.maximum(abs(A @ np.ones(size)), abs(A.T @ np.ones(size))) > 1e-14 * abs(A.diagonal())
    floats = np.bincount(island, leaks)[island] == 0
    first = np.unique(island, return_index=True)[1][island]
    follows = np.flatnonzero(floats & (first != np.arange(size)))
    T = sp.identity(size) + sp.coo_matrix((np.ones(len(follows)), (follows, first[follows])), (size, size))
    conducts = sp.diags(1.0 - (floats & (first == np.arange(size))))
    return T.T @ E @ T, conducts @ A @ conducts, T.T @ B, L @ T


def solved(system, hz):
    """The response from SuperLU on the system's own matrices, refined in extended precision."""
    E, A, B, L = about_common_modes(system.E, system.A, system.B, system.L)
    wide_E, wide_A = E.astype(np.longdouble), A.astype(np.longdouble)
    drives, found = B.toarray().astype(complex), []
    for s in 2j * np.pi * np.asarray(hz, float):
        factor = splu((s * E - A).tocsc())
        x = factor.solve(drives)
        x += factor.solve((drives - s * (wide_E @ x) + wide_A @ x).astype(complex))
        found.append(L @ x + system.D.toarray())
    return np.array(found)


def error_of(model, reference, hz=HZ):
    """The reference is a circuit's system, or another model."""
    is_model = hasattr(reference, "report")
    return relative_error(
        model.frequency_response(hz), reference.frequency_response(hz) if is_model else solved(reference, hz)
    )


def without_algebraic(matrices):
    """The Schur complement on the range of a symmetric E, wherever its null space lies."""
    E, A, B, L, D = matrices
    sizes, vectors = np.linalg.eigh(E)
    one, two = (vectors[:, side] for side in (sizes > 1e-10 * sizes.max(), sizes <= 1e-10 * sizes.max()))
    lift = two @ np.linalg.solve(-two.T @ A @ two, two.T)
    return (
        one.T @ E @ one,
        one.T @ (A + A @ lift @ A) @ one,
        one.T @ (B + A @ lift @ B),
        (L + L @ lift @ A) @ one,
        D + L @ lift @ B,
    )


def krylov_vectors(matrices, at_zero, at_infinity):
    """The paper's subspace, each vector scaled to length one."""
    E, A, B, _, _ = matrices
    blocks = []
    for solved, multiplied, count in ((A, E, at_zero), (E, A, at_infinity)):
        block = B
        for step in range(count):
            block = np.linalg.solve(solved, multiplied @ block if step else B)
            block = block / np.linalg.norm(block, axis=0)
            blocks.append(block)
    return np.hstack(blocks)


def galerkin(matrices, vectors):
    E, A, B, L, D = matrices
    V = la.orth(vectors, rcond=1e-14)
    return V.T @ E @ V, V.T @ A @ V, V.T @ B, L @ V, D


def moments(matrices, count, at_infinity=False):
    E, A, B, L, _ = matrices
    solved, multiplied = (E, A) if at_infinity else (A, E)
    found, block = [], np.linalg.solve(solved, B)
    for _ in range(count):
        found.append(L @ block)
        block = np.linalg.solve(solved, multiplied @ block)
    return np.array(found)


def loaded_error(found, exact, q=1000):
    """The largest norm of the error, weighed on both sides by the losses and by the reactance over q."""
    worst = 0.0
    for model, H in zip(found, exact, strict=True):
        values, vectors = np.linalg.eigh((H - H.conj().T) / 2j)
        sizes, vectors = np.linalg.eigh((H + H.conj().T) / 2 + vectors * abs(values) @ vectors.conj().T / q)
        weights = vectors / np.sqrt(sizes)
        worst = max(worst, np.linalg.norm(weights.conj().T @ (model - H) @ weights, 2))
    return worst
