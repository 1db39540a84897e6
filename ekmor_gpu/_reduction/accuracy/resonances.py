"""Where the system's resonances are. Samples alone cannot find one that a model does not have yet.

A circuit without inductors has none. A small system's poles come from one decomposition. And every mode that rings
keeps half its energy in the inductors, so a small model that is driven from their branches shows them all.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.sparse import canonical, dense, mirroring_signs
from ekmor_gpu._model.modes import poles_near, shifts_over
from ekmor_gpu._model.sampling import LOSSLESS_DISTANCE, sharp
from ekmor_gpu._reduction.accuracy.branch_model import poles_at_the_branches
from ekmor_gpu._reduction.accuracy.estimators import HierarchicalEstimator
from ekmor_gpu._reduction.accuracy.full_order import solved_response
from ekmor_gpu._reduction.accuracy.greedy import greedy
from ekmor_gpu._reduction.accuracy.krylov_surrogate import KrylovSurrogate
from ekmor_gpu._reduction.accuracy.peak_rounding import PeakRounding, peak_rounding_of
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.auto import auto
from ekmor_gpu._reduction.subspaces.end_points import EndPoints
from ekmor_gpu._reduction.subspaces.factors import Factors
from ekmor_gpu._reduction.subspaces.pencil import Pencil
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._system.layout import Layout
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.structure import row_magnitudes
from ekmor_gpu._types import Array, Band

# Unknowns that store energy: all eigenvalues of so many take a blink, about as long as a search, and ten seconds.
_SMALL, _QUICK, _AFFORDABLE = 500, 1500, 3000
# With more branches than this share of those unknowns, a search finds most of the poles, and more slowly.
_FEW_BRANCHES = 1 / 32
# Up to the first, each branch is driven alone. More are driven in so many mixtures, by a model of so many states.
_EVERY_BRANCH, _MIXTURES, _SEARCH_STATES = 8, 4, 400

NONE = "no resonances, as the poles are real"
ALL_POLES = "all resonances, from the system's poles"
EVERY_BRANCH = "all resonances, from the inductors' branches"
MIXTURES = "the resonances that random mixtures of the inductors' branches show"
INCOMPLETE = "not all resonances"


@dataclass(frozen=True)
class Resonances:
    poles: Array | None  # the sharp ones in the band; None if all poles are real
    how: str
    peak_rounding: PeakRounding = field(default_factory=PeakRounding)


def find_resonances(layout: Layout, factors: Factors, band: Band, form: Form) -> Resonances:
    if not layout.resonant:
        return Resonances(None, NONE)
    found = _searched(layout, factors, band, form)
    assert found.poles is not None
    return replace(found, peak_rounding=peak_rounding_of(found.poles, layout.matrices, factors))


def _searched(layout: Layout, factors: Factors, band: Band, form: Form) -> Resonances:
    matrices = layout.matrices
    storing = np.flatnonzero(row_magnitudes(matrices.E) > 0)
    searched = Resonances(np.zeros(0, complex), INCOMPLETE)
    if len(storing) > _SMALL:
        branches = _branches(matrices, storing)
        is_circuit = form.stable and len(branches) < len(storing)
        if is_circuit and (damped := poles_at_the_branches(matrices, factors, branches, band)) is not None:
            return Resonances(damped, EVERY_BRANCH)
        if len(storing) > _QUICK or len(branches) < len(storing) * _FEW_BRANCHES:
            searched = _from_branches(layout, factors, branches, band, form)
    if searched.how != INCOMPLETE or len(storing) > _AFFORDABLE:
        return searched
    try:
        poles = [_all_poles(matrices, factors, storing, shift) for shift in shifts_over(band)]
    except SingularMatrix:
        return searched
    return Resonances(sharp(np.concatenate(poles), band), ALL_POLES)


def _all_poles(matrices: Matrices, factors: Factors, storing: Array, shift: float) -> Array:
    """The eigenvalues of (shift E - A)^-1 E that are not zero belong to its storing rows and columns."""
    if not len(storing):
        return np.zeros(0, complex)
    rows = sp.eye_array(matrices.size, format="csr")[storing]
    inverse = factors.shifts.transfer_function(matrices.E[:, storing], dense(rows) if matrices.is_dense else rows)(
        shift
    )
    return poles_near(shift, to_host(namespace(inverse).linalg.eigvals(inverse)))


def _branches(matrices: Matrices, storing: Array) -> Array:
    """The inductors, or the capacitors if those are fewer. In a system that is no such circuit, all states."""
    signs = mirroring_signs(canonical(matrices.A + 1j * matrices.E))
    sides = [] if signs is None else [storing[signs[storing] == sign] for sign in (-1, 1)]
    return min((side for side in sides if len(side)), key=len, default=storing)


def _from_branches(layout: Layout, factors: Factors, branches: Array, band: Band, form: Form) -> Resonances:
    matrices, count = layout.matrices, len(branches)
    is_each = count <= _EVERY_BRANCH
    mixtures = np.eye(count) if is_each else np.random.default_rng(0).normal(size=(count, _MIXTURES))
    # In these units every mode is driven about equally hard.
    weights = np.sqrt(row_magnitudes(matrices.E)[branches])[:, None] * mixtures
    B = sp.eye_array(matrices.size, format="csc")[:, branches] @ sp.csr_array(weights)
    ports = np.arange(B.shape[1])
    # A branch that is open at one end has no response to be relative to. Every resonance stands above this floor.
    floor = sp.eye_array(len(ports)) / (2 * np.pi * band[1])
    driven = layout.driven_by(B, B.T, floor)
    pencil = Pencil(driven, factors.for_one_search(), eliminate=False)
    # One mode is a share of about 1 / count of this response, and must stand far above the error.
    tol = min(1e-4, 1e-2 / count)
    options = Options("auto", True, band, _SEARCH_STATES // len(ports), tol, aeks_m=1, compress=False)
    tolerance = Tolerance(options, Form(form.stable, form.stable), finest=LOSSLESS_DISTANCE)
    schedule = auto(EndPoints(pencil, band), -np.log10(tol), len(ports), _MIXTURES)
    response = solved_response(driven.matrices, factors.shifts, ports, ports, factors.backend.threads)
    estimator = HierarchicalEstimator(response, tolerance, np.zeros(0, complex), spare_solves=1)
    surrogate = KrylovSurrogate(Arnoldi(pencil, schedule, ports, True, 8), ports, tolerance, is_measured=False)
    (found,) = greedy(surrogate, [estimator], tolerance)
    how = INCOMPLETE if found.error > tol else EVERY_BRANCH if is_each else MIXTURES
    return Resonances(sharp(found.block.poles_in(band), band), how)
