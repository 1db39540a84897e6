"""The route for a box of values: one basis that is grown corner by corner, and then truncated for them all."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ekmor_gpu._reduction.accuracy import giving_up
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import GroupModel, outcome_of
from ekmor_gpu._reduction.run import PartModels, Run
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._reduction.varied.basis import SharedBasis
from ekmor_gpu._reduction.varied.family import Family
from ekmor_gpu._reduction.varied.part import Check, VariedPart
from ekmor_gpu._reduction.varied.truncation import truncated
from ekmor_gpu._system.matrices import DENSE_MODEL_SIZE
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._system.stamps import Terms
from ekmor_gpu._types import Array

# Shares of the tolerance: for the basis, and for the truncated model, which leaves the rest to the points between.
_BASIS_SHARE, _MODEL_SHARE = 0.1, 0.9
# Where the corners are too many to check them all, more is left to the others.
_SHARE_IF_SAMPLED = 0.5
# Each round checks so many new inner points, until a round finds the model right at them all.
_INNER_POINTS, _MOST_ROUNDS = 8, 6
# The basis may have so many times the states that a model may have.
_ROOM_TO_TRUNCATE = 2


def reduce_parts(run: Run, selections: Sequence[Selection]) -> list[PartModels]:
    assert run.terms
    return run.by_panels("box", partial(box_model, terms=run.terms), selections)


def box_model(system: FactoredSystem, selection: Selection, options: Options, inputs: Array, terms: Terms) -> Outcome:
    assert options.vary and options.tol
    part, limit, size = (
        VariedPart(system, selection, options, terms),
        options.steps * len(inputs),
        system.partition.size_of(selection),
    )
    basis = SharedBasis(part, options, limit if options.limit_is_given else _ROOM_TO_TRUNCATE * limit)
    family, error = _searched(part, basis, options, system)
    is_whole = (error > options.tol or family.order >= size) and size <= min(limit, DENSE_MODEL_SIZE)
    family, error = (part.itself(), 0.0) if is_whole else (family, error)
    obstacle = ""
    if error > options.tol:
        way_out = (
            f"Narrow --vary or --band, or raise the limit of {options.steps} states a port (--max-order-per-port)."
        )
        obstacle = way_out if family.order >= limit else giving_up.ROUNDING
    model = GroupModel(family.at(), True, 0, error, obstacle=obstacle, is_whole=is_whole, terms=family.terms.copy())
    return outcome_of([part.driven.at_the_ports(model, selection)])


def _searched(part: VariedPart, basis: SharedBasis, options: Options, system: FactoredSystem) -> tuple[Family, float]:
    """The smallest family that holds at the corners and at new inner points, and its largest error at any of them."""
    assert options.vary and options.tol
    box, tol, random = options.vary, options.tol, np.random.default_rng(0)
    checks, worst = list[Check](), 0.0
    share = _MODEL_SHARE if len(box.corners()) == 2 ** len(box.ranges) else _SHARE_IF_SAMPLED
    points = np.r_[np.ones((1, len(box.ranges))), box.corners(), box.inner_points(_INNER_POINTS, random)]
    # Each check is made just before it is used, while its point's matrices are held.
    waiting = (part.check(point, basis.family.at(point)) for point in points)
    for _ in range(_MOST_ROUNDS):
        for check in waiting:
            error = basis.fit(check, _BASIS_SHARE * tol)
            system.watcher(basis.family.order, error)
            if error > tol:
                return basis.family, error
            checks.append(check)
            worst = max(worst, error)
        family, error = truncated(
            basis.family, basis.dc_states, checks, max(share * tol, worst), options, part.layout.matrices.size
        )
        unseen, errors = [], []
        for point in box.inner_points(_INNER_POINTS, random):
            unseen.append(part.check(point, basis.family.at(point)))
            errors.append(unseen[-1].exact.measured(family.at(point), np.inf).worst)
        if max(errors) <= (1 + share) / 2 * tol:
            break
        waiting = (check for check in unseen)
    return family, max(error, *errors)
