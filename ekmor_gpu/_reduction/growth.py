"""Growing a basis until each group's model seems to hold the tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import resonances
from ekmor_gpu._model.sweep import column_errors, sweeper
from ekmor_gpu._reduction.arnoldi import Arnoldi
from ekmor_gpu._reduction.compression import compress
from ekmor_gpu._reduction.extraction import Extraction
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._reduction.reference import Curve, Reference, Samples
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._types import Array, Band

# Shares of the tolerance. A block that will be compressed leaves room for that; and one that has
# missed an exact sample must then beat it clearly, or it would miss the next one beside it.
_BEFORE_COMPRESSION, _FOR_COMPRESSION, _AT_SAMPLES = 0.25, 0.75, 0.8
# With real poles, three steps of the rational method cut the error about five times.
_RATIONAL_GAIN = 2.0
# Up to this order, a whole sweep costs little more than a look at one frequency first.
_SMALL_ORDER = 12


@dataclass
class Grown:
    block: Block
    congruent: bool
    steps: int
    final: bool = True  # more steps are not allowed, or would add nothing
    error: float = 0.0  # exact if `measured`; else what the estimate rules out, whatever exact samples say
    measured: bool = False
    suspects: list[Band] = field(default_factory=list)


@dataclass(frozen=True)
class History:
    """What earlier attempts at one group have shown."""

    samples: Samples = field(default_factory=Samples)
    failed_steps: int = 0


def grow(
    arnoldi: Arnoldi, recipe: Recipe, outputs: Array, form: Form, exact: Reference | None, histories: Sequence[History]
) -> list[Grown]:
    """With an exact reference the error is measured. Otherwise it is estimated from the last few steps."""
    judges = [
        _Judge(arnoldi, recipe, form, group, history, exact if arnoldi.joint or not exact else exact.column(group))
        for group, history in enumerate(histories)
    ]
    schedule, grown, hinted = arnoldi.schedule, dict[int, Grown](), False
    steps = schedule.dc_steps + (0 if exact else schedule.stride)
    steps = max(steps, 1, min(history.failed_steps for history in histories) + 1)
    while len(grown) < len(judges):
        steps = min(steps, recipe.steps)
        arnoldi.extend(steps)
        extraction = Extraction(arnoldi, outputs, arnoldi.joint and form.passive)
        before = max(steps - max(schedule.stride, steps // 4), 0)
        misses = _misses(extraction, judges, steps, before)
        for group, judge in enumerate(judges):
            if group not in grown and (result := judge.review(extraction, steps, before, misses[group] > 1)):
                grown[group] = result
            elif not hinted and judge.worst_hz != recipe.band[1] and (others := judges[group + 1 :]):
                # Ports tend to miss at the same frequency, so one sweep spares the others theirs.
                for other in others:
                    other.worst_hz = judge.worst_hz
                hinted, misses = True, _misses(extraction, judges, steps, before)
        # A review costs as much as a step, so none is wasted while even the best group is far off.
        nearest = min((miss for group, miss in enumerate(misses) if group not in grown), default=0)
        steps += max(steps // 8, 2 if nearest > 4 and not arnoldi.joint else 1)
    return [grown[group] for group in range(len(judges))]


def _misses(extraction: Extraction, judges: Sequence["_Judge"], steps: int, before: int) -> list[float]:
    """Each group's error over its target, at the one frequency where it was worst last time. Zero if unknown."""
    if len(judges) == 1 and extraction.order(0, steps) <= _SMALL_ORDER:
        return [0.0]
    if nearest := [judge.exact.near(judge.worst_hz) for judge in judges if judge.exact]:
        hz, values = map(np.concatenate, zip(*nearest, strict=True))
        found, expected = extraction.responses(steps, hz), cast(Array | None, values)
    else:
        hz = np.array([judge.worst_hz for judge in judges])
        found, expected = extraction.responses(before, hz), extraction.responses(steps, hz)
    if found is None or expected is None:
        return [0.0] * len(judges)
    return (column_errors(found, expected).max(axis=1) / judges[0].target).tolist()


