"""One numeric factorization on all cores, beside MKL's PARDISO. It needs `pip install pypardiso`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.common import generated_grid, ibm_grid, judge, show_machine, timed
from ekmor_gpu._backends.cpu.backend import CpuBackend
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.sparse import canonical, submatrix

POSITIVE_DEFINITE, ANALYSIS, FACTORING, SOLVING = 2, 11, 22, 33


def pardiso_phase(solver: Any, phase: int, upper: sp.csr_matrix, right: np.ndarray) -> np.ndarray:
    solver.set_phase(phase)
    return solver._call_pardiso(upper, right)


def compare(name: str, G: sp.csr_array) -> None:
    from pypardiso import PyPardisoSolver

    backend, solver = CpuBackend(), PyPardisoSolver(mtype=POSITIVE_DEFINITE)
    upper, right = sp.csr_matrix(sp.triu(G)), np.ones((G.shape[0], 1), order="F")
    ordering, order = timed(lambda: fill_reducing_order(G, backend.ordering))
    ordered = canonical(submatrix(G, order))
    shifts = backend.shifts(0 * ordered, -ordered)
    first = timed(lambda: shifts.factor(0.0))[0]
    analysis = timed(lambda: pardiso_phase(solver, ANALYSIS, upper, right))[0]
    # Each in a row of its own: MKL's threads spin for a while after a call.
    theirs = timed(lambda: pardiso_phase(solver, FACTORING, upper, right), 9)[0]
    their_residual = abs(G @ pardiso_phase(solver, SOLVING, upper, right) - right).max()
    solver.free_memory(everything=True)
    ours, factor = timed(lambda: shifts.factor(0.0), 9)
    residual = abs(ordered @ factor.solve(backend.copy(right))[:, :1] - right).max()
    print(f"{name}, {G.shape[0]:,} unknowns")
    print(f"  ldl: analysis {ordering + first - ours:.2f} s, factor {ours:.3f} s, residual {residual:.0e}")
    print(f"  PARDISO: analysis {analysis:.2f} s, factor {theirs:.3f} s, residual {their_residual:.0e}")
    judge("  time over PARDISO's", ours / theirs, at_most=1)


if __name__ == "__main__":
    show_machine()
    compare("ibmpg2", -ibm_grid("ibmpg2").A)
    compare("generated", -generated_grid(1_000_000, 16).A)
