"""A response that models are measured against, sampled as densely as their errors need."""

from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import like, namespace, to_host
from ekmor_gpu._model.batches import by_batches
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import active_lattice, distinct_resonances, midpoints, resolve, unsampled_resonances
from ekmor_gpu._model.sweep import Response, stable_sweeper, sweeper
from ekmor_gpu._reduction.accuracy.error_curve import ErrorCurve
from ekmor_gpu._reduction.accuracy.notches import notch_finder
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._types import Array

# Samples a decade: a response with real poles turns by under 35 degrees between the first.
_SMOOTH_DENSITY, _RESONANT_DENSITY = 4, 8
# With real poles and a tolerance as loose as this, a model has too few states to weave through the samples.
_SMOOTH_TOL = 1e-3
# Each round at least halves the distance to a peak's top, or to the bottom of a dip in the losses.
_ROUNDS = 6
# A dip in the losses is resolved once the weights bend by less than this from one sample to the next, in nepers.
_BEND = 0.25
# A resonance too blunt to be listed can lift the error within a gap by this power of the gap's ratio. Within an
# octave it hardly does.
_BLUNT_RISE, _NARROW_GAP = 0.4, 2.0


class SampledResponse:
    """The values of a response at the frequencies asked for so far.

    A cheap response is sampled all over the band. A dear one costs a large factorization a sample.
    """

    def __init__(self, response: Response, tolerance: Tolerance, resonant: bool, is_cheap: bool = False) -> None:
        self._response, self._tolerance = response, tolerance
        self.resonant, self.is_cheap = resonant, is_cheap
        self.hz = np.zeros(0)
        self.values: Any = None
        self.weights: Any = None
        self.seconds = 0.0
        self._wants_midpoints = is_cheap and (resonant or tolerance.tol < _SMOOTH_TOL)

    @classmethod
    def over_the_band(
        cls, response: Response, tolerance: Tolerance, longest: float, poles: Array | None
    ) -> "SampledResponse":
        """A cheap response. `longest` bounds its time constants, and `poles` is None if they are all real."""
        sampled, band = cls(response, tolerance, poles is not None, is_cheap=True), tolerance.band
        if poles is None:
            sampled.add(active_lattice(longest, band, _SMOOTH_DENSITY))
            return sampled
        hz = np.union1d(
            active_lattice(longest, band, _RESONANT_DENSITY), distinct_resonances(poles, band, tolerance.finest)
        )
        sampled._insert(*resolve(response, hz, tolerance.finest))
        for _ in range(_ROUNDS):
            if sampled.weights is None or not len(sampled.add(sampled._dips_in_the_losses())):
                break
        return sampled

    def columns(self) -> list["SampledResponse"]:
        """Each input's own response. They share their solves where they ask for the same frequencies."""
        shared = lru_cache(2)(lambda hz: self._response(np.array(hz)))

        def column(at: int) -> SampledResponse:
            own = np.s_[:, :, at : at + 1]
            sampled = SampledResponse(lambda hz: shared(tuple(hz))[own], self._tolerance, self.resonant, self.is_cheap)
            sampled.hz, sampled.values = self.hz, self.values[own]
            return sampled

        return [column(at) for at in range(self.values.shape[2])]

    def add(self, hz: Any) -> Array:
        """Samples these frequencies, and gives those that are new."""
        new = np.setdiff1d(hz, self.hz)
        if len(new):
            start = perf_counter()
            values = self._response(new)
            self.seconds += perf_counter() - start
            self._insert(new, values)
        return new

    def _insert(self, hz: Array, values: Any) -> None:
        xp, joined = namespace(values), np.r_[self.hz, hz]
        order = np.argsort(joined)
        places = xp.asarray(np.argsort(order))

        def merged(old: Any, new: Any) -> Any:
            if old is None:
                return new
            both = xp.empty((len(joined), *new.shape[1:]), np.result_type(old.dtype, new.dtype))
            both[places[: len(old)]], both[places[len(old) :]] = old, new
            return both

        self.weights = merged(self.weights, self._tolerance.weights(hz, values))
        self.hz, self.values = joined[order], merged(self.values, values)

    def _dips_in_the_losses(self) -> Array:
        """The loaded error peaks where the losses all but vanish, though the response itself is smooth there."""
        x = np.log(self.hz)
        y = np.log(to_host((abs(self.weights) ** 2).sum(axis=1))).sum(axis=1) / 2
        chord = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        is_bent = y[1:-1] - chord > _BEND
        is_coarse = (np.r_[is_bent, False] | np.r_[False, is_bent])[: len(x) - 1] & (np.diff(x) > 2.0**-_ROUNDS / 4)
        return np.sqrt(self.hz[1:] * self.hz[:-1])[is_coarse]

    def at(self, hz: Array) -> tuple[Any, Any]:
        """The values and the weights at frequencies that have been sampled."""
        if hz is self.hz:
            return self.values, self.weights
        chosen = like(self.values, self.hz.searchsorted(hz))
        return self.values[chosen], None if self.weights is None else self.weights[chosen]

    def nearest(self, hz: float) -> Array:
        """A sampled frequency near this one, as a list of one."""
        at = min(int(self.hz.searchsorted(hz)), len(self.hz) - 1)
        return self.hz[at : at + 1]

    def _rises(self) -> Array:
        """For each gap, how many times the error within it may exceed that at its ends."""
        ratios = self.hz[1:] / self.hz[:-1]
        return np.where((ratios > _NARROW_GAP) & (self.resonant and not self.is_cheap), ratios**_BLUNT_RISE, 1.0)

    def rises_beside(self, hz: Array) -> Array:
        """The same for the wider gap beside each of these samples."""
        rises, at = np.r_[1.0, self._rises(), 1.0], self.hz.searchsorted(hz)
        return np.maximum(rises[at], rises[at + 1])

    def _doubtful_gaps(self, curve: ErrorCurve, limit: float) -> Array:
        errors = np.interp(self.hz, curve.hz, curve.errors)
        is_doubtful = np.maximum(errors[1:], errors[:-1]) * self._rises() > limit
        return np.sqrt(self.hz[1:] * self.hz[:-1])[is_doubtful]

    def errors(self, block: Block, hz: Array | None = None, response: Response | None = None) -> ErrorCurve:
        """The block's errors at some or all of the samples. `response` is a fast way to the block's own."""
        tolerance, hz = self._tolerance, self.hz if hz is None else hz
        if not len(hz):
            return ErrorCurve(np.array(tolerance.band[1:]), np.zeros(1))
        response = response or sweeper(block, tolerance.band, tolerance.sweep_accuracy, len(hz))

        def errors_by(way: Response, some: Array) -> Array:
            def of_batch(batch: slice) -> Array:
                return tolerance.errors(some[batch], way(some[batch]), *self.at(some[batch]))

            return by_batches(of_batch, len(some), self.values)

        curve = ErrorCurve(hz, errors_by(response, hz))
        if self.weights is None or curve.worst <= tolerance.limit or response == block.response:
            return curve
        # A sum of modes can be true to the column and still lose small losses. One plain solve tells.
        if errors_by(block.response, np.array([curve.worst_hz]))[0] < curve.worst / 2:
            missed = curve.errors > tolerance.sweep_accuracy
            curve.errors[missed] = errors_by(
                stable_sweeper(block, tolerance.band, tolerance.solve_accuracy, missed.sum()), hz[missed]
            )
        return curve

    def measured(self, block: Block, limit: float) -> ErrorCurve:
        """The block's errors. While they stay within `limit`, samples are added wherever a peak could hide."""
        tolerance = self._tolerance
        has_notches = self.resonant and not self.is_cheap
        notches = notch_finder(block, tolerance.band) if has_notches else None
        response = sweeper(block, tolerance.band, tolerance.sweep_accuracy, len(self.hz))
        curve = self.errors(block, response=response)
        if curve.worst > limit:
            return curve
        # A model may have been fitted to the samples, and may have resonances that the system has not.
        poles = block.poles_in(tolerance.band) if self.resonant else np.zeros(0, complex)
        hz = unsampled_resonances(poles, self.hz, tolerance.band, tolerance.finest)
        if self._wants_midpoints:
            hz, self._wants_midpoints = np.r_[hz, midpoints(self.hz)], False
        for _ in range(_ROUNDS):
            tops = curve.unsampled_tops(limit + tolerance.tol - tolerance.limit)
            if notches:
                hz = np.r_[hz, notches(self.hz), self._doubtful_gaps(curve, limit)]
            hz = self.add(np.r_[hz, tops])
            if not len(hz):
                break
            curve = curve.joined(self.errors(block, hz, response))
            if curve.worst > limit:
                break
        return curve