class _Judge:
    def __init__(
        self, arnoldi: Arnoldi, recipe: Recipe, form: Form, group: int, history: History, exact: Reference | None
    ) -> None:
        assert recipe.tol is not None
        self._schedule, self._resonant = arnoldi.schedule, arnoldi.pencil.layout.resonant
        self._recipe, self._form, self._group, self._history, self.exact = recipe, form, group, history, exact
        self._tol = self.target = recipe.tol
        if recipe.compress and not exact:
            self.target *= _BEFORE_COMPRESSION
        elif recipe.method == "rational" and not (exact or self._resonant):
            self.target *= _RATIONAL_GAIN
        self.worst_hz = recipe.band[1]
        self._reviewed: list[int] = []
        self._unstable: Grown | None = None

    def review(self, extraction: Extraction, steps: int, before: int, has_missed: bool) -> Grown | None:
        """The group's result, or None if it needs more steps."""
        group, cycle = self._group, len(self._schedule.cycle)
        is_complete = steps >= len(self._schedule.opening) + cycle and (
            extraction.order(group, steps) == extraction.order(group, steps - cycle)
        )
        final = is_complete or steps >= self._recipe.steps
        self._reviewed.append(steps)
        if not final and (has_missed or steps <= self._history.failed_steps):
            return None
        block, congruent = extraction.block(group, steps)
        if not final and self._history.samples.error(block) > _AT_SAMPLES * min(self.target, self._tol):
            return None
        reference = self.exact or self._own_reference(block)
        curve = reference.curve(block if self.exact else extraction.block(group, before)[0], self.target)
        self.worst_hz = curve.worst_hz
        if curve.worst > self.target and not final:
            return None
        if self.exact and curve.worst > self._tol:
            block, congruent, curve = self._best_so_far(extraction)
        # An estimate belongs to a model some steps back. Only one far too large outweighs exact solves.
        error = curve.worst if self.exact else 0.0 if is_complete else curve.worst / 10
        grown = Grown(block, congruent, steps, final, error, self.exact is not None)
        stable = (congruent and self._form.stable) or block.is_stable()
        if not stable and error <= self._tol:
            # A few more steps often bring an accurate model that is stable as well.
            self._unstable = self._unstable or self._finished(grown, extraction, reference, curve, False)
            return self._unstable if final or steps >= 2 * self._unstable.steps + 8 else None
        if self._unstable and error > self._tol:
            return self._unstable
        return self._finished(grown, extraction, reference, curve, stable)

    def _own_reference(self, block: Block) -> Reference:
        band = self._recipe.band
        response = sweeper(block, band, self.target / 100) if self._resonant else block.response
        return Reference.sampled(response, band, block, self._resonant, 3)

    def _best_so_far(self, extraction: Extraction) -> tuple[Block, bool, Curve]:
        assert self.exact
        blocks = [extraction.block(self._group, steps) for steps in self._reviewed[-6:]]
        measured = [(*found, self.exact.curve(found[0], np.inf)) for found in blocks]
        return min(measured, key=lambda found: found[2].worst)

    def _finished(
        self, grown: Grown, extraction: Extraction, reference: Reference, curve: Curve, stable: bool
    ) -> Grown:
        curves = [curve]
        if self._recipe.compress and grown.congruent and grown.error <= (self._tol if grown.measured else self.target):
            allowed = self._tol if grown.measured else _FOR_COMPRESSION * self._tol

            def accepts(candidate: Block) -> Curve | None:
                if self._history.samples.error(candidate) > _AT_SAMPLES * self._tol:
                    return None
                if candidate.order > _SMALL_ORDER:
                    hz, expected = reference.near(self.worst_hz)
                    if column_errors(candidate.response(hz), expected).max() > allowed:
                        return None
                found = reference.curve(candidate, allowed)
                self.worst_hz = found.worst_hz
                if found.worst > allowed or (stable and not self._form.stable and not candidate.is_stable()):
                    return None
                return found

            kept = extraction.order(self._group, self._schedule.dc_steps)
            kept_fails = grown.measured and self._reviewed[0] == self._schedule.dc_steps < grown.steps
            grown.block, compressed = compress(grown.block, kept, kept_fails, reference, accepts)
            if compressed:
                curves.append(compressed)
                grown.error = compressed.worst if grown.measured else grown.error
        if not grown.measured:
            peaks = resonances(grown.block.poles, reference.band) if self._resonant else np.zeros(0)
            count = (4 if self._recipe.joint else 2) * (1 + self._resonant)
            grown.suspects = [top for found in curves for top in found.suspects(count, peaks)]
        return grown
