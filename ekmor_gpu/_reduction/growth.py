"""Growing a basis until each group's model seems to hold the tolerance."""

from collections.abc import Sequence
from dataclasses import dataclass, field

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


@dataclass
class Grown:
    block: Block
    congruent: bool
    steps: int
    final: bool = True  # more steps are not allowed, or would add nothing
    error: float = 0.0  # exact if `measured`, else an estimate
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
    schedule, grown = arnoldi.schedule, dict[int, Grown]()
    steps = len(schedule.opening) + (0 if exact else schedule.stride)
    steps = max(steps, min(history.failed_steps for history in histories) + 1)
    while len(grown) < len(judges):
        steps = min(steps, recipe.steps)
        arnoldi.extend(steps)
        extraction = Extraction(arnoldi, outputs, arnoldi.joint and form.passive)
        for group, judge in enumerate(judges):
            if group not in grown and (result := judge.review(extraction, steps)):
                grown[group] = result
        steps += max(steps // 8, 1)
    return [grown[group] for group in range(len(judges))]


class _Judge:
    def __init__(
        self, arnoldi: Arnoldi, recipe: Recipe, form: Form, group: int, history: History, exact: Reference | None
    ) -> None:
        assert recipe.tol is not None
        self._schedule, self._resonant = arnoldi.schedule, arnoldi.pencil.layout.resonant
        self._recipe, self._form, self._group, self._history, self._exact = (recipe, form, group, history, exact)
        self._tol, self._target = recipe.tol, recipe.tol * (_BEFORE_COMPRESSION if recipe.compress else 1)
        self._worst_hz: float | None = None
        self._reviewed: list[int] = []
        self._unstable: Grown | None = None

    def review(self, extraction: Extraction, steps: int) -> Grown | None:
        """The group's result, or None if it needs more steps."""
        group, schedule = self._group, self._schedule
        spent = extraction.order(group, steps) == extraction.order(group, max(steps - len(schedule.cycle), 0))
        final = steps >= self._recipe.steps or (spent and steps >= len(schedule.opening) + len(schedule.cycle))
        if steps <= self._history.failed_steps and not final:
            return None
        self._reviewed.append(steps)
        block, congruent = extraction.block(group, steps)
        before = max(steps - max(schedule.stride, steps // 4), 0)
        tested = block if self._exact else extraction.block(group, before)[0]
        if not final and self._fails_quickly(block, tested):
            return None
        reference = self._exact or self._own_reference(block)
        curve = reference.curve(tested, self._target)
        self._worst_hz = curve.worst_hz
        if curve.worst > self._target and not final:
            return None
        if self._exact and curve.worst > self._tol:
            block, congruent, curve = self._best_so_far(extraction)
        grown = Grown(block, congruent, steps, final, curve.worst, self._exact is not None)
        stable = (congruent and self._form.stable) or block.is_stable()
        if not stable and curve.worst <= self._tol:
            # A few more steps often bring an accurate model that is stable as well.
            self._unstable = self._unstable or self._finished(grown, extraction, reference, curve, False)
            return self._unstable if final or steps >= 2 * self._unstable.steps + 8 else None
        if self._unstable and curve.worst > self._tol:
            return self._unstable
        return self._finished(grown, extraction, reference, curve, stable)

    def _own_reference(self, block: Block) -> Reference:
        band, poles = self._recipe.band, block.poles if self._resonant else None
        return Reference.sampled(sweeper(block, band, self._target / 100), band, poles, 6 if self._resonant else 3)

    def _fails_quickly(self, block: Block, tested: Block) -> bool:
        """One frequency is enough to go on, and the last worst one is the likeliest."""
        if self._history.samples.error(block) > _AT_SAMPLES * self._target:
            return True
        if self._worst_hz is None:
            return False
        hz = np.array([self._worst_hz])
        if self._exact:
            at = min(int(self._exact.hz.searchsorted(self._worst_hz)), len(self._exact.hz) - 1)
            hz, expected = self._exact.hz[at : at + 1], self._exact.values[at : at + 1]
        else:
            expected = block.response(hz)
        return bool(column_errors(tested.response(hz), expected).max() > self._target)

    def _best_so_far(self, extraction: Extraction) -> tuple[Block, bool, Curve]:
        assert self._exact
        blocks = [extraction.block(self._group, steps) for steps in self._reviewed[-6:]]
        measured = [(*found, self._exact.curve(found[0], np.inf)) for found in blocks]
        return min(measured, key=lambda found: found[2].worst)

    def _finished(
        self, grown: Grown, extraction: Extraction, reference: Reference, curve: Curve, stable: bool
    ) -> Grown:
        curves = [curve]
        if self._recipe.compress and curve.worst <= self._tol and grown.congruent:
            allowed = self._tol if grown.measured else min(_FOR_COMPRESSION * self._tol, self._tol - curve.worst)

            def accepts(candidate: Block) -> Curve | None:
                if self._history.samples.error(candidate) > _AT_SAMPLES * self._tol:
                    return None
                found = reference.curve(candidate, allowed)
                loses_stability = found.worst <= allowed and stable and not (self._form.stable or candidate.is_stable())
                return found if found.worst <= allowed and not loses_stability else None

            kept = extraction.order(self._group, self._schedule.dc_steps)
            grown.block, compressed = compress(grown.block, kept, reference, accepts)
            if compressed:
                curves.append(compressed)
                grown.error = compressed.worst if grown.measured else curve.worst + compressed.worst
        if not grown.measured:
            peaks = resonances(grown.block.poles, reference.band) if self._resonant else np.zeros(0)
            count = (4 if self._recipe.joint else 2) * (1 + self._resonant)
            grown.suspects = [top for found in curves for top in found.suspects(count, peaks)]
        return grown
