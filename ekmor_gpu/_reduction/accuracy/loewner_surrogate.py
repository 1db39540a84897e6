"""Loewner matrices as the surrogate: a model of many ports from their responses alone, where each point is a task.

Real points are added where small pilot models, of a few ports each, miss the exact solves. Only then is the model of
all ports made, from as many of its ranked directions as the tolerance is likely to need.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import exp, inf, log, pi
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import cholesky, is_finite, namespace, symmetric_part
from ekmor_gpu._linalg.spectrum import spectrum
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sampling import distinct_resonances
from ekmor_gpu._reduction.accuracy.error_curve import ErrorCurve
from ekmor_gpu._reduction.accuracy.estimators import Estimator
from ekmor_gpu._reduction.accuracy.greedy import Miss
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.accuracy.truncation import Ranking
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.subspaces.loewner import STEP, Loewner
from ekmor_gpu._reduction.subspaces.loewner_ranking import LARGE_ORDER, RankedModel, ranked
from ekmor_gpu._reduction.subspaces.loewner_vectors import NOISE
from ekmor_gpu._reduction.subspaces.schedule import rounded
from ekmor_gpu._types import Array

Sampler = Callable[[Sequence[complex]], list[Any]]

# So many pilot models, of so many ports each, cost little beside a factorization.
_PILOTS, _PILOT_PORTS = 3, 32
# The model of all ports can be this much worse than its pilots, and a second try costs more than a further point.
_PILOT_SHARE = 0.7
# The lattice of the points is halved at most so often. Closer points are too nearly dependent.
_HALVINGS = 3
# On real grids, dropping directions costs up to this many times their weight. A second try would be dear.
_ERROR_PER_WEIGHT = 300
# With hundreds of ports, what is dropped adds up: to this much a port, times the weight to the power 2/3.
_ERROR_PER_PORT = 0.035
# With inductors it is so many times more, and a try at truncating costs as much as one of twice the order without.
_ERROR_WITH_INDUCTORS, _ORDER_WITH_INDUCTORS = 3, 2
# This far below its slowest rate, a response has settled.
_SETTLED = 30
_FAR_WITHIN = 4
# The lattice has a point so many of its steps above the band, whose top then lies about midway between two.
_ABOVE_THE_TOP = 0.4


class LoewnerSurrogate:
    """`sample` gives the terminals' response at each complex s. Its first rows and columns are the model's ports."""

    states = 0

    def __init__(self, loewner: Loewner, sample: Sampler, ports: tuple[Array, Array], tolerance: Tolerance) -> None:
        self._loewner, self._sample, self._ports, self._tolerance = loewner, sample, ports, tolerance
        self.target = tolerance.limit
        self._top = 2 * pi * tolerance.band[1]
        # Points at this ratio leave an error of about exp(-pi^2 / log(ratio)) where the poles are real.
        self._ratio = exp(pi**2 / log(2 / min(tolerance.tol, 0.1)))
        self._instant: Array | None = None
        self._pilot: ErrorCurve | None = None
        self._last_pilot = ErrorCurve(np.zeros(0), np.zeros(0))
        self._least_weight, self._last_error = NOISE, inf
        self._needed_weight = inf  # the lowest that has brought the error down
        self._last_dropped = inf  # the error of the latest model that left directions out
        self._is_complete = False
        self._latest: tuple[RankedModel, Block] | None = None

    def open(self, lowest: float, poles: Array | None, has_bare_ports: bool) -> Estimator:
        """Samples the two ends, and gives an estimator with an exact solve in each decade that has not settled.

        `has_bare_ports` says that some ports have no capacitor of their own. A far point then stands for infinity.
        """
        loewner, tolerance, (low, high) = self._loewner, self._tolerance, self._tolerance.band
        far = self._top / tolerance.sweep_accuracy
        self._add([lowest, far] if has_bare_ports else [lowest])
        if has_bare_ports:
            self._instant = np.flatnonzero(loewner.rates(1) > far / tolerance.tol)
        settled = max(np.nanmin(np.r_[loewner.rates(0), self._top]) / (2 * pi * _SETTLED), low)
        decades = np.arange(np.ceil(np.log10(high / settled)) + 1)
        self._exact = SampledResponse(self._exact_response, tolerance, poles is not None)
        self._exact.add(np.maximum(high * 10**-decades, low))
        if lowest:
            # A floating net never settles, and rounding moves its pole away from zero.
            self._exact.add([low])
        if poles is not None:
            self._exact.add(distinct_resonances(poles, tolerance.band, tolerance.finest))
        return Estimator(self._exact, tolerance, poles)

    def _exact_response(self, hz: Array) -> Any:
        own, samples = slice(len(self._ports[0])), self._sample((2j * pi * hz).tolist())
        return namespace(samples[0]).stack([sample[own, own] for sample in samples])

    @property
    def steps(self) -> int:
        return len(self._loewner.points) - (self._instant is not None)

    def is_complete(self, group: int) -> bool:
        return self._is_complete

    def is_hopeful(self, estimators: Sequence[Estimator]) -> list[bool]:
        if self._pilot is None:
            self._pilot = self._last_pilot = self._pilot_errors()
            self._tolerance.watcher(self.steps * self._loewner.ports, self._pilot.worst)
            self._least_weight = min(self._first_weight(), self._needed_weight)
        return [self._pilot.worst <= _PILOT_SHARE * self.target or self._free_point(self._pilot.worst_hz) is None]

    def _first_weight(self) -> float:
        """The least weight that a direction must have, in a model that is likely to hold."""
        if not self._tolerance.options.compress:
            return NOISE
        if not self._loewner.is_symmetric:
            return self.target / (_ERROR_PER_WEIGHT * _ERROR_WITH_INDUCTORS)
        return min(self.target / _ERROR_PER_WEIGHT, (self.target / (_ERROR_PER_PORT * self._loewner.ports)) ** 1.5)

    def _pilot_errors(self) -> ErrorCurve:
        """The errors of models that have a few neighbouring ports each. That of all ports is seldom worse."""
        ports, known = len(self._ports[0]), self._last_pilot
        # A further point seldom makes a model worse, so where the pilots were far within the target, they stay so.
        is_settled = known.errors < self.target / _FAR_WITHIN
        hz = np.setdiff1d(self._exact.hz, known.hz[is_settled])
        if not len(hz):
            return known
        width = min(_PILOT_PORTS, ports)
        groups = np.minimum(np.arange(0, ports, width), ports - width)[:, None] + np.arange(width)
        groups = groups[:: -(-len(groups) // _PILOTS)]
        errors = self._errors_of_pilots(groups, hz)
        return ErrorCurve(hz, errors).joined(ErrorCurve(known.hz[is_settled], known.errors[is_settled]))

    def _errors_of_pilots(self, groups: Array, hz: Array) -> Array:
        """The worst at each frequency, of the models whose ports are the rows of `groups`."""
        (E, A, B), width = self._loewner.matrices(groups).whole(), groups.shape[1]
        xp, points = namespace(E), np.repeat(self._loewner.points, width)
        chosen, diagonal = xp.asarray(groups), xp.arange(len(points))
        # Dependent vectors get an equation of their own.
        energies = abs(xp.asarray(points) * E[:, diagonal, diagonal] - A[:, diagonal, diagonal])
        A[:, diagonal, diagonal] -= 100 * NOISE * energies + (energies == 0)
        found = xp.stack([B.swapaxes(1, 2) @ xp.linalg.solve(2j * pi * at * E - A, B) for at in hz.tolist()])
        samples = xp.asarray(self._exact.hz.searchsorted(hz))[:, None, None, None]
        expected = self._exact.values[samples, chosen[:, :, None], chosen[:, None]].reshape(-1, width, width)
        tolerance = replace(self._tolerance, port_basis=None)
        each = np.repeat(hz, len(groups))
        errors = tolerance.errors(each, found.reshape(expected.shape), expected, tolerance.weights(each, expected))
        return errors.reshape(len(hz), -1).max(axis=1)

    def model(self, group: int) -> GroupModel:
        if self._latest is None:
            is_graded = self._tolerance.port_basis is not None
            found = ranked(self._loewner, len(self._ports[0]), self._top, self._instant, is_graded, self._least_weight)
            if self._has_modes and not self._is_truncated(len(found.A)):
                # Nothing needs the ranking again, so its memory serves the modes.
                self._latest = found, _in_modes(found.A, found.B, found.D, self._ports, self._top)
            else:
                self._latest = found, self._passive(found.block(*self._ports))
        return GroupModel(self._latest[1], True, self.steps)

    def earlier_model(self, group: int) -> Block:
        assert self._latest
        return self._latest[1].leading(0)

    def extend(self, misses: Sequence[Miss]) -> None:
        """Drops fewer directions. A miss which that does not mend comes from the points."""
        if not misses:
            assert self._pilot
            self._add_beside([self._pilot.worst_hz])
            return
        assert self._latest
        curve = misses[0].curve
        missed = curve.hz[curve.peaks(len(curve.hz), self.target)].tolist()
        if not self._latest[0].is_whole:
            # The pilots drop nothing, so what they show too comes from the points.
            if curve.worst < 2 * self._last_pilot.worst and self._add_beside(missed):
                return
            # The error falls about as the weight does, unless it comes from the points.
            is_falling, self._last_dropped = curve.worst < 0.9 * self._last_dropped, curve.worst
            self._needed_weight = self._least_weight if is_falling else self._needed_weight
            lower = self._least_weight * (self.target / curve.worst) ** 2 / 2
            self._least_weight, self._latest = max(lower, NOISE) if is_falling else NOISE, None
            return
        has_gained, self._last_error = curve.worst < self._last_error / 2, curve.worst
        self._is_complete = not (has_gained and self._add_beside(missed))

    def _add_beside(self, frequencies: Sequence[float]) -> bool:
        steps = self.steps
        for hz in frequencies:
            point = self._free_point(hz)
            if point is not None and self.steps < self._tolerance.options.steps:
                self._add([point])
        return self.steps > steps

    def _free_point(self, hz: float) -> float | None:
        """A point beside this frequency, on the coarsest lattice that has a free one."""
        anchor = self._top * self._ratio**_ABOVE_THE_TOP
        # Ranking divides by a point's distance from the top.
        taken = [*self._loewner.points, self._top]
        for ratio in self._ratio ** (0.5 ** np.arange(_HALVINGS + 1)):
            place = log(anchor / (2 * pi * hz)) / log(ratio)
            for step in sorted((int(place), int(place) + 1), key=lambda step: abs(step - place)):
                point = rounded(anchor / ratio**step)
                if not np.isclose(taken, point, rtol=0.05, atol=0).any():
                    return point
        return None

    def _add(self, points: list[float]) -> None:
        for point, sample in zip(points, self._sample([point + 1j * STEP for point in points]), strict=True):
            self._loewner.add(point, sample)
        self._pilot = self._latest = None
        self._last_dropped = inf

    def rankings(self, group: int, model: GroupModel, reference: SampledResponse, is_stable: bool) -> Iterator[Ranking]:
        assert self._latest
        if self._is_truncated(model.block.order):
            yield Ranking(
                self._latest[0].block(*self._ports), self._latest[0].dc_states, True, self._passive, is_lean=True
            )

    def _is_truncated(self, order: int) -> bool:
        return order * (1 if self._loewner.is_symmetric else _ORDER_WITH_INDUCTORS) <= LARGE_ORDER

    @property
    def _has_modes(self) -> bool:
        """A decomposition of all states together would bury a floating net's pole at zero in its rounding."""
        return self._loewner.is_symmetric and not self._loewner.points[0] and not self._tolerance.port_basis

    def with_points(self, model: GroupModel) -> GroupModel:
        return replace(model, points=tuple(point for point in self._loewner.points if point <= self._ratio * self._top))

    def _passive(self, block: Block) -> Block:
        """Takes away what rounding has left of negative storage and losses."""
        if self._has_modes:
            return _in_modes(block.A.copy(), block.B, block.D, self._ports, self._top)
        return replace(block, E=block.E + _deficit(block.E), A=block.A - _deficit(-symmetric_part(block.A)))


