"""How the DC voltages of a circuit's own supplies follow a box, from a few of its operating points."""

import numpy as np

from ekmor_gpu._model.variation import DcShift
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._system.box import term_weights
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.stamps import Terms
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array

# The shift is foreseen to this share of the tolerance at so many points in a row, and one more for each group.
_SHARE, _POINTS_IN_A_ROW = 0.01, 3
# The shifts of a few groups span only a few directions, so this many points are never all needed.
_INNER_POINTS = 200
# A shift below this share of the operating point is its rounding.
_ROUNDING = 1e-10


def dc_shift(system: DescriptorSystem, outputs: Array, terms: Terms, options: Options) -> DcShift | None:
    """None if the circuit has no supplies, or no resistor varies."""
    assert options.vary and options.tol
    stamps, box = terms.stamps, options.vary
    is_static = np.bincount(terms.term_of, ~stamps.is_storing, len(terms.exponents)) > 0
    if not system._supplies or not terms.exponents[is_static].any():
        return None
    masks = [~stamps.is_storing & (terms.term_of == term) for term in range(len(is_static))]
    matrices, nominal = list(map(stamps.matrix, masks)), steady_state(system.A, system._supplies.forcing)
    flows = stamps.values * (stamps.sensed.T @ nominal + stamps.offsets)
    residuals, basis = np.array([stamps.into @ (flows * mask) for mask in masks]), np.zeros((system.order, 0))

    def projected() -> DcShift:
        # The least residual decides, since no loss holds an inductor's current in a congruence.
        images = [np.c_[matrix @ basis, own] for matrix, own in zip(matrices, residuals, strict=True)]
        small = np.array(np.hsplit(np.linalg.qr(np.hstack(images), "r"), len(images)))
        return DcShift(small[:, :, :-1], small[:, :, -1], system.L[outputs] @ basis)

    points = np.r_[box.corners(), box.inner_points(_INNER_POINTS, np.random.default_rng(0))]
    every = [np.where(is_static, term_weights(terms.exponents, point), 1.0) for point in points]
    shift, foreseen = projected(), 0
    for weights in map(np.array, dict.fromkeys(map(tuple, every))):
        exact = steady_state(
            sum(w * matrix for w, matrix in zip(weights.tolist(), matrices, strict=True)), (weights - 1) @ residuals
        )
        allowed = _SHARE * options.tol * abs(exact).max() + _ROUNDING * abs(nominal).max()
        foreseen = foreseen + 1 if abs(basis @ shift.states(weights) - exact).max() <= allowed else 0
        if foreseen == _POINTS_IN_A_ROW + len(box.ranges):
            break
        if not foreseen and basis.shape[1] < system.order:
            basis = np.linalg.qr(np.c_[basis, exact])[0]
            shift = projected()
    return shift
