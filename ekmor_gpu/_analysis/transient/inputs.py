"""The inputs of a transient run: straight lines from corner to corner, plus sines and exponentials."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.pieces import SAME_TIME
from ekmor_gpu._circuit.circuit import Transient
from ekmor_gpu._circuit.waveforms import Shape
from ekmor_gpu._types import Array, Band, Sparse

# From `start` on, an input gains the real part of size * exp(rate * (t - start)). As Term in kernels/cpu/transient.
TERM = np.dtype([("size", "c16"), ("rate", "c16"), ("start", "f8"), ("column", "i8")])
# The inputs' content in a band is looked at around so many edges.
_SAMPLED_EDGES = 256


@dataclass(frozen=True)
class Inputs:
    """Each starts at zero. No step of the run passes an edge."""

    edges: Array  # time zero, every corner, the start of every term, and the end
    levels: Sparse  # CSC: a column has an input's levels at the edges that are its corners, and at both ends
    terms: Array

    @property
    def stop(self) -> float:
        return float(self.edges[-1])

    def corners(self, column: int) -> tuple[Array, Array]:
        own = slice(*self.levels.indptr[column : column + 2])
        return self.edges[self.levels.indices[own]], self.levels.data[own]

    def at(self, t: Array) -> Array:
        """A row for each time."""
        u = np.column_stack([np.interp(t, *self.corners(column)) for column in range(self.levels.shape[1])])
        for size, rate, start, column in self.terms.tolist():
            u[:, column] += (size * np.exp(rate * np.maximum(t - start, 0))).real * (t > start)
        return u

    def moves(self) -> Array:
        is_straight = abs(self.levels).sum(axis=0) > 0
        return is_straight | np.isin(np.arange(len(is_straight)), self.terms["column"])

    def of_columns(self, columns: Array) -> "Inputs":
        """These inputs alone, which are in order."""
        terms = self.terms[np.isin(self.terms["column"], columns)]
        terms["column"] = columns.searchsorted(terms["column"])
        return replace(self, levels=self.levels[:, columns], terms=terms)

    def with_edges(self, times: Array) -> "Inputs":
        nearest = self.edges[np.minimum(self.edges.searchsorted(times * (1 - SAME_TIME)), len(self.edges) - 1)]
        edges, old = np.union1d(self.edges, times[nearest > times * (1 + SAME_TIME)]), self.levels
        places = edges.searchsorted(self.edges)[old.indices]
        return Inputs(edges, sp.csc_array((old.data, places, old.indptr), (len(edges), old.shape[1])), self.terms)

    @property
    def band(self) -> Band:
        """From the length of the run to the fastest edge, and to every sine."""
        rates = [1 / self.stop, *(abs(self.terms["rate"]) / (2 * np.pi))]
        for times, levels in map(self.corners, range(self.levels.shape[1])):
            rates.append((abs(np.diff(levels)) / np.diff(times)).max() / (2 * np.ptp(levels) or 1))
        return 1 / self.stop, float(max(rates))

    def contents(self, reach: int) -> Iterator[tuple[float, Array]]:
        """For each decade of the band and `reach` more, its radians a second and its part of the inputs, by time.

        A part is the difference of two moving averages, so the parts add up to the inputs.
        """
        low, high = self.band
        high *= 10**reach
        rates = 2 * np.pi * high / 10.0 ** np.arange(int(np.log10(high / low)) + 1)
        edges = self.edges[:: len(self.edges) // _SAMPLED_EDGES + 1]
        spans = np.r_[1e-3 / rates[0], np.sqrt(10) / rates[:-1]]
        for at, rate in enumerate(rates):
            t = np.minimum(np.r_[edges, edges + 1 / rate], self.stop)
            slower = self._mean(t, spans[at + 1]) if at + 1 < len(rates) else 0.0
            yield float(rate), self._mean(t, spans[at]) - slower

    def _mean(self, t: Array, span: float) -> Array:
        return (self._integrals(t) - self._integrals(np.maximum(t - span, 0))) / span

    def _integrals(self, t: Array) -> Array:
        found = np.zeros((self.levels.shape[1], len(t)))
        for column, integral in enumerate(found):
            times, levels = self.corners(column)
            areas = np.r_[0, np.cumsum(np.diff(times) * (levels[1:] + levels[:-1]) / 2)]
            last = times.searchsorted(t, "right") - 1
            integral += areas[last] + (t - times[last]) * (levels[last] + np.interp(t, times, levels)) / 2
        for size, rate, start, column in self.terms.tolist():
            age = np.maximum(t - start, 0)
            found[column] += (size * (np.expm1(rate * age) / rate if rate else age)).real
        return found


def inputs_of(shapes: Sequence[Shape], window: Transient, starts_with_a_step: bool) -> Inputs:
    """One for each shape, and a last one that is the step of the initial conditions."""
    step, stop = window.step, window.stop
    corners = [_within(*shape.corners(step, stop), stop) for shape in shapes] + [(np.r_[0, stop], np.zeros(2))]
    found = [(1.0 + 0j, 0j, 0.0, len(shapes))] * starts_with_a_step
    for column, shape in enumerate(shapes):
        steps: dict[float, complex] = {}
        for size, rate, start in (each.from_zero() for each in shape.exponentials(step, stop)):
            found.append((size, rate, start, column))
            steps[start] = steps.get(start, 0.0) - size
        found += [(size, 0j, start, column) for start, size in steps.items()]
    terms = np.array([term for term in found if term[2] < stop * (1 - SAME_TIME)], TERM)
    times = np.unique(np.concatenate([[window.start], terms["start"], *(times for times, _ in corners)]))
    edges = times[np.r_[True, np.diff(times) > SAME_TIME * times[1:]]]
    terms["start"] = edges[edges.searchsorted(terms["start"], "right") - 1]
    places = np.concatenate([edges.searchsorted(times, "right") - 1 for times, _ in corners])
    levels = np.concatenate([levels - levels[0] for _, levels in corners])
    firsts = np.cumsum([0, *(len(times) for times, _ in corners)])
    return Inputs(edges, sp.csc_array((levels, places, firsts), (len(edges), len(corners))), terms)


def _within(times: Array, levels: Array, stop: float) -> tuple[Array, Array]:
    """The corners from zero to `stop`. A ramp too short for the digits of its time is made just long enough."""
    gap = 4 * SAME_TIME
    growth = (1 + gap) ** np.arange(len(times))
    spread = np.maximum.accumulate(times / growth) * growth
    times = np.where(spread > times * (1 + gap / 2), spread, times)
    inside = (times > 0) & (times < stop * (1 - gap))
    first, last = np.interp([0.0, stop], times, levels)
    return np.r_[0.0, times[inside], stop], np.r_[first, levels[inside], last]
