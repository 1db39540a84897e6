"""A Krylov basis as the surrogate. It is extended by its schedule, and at the points where its models miss."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, log10, pi
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import is_on_device, like, namespace, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import weighted_difference
from ekmor_gpu._model.sampling import active_lattice
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._reduction.accuracy.estimators import Estimator
from ekmor_gpu._reduction.accuracy.greedy import Miss
from ekmor_gpu._reduction.accuracy.rankings import balanced, by_principal_directions
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.accuracy.truncation import Ranking
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._reduction.subspaces.schedule import rounded
from ekmor_gpu._types import Array

# Of the tolerance: a model that will be truncated leaves most of it for that, and any other a margin.
_SHARE_BEFORE_TRUNCATION, _SHARE = 0.25, 0.8
# Up to this order, a whole sweep costs little more than a look at one frequency first.
_SMALL_ORDER = 12
# Between two reviews, the steps grow by at least this share, so that the reviews cost no more than the steps.
_GROWTH = 1 / 8
# One step seldom gains more than this factor, so a group that is further off takes two.
_GAIN_PER_STEP = 4
# Real points lie on a lattice of so many a decade, so that a prepared system meets its factors again.
_POINTS_PER_DECADE = 3
# Peaks and directions that miss so many times less than the worst wait, as mending the worst may mend them too.
_MINOR_PEAK, _MINOR_DIRECTION = 1000, 30


class KrylovSurrogate:
    """It has one group if the basis is joint, and else one for each input.

    `is_measured` says that the error is known all over the band.
    """

    def __init__(self, arnoldi: Arnoldi, outputs: Array, tolerance: Tolerance, is_measured: bool) -> None:
        self._arnoldi, self._tolerance, options = arnoldi, tolerance, tolerance.options
        self.target = tolerance.tol * (_SHARE_BEFORE_TRUNCATION if options.compress else _SHARE)
        self.states = arnoldi.pencil.states
        # Where the error is known everywhere, it alone chooses the points.
        self._follows_misses = options.adapts and arnoldi.joint and is_measured
        self._worst_hz = dict.fromkeys(arnoldi.inputs.tolist()[: 1 if arnoldi.joint else None], tolerance.band[1])
        self._quick_errors = np.zeros(len(self._worst_hz))
        schedule = arnoldi.schedule
        arnoldi.extend(min(max(schedule.dc_steps + (0 if is_measured else schedule.stride), 1), options.steps))
        self._extraction = Extraction(arnoldi, outputs, arnoldi.joint and tolerance.form.passive)

    @property
    def steps(self) -> int:
        return self._arnoldi.steps

    @property
    def _earlier_steps(self) -> int:
        """A quarter of the steps back, and at least one round of the points."""
        return max(self.steps - max(self._arnoldi.schedule.stride, self.steps // 4), 0)

    def is_hopeful(self, estimators: Sequence[Estimator]) -> list[bool]:
        is_alone = len(estimators) == 1
        if not is_alone or not (
            self._tolerance.options.adapts or self._extraction.order(0, self.steps) <= _SMALL_ORDER
        ):
            self._quick_errors = self._errors_where_worst(estimators)
        return (self._quick_errors <= self._tolerance.tol).tolist()

    def _errors_where_worst(self, estimators: Sequence[Estimator]) -> Array:
        """For all groups in one batch, the column error where each was worst last time. It is zero if unknown."""
        extraction, hz = self._extraction, np.array([list(self._worst_hz.values())])
        if estimators[0].exact.is_cheap:
            samples = [(each.exact, each.exact.nearest(at)) for each, at in zip(estimators, hz[0], strict=True)]
            hz = np.concatenate([near for _, near in samples])[None]
            expected = namespace(samples[0][0].values).concatenate([exact.at(near)[0] for exact, near in samples])
            found = extraction.responses(self.steps, hz)
        else:
            expected = extraction.responses(self.steps, hz)
            if is_on_device(expected) and len(estimators) > 1:
                # A device sweeps the whole band for all ports, so that the host sees only models that are all but done.
                hz = np.vstack([hz, np.tile(active_lattice(inf, self._tolerance.band, 2)[:, None], len(estimators))])
                expected = extraction.responses(self.steps, hz)
            found = extraction.responses(self._earlier_steps, hz)
        if found is None or expected is None:
            return np.zeros(len(estimators))
        return self._tolerance.errors(hz.ravel(), found, expected, None).reshape(hz.shape).max(axis=0)

    def is_complete(self, group: int) -> bool:
        schedule, order = self._arnoldi.schedule, self._extraction.order(group, self.steps)
        # Where the misses choose, a lap is one point of theirs and the two ends.
        lap = 3 if self._follows_misses else len(schedule.cycle)
        has_run_a_lap = self.steps >= len(schedule.opening) + lap
        return order == self.states or (has_run_a_lap and order == self._extraction.order(group, self.steps - lap))

    def model(self, group: int) -> GroupModel:
        return GroupModel(*self._extraction.block(group), self.steps)

    def earlier_model(self, group: int) -> Block:
        return self._extraction.block(group, self._earlier_steps)[0]

    def extend(self, misses: Sequence[Miss]) -> None:
        arnoldi, options, steps = self._arnoldi, self._tolerance.options, self.steps
        self._worst_hz |= {int(miss.block.inputs[0]): miss.curve.worst_hz for miss in misses}
        exact_misses = [miss for miss in misses if miss.curve.is_exact and miss.curve.worst > self.target]
        if options.adapts and exact_misses and steps >= len(arnoldi.schedule.opening):
            self._expand_at(max(exact_misses, key=lambda miss: miss.curve.worst))
        if not self._follows_misses or self.steps == steps:
            off = self._quick_errors[self._quick_errors > self._tolerance.tol]
            is_far = not arnoldi.joint and not misses and off.min(initial=inf) > _GAIN_PER_STEP * self._tolerance.tol
            arnoldi.extend(min(self.steps + max(int(steps * _GROWTH), 2 if is_far else 1), options.steps))
        self._extraction.refresh()

    def _expand_at(self, miss: Miss) -> None:
        """Expands at a real point if the poles are real, and else on the frequency axis. It may add nothing."""
        arnoldi, curve = self._arnoldi, miss.curve
        # A point on the axis gives two real vectors.
        room = (self._tolerance.options.steps - self.steps) * arnoldi.group_width // 2
        if not arnoldi.pencil.layout.resonant:
            point = rounded(2 * pi * 10 ** (round(_POINTS_PER_DECADE * log10(curve.worst_hz)) / _POINTS_PER_DECADE))
            if self._follows_misses and arnoldi.pencil.expands_at(point):
                arnoldi.step(point)
        elif arnoldi.joint:
            arnoldi.interpolate(weakest_directions(miss, room, self.target, self._tolerance))
        else:
            peaks = curve.peaks(min(int(self.steps * _GROWTH) + 1, room), self.target)
            arnoldi.interpolate([(2 * pi * float(curve.hz[peak]), None) for peak in peaks])

    def rankings(self, group: int, model: GroupModel, reference: SampledResponse, is_stable: bool) -> Iterator[Ranking]:
        kept = self._extraction.order(group, self._arnoldi.schedule.dc_steps)
        if model.congruent and model.block.order > kept:
            yield from rankings_of(model.block, kept, reference, self._tolerance, is_stable)

    def with_points(self, model: GroupModel) -> GroupModel:
        points = tuple(point for point in self._arnoldi.latest if 0 <= point < inf)
        return replace(model, points=points, axis_points=tuple(self._arnoldi.axis_points))


def rankings_of(
    block: Block, kept: int, reference: SampledResponse, tolerance: Tolerance, is_stable: bool
) -> Iterator[Ranking]:
    """The ways to truncate a dense model. A congruence keeps its first `kept` states, and with them its DC response."""

    def if_stable(candidate: Block) -> Block | None:
        return None if candidate.on_host().growth(tolerance.band) else candidate

    if is_stable and not tolerance.form.passive and (ranked := balanced(block.on_host(), tolerance.band)):
        yield Ranking(ranked, 0, False, if_stable)
    finish = if_stable if is_stable and not tolerance.form.stable else lambda candidate: candidate
    yield Ranking(by_principal_directions(block, kept, reference, tolerance.band), kept, True, finish)


def weakest_directions(miss: Miss, room: int, target: float, tolerance: Tolerance) -> list[tuple[float, Any]]:
    """At the highest peaks, the combinations of inputs that miss most. Together they add about half the order."""
    block, curve = miss.block, miss.curve
    count = min(max(block.order // 4, len(block.inputs)), room)
    hz = curve.hz[curve.peaks(count, max(target, curve.worst / _MINOR_PEAK))]
    if not len(hz):
        return []
    found = sweeper(block, tolerance.band, tolerance.sweep_accuracy, len(hz))(hz)
    errors, drives = _relative_errors(found, *miss.exact.at(hz))
    squares, directions = namespace(errors).linalg.eigh(errors.conj().swapaxes(1, 2) @ errors)
    sizes = np.sqrt(abs(to_host(squares)))
    is_needed = (sizes > target) & (sizes >= sizes[:, -1:] / _MINOR_DIRECTION)
    is_needed[:, -1] = True
    is_needed &= sizes >= np.sort(sizes[is_needed])[::-1][:count][-1]
    directions, needs = drives @ directions, is_needed.sum(axis=1).tolist()
    return [(2 * pi * float(hz[at]), directions[at][:, -need:]) for at, need in enumerate(needs) if need]


def _relative_errors(found: Any, exact: Any, weights: Any) -> tuple[Any, Any]:
    """The error matrix at each frequency for drives of equal weight, and those drives as columns."""
    if weights is not None:
        return weighted_difference(found, exact, weights), weights
    xp, sizes = namespace(exact), abs(exact).max(axis=1)[:, None]
    scales = 1 / (sizes + (sizes == 0))
    errors = xp.nan_to_num((like(exact, found) - exact) * scales, posinf=0.0, neginf=0.0)
    return errors, scales * xp.eye(exact.shape[2])