def _in_modes(A: Any, B: Any, D: Any, ports: tuple[Array, Array], top: float) -> Block:
    """The diagonal form of a symmetric model whose top E - A is the identity. It overwrites A."""
    xp = namespace(A)
    if xp is np:
        gains, B = spectrum(A, B)
    else:
        gains, turn = xp.linalg.eigh(A)
        B = turn.T @ B
    losses, diagonal = xp.maximum(-gains, 0.0), (xp.arange(len(A)),) * 2
    A[:] = 0.0
    A[diagonal] = -losses
    return Block(xp.diag(xp.maximum(1 - losses, 0.0) / top), A, B, B.T, D, *ports)


def _deficit(matrix: Any) -> Any:
    """The least that makes a symmetric matrix positive semidefinite, where each state counts by its own diagonal."""
    xp = namespace(matrix)
    if is_finite(cholesky(matrix)):
        return 0.0
    # A state's diagonal is at least the square of its couplings to the others, relative to the largest.
    squares = xp.maximum(abs(matrix.diagonal()), (matrix**2).max(axis=1) / (abs(matrix).max() + 1e-300))
    scale = xp.sqrt(squares + 1e-300)
    sizes, directions = xp.linalg.eigh(matrix / scale[:, None] / scale)
    directions = scale[:, None] * directions
    return symmetric_part(directions * xp.maximum(-sizes, 0.0) @ directions.T)
