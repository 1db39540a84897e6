"""The fewest states that hold at every check of a box."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle, takewhile
from operator import ge

import numpy as np

from ekmor_gpu._linalg.arrays import cholesky, is_finite, lower_inverse, symmetric_part
from ekmor_gpu._reduction.accuracy.rankings import principal_turn, snapshot_gramian
from ekmor_gpu._reduction.accuracy.truncation import bisect_order
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.subspaces.kernel import common_kernel
from ekmor_gpu._reduction.varied.family import Family
from ekmor_gpu._reduction.varied.part import Check
from ekmor_gpu._reduction.varied.polish import Polisher
from ekmor_gpu._types import Band

# A direction counts for at least this share of its states' energies, which keeps half the digits in their congruence.
_LEAST_ENERGY = 1e-8
# Samples show the top of an error's peak to within the rest.
_SAMPLED_SHARE = 0.98


def truncated(
    whole: Family, kept: int, checks: Sequence[Check], allowed: float, options: Options, unknowns: int
) -> tuple[Family, float]:
    """Gives the smallest family that it finds, and its largest error. The first `kept` states stay."""
    samples = [check.dense_samples(whole.at(check.point)) for check in checks]
    every = range(len(checks))

    def error_at(at: int, family: Family, limit: float = allowed) -> float:
        block, exact = family.at(checks[at].point), checks[at].exact
        if common_kernel(block).shape[1]:
            return np.inf
        error = samples[at].measured(block, limit).worst
        return error if error > limit or exact.is_cheap else max(error, exact.measured(block, limit).worst)

    def holds(at: int, order: int) -> bool:
        return error_at(at, ranked.leading(order)) <= allowed

    candidates = []
    if options.compress and whole.order > kept:
        ranked = _in_energy_units(whole, options.band)
        gramians = (snapshot_gramian(ranked.at(checks[at].point), kept, samples[at], options.band) for at in every)
        ranked, order, passed = ranked.congruence(principal_turn(sum(gramians), kept)), kept, 0
        # An error does not always fall as the order rises, so all checks must pass in a row.
        for at in cycle(every):
            if passed == len(checks) or order == whole.order:
                break
            order, passed = (
                (order, passed + 1) if holds(at, order) else (bisect_order(order, whole.order, partial(holds, at)), 0)
            )
        candidates += [ranked.leading(order)] * (order < whole.order)
        if options.measure == "loaded":
            polisher = Polisher(
                ranked, kept, [(check.point, own) for check, own in zip(checks, samples, strict=True)], unknowns
            )
            with suppress(np.linalg.LinAlgError):
                for V in polisher.subspaces(order, _SAMPLED_SHARE * allowed):
                    candidates.append(ranked.congruence(V))
    for family in reversed(candidates):
        # A peak between the samples may use some of the margin that is left for the points between the checks.
        limit = (allowed + checks[0].tolerance.limit) / 2
        errors = list(takewhile(partial(ge, limit), (error_at(at, family, limit) for at in every)))
        if len(errors) == len(checks):
            return family, max(errors)
    return whole, max(error_at(at, whole, np.inf) for at in every)


def _in_energy_units(family: Family, band: Band) -> Family:
    """An error goes with the energy of the states that are left out. Each state is mixed only with those before it."""
    block = family.at()
    speeds = np.clip(abs(block.poles), 2 * np.pi * band[0], 2 * np.pi * band[1])
    typical = np.sqrt(speeds.min() * np.median(speeds)) if len(speeds) else 0.0
    energy = symmetric_part(typical * block.E - block.A)
    own = energy.diagonal()
    lower = cholesky(energy + np.diag(np.where(own > 0, _LEAST_ENERGY * own, own.max())))
    return family.congruence(lower_inverse(lower).T) if is_finite(lower) else family
