"""Error control for the model that is built from responses at the ports, where each point is a task.

Exact solves all along the band come first. Real points are then added where small models of a few ports each miss
those, and the model of all ports is truncated until it just holds the tolerance.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import exp, inf, log, pi, sqrt
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import cholesky, is_finite, is_symmetric_dense, namespace, symmetric_part
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modes import shifts_over
from ekmor_gpu._model.sampling import resonances
from ekmor_gpu._model.sweep import column_errors
from ekmor_gpu._reduction.accuracy.goal import Goal, Reduced
from ekmor_gpu._reduction.accuracy.notches import Notches
from ekmor_gpu._reduction.accuracy.outlook import ROUNDING, raise_the_limit
from ekmor_gpu._reduction.accuracy.reference import Curve, Samples, unshared
from ekmor_gpu._reduction.subspaces.loewner import NOISE, STEP, Loewner, Ranked, ranked
from ekmor_gpu._reduction.subspaces.schedule import rounded
from ekmor_gpu._types import Array

_PILOT_PORTS = 32
# Above this order, one more try at truncating costs more than the states that it saves are worth.
_ONE_TRY_ORDER = 1000
_ROUNDS, _HALVINGS = 4, 3


class ManyPorts:
    """`sample` gives the terminals' response at each complex s. Its first rows and columns are the model's ports."""

    def __init__(
        self, loewner: Loewner, sample: Callable[[Sequence[complex]], list[Any]], ports: tuple[Array, Array], goal: Goal
    ) -> None:
        self._loewner, self._sample, self._ports, self._goal = loewner, sample, ports, goal
        self._top = 2 * pi * goal.band[1]
        self._instant: Array | None = None
        # Points at this ratio leave an error of about exp(-pi^2 / log(ratio)) where the poles are real.
        self._ratio = exp(pi**2 / log(2 / min(goal.tol, 0.1)))
        own = slice(len(ports[0]))
        self._exact = Samples(
            lambda hz: namespace((found := sample((2j * pi * hz).tolist()))[0]).stack([H[own, own] for H in found])
        )

    def reduce(self, lowest: float, poles: Array | None, has_bare_ports: bool) -> Reduced:
        """`has_bare_ports` says that some ports have no capacitor of their own."""
        self._resonant, goal = poles is not None, self._goal
        self._open(lowest, has_bare_ports)
        if poles is not None:
            self._exact.add(resonances(poles, goal.band, goal.finest))
        best = None
        for _ in range(_ROUNDS):
            while (pilot := self._pilot()).worst > goal.tol and self._add_point(pilot.worst_hz):
                goal.watcher(len(self._loewner.points) * self._loewner.ports, pilot.worst)
            block, curve = self._truncated(ranked(self._loewner, *self._ports, self._top, self._instant), pilot.worst)
            if best and curve.worst > max(best.error / 2, goal.tol):
                return replace(best, obstacle=ROUNDING)
            points = tuple(point for point in self._loewner.points if point <= self._ratio * self._top)
            best = Reduced(block.on_host(), True, len(points), curve.worst, len(curve.hz), "", points)
            best = replace(best, solve_seconds=self._exact.seconds)
            if curve.worst <= goal.tol:
                return best
            missed = [float(curve.hz[peak]) for peak in curve.peaks(len(curve.hz), goal.tol)]
            if not sum(map(self._add_point, missed)):
                break
        assert best
        return replace(best, obstacle=raise_the_limit(goal))

    def _open(self, lowest: float, has_bare_ports: bool) -> None:
        """The two ends, and one exact solve a decade down to where the response has settled."""
        loewner, (low, high) = self._loewner, self._goal.band
        far = 100 * self._top / self._goal.tol
        self._add([lowest, far][: 1 + has_bare_ports])
        if has_bare_ports:
            self._instant = np.flatnonzero(loewner.rates(1) > far / self._goal.tol)
        settled = max(np.nanmin(np.r_[loewner.rates(0), self._top]) / (2 * pi * 30), low)
        decades = np.arange(np.ceil(np.log10(high / settled)) + 1)
        self._exact.add(np.maximum(high * 10**-decades, low))
        if lowest:
            # A floating net never settles, and rounding moves its pole away from zero.
            self._exact.add([low])

    def _add(self, points: list[float]) -> None:
        for point, sample in zip(points, self._sample([point + 1j * STEP for point in points]), strict=True):
            self._loewner.add(point, sample)

    def _add_point(self, hz: float) -> bool:
        """A free point beside this frequency, on the coarsest lattice that has one, if the limit allows."""
        points, anchor = self._loewner.points, self._top * self._ratio**0.75
        if len(points) - (self._instant is not None) >= self._goal.max_steps:
            return False
        for ratio in self._ratio ** (0.5 ** np.arange(_HALVINGS + 1)):
            place = log(anchor / (2 * pi * hz)) / log(ratio)
            for step in sorted((int(place), int(place) + 1), key=lambda step: abs(step - place)):
                point = rounded(anchor / ratio**step)
                if min(abs(point - known) for known in points) > point / 20:
                    self._add([point])
                    return True
        return False

    def _pilot(self) -> Curve:
        """The errors of models that have a few neighbouring ports each. That of all ports is seldom worse."""
        ports, exact = len(self._ports[0]), self._exact
        width = min(_PILOT_PORTS, ports)
        groups = np.minimum(np.arange(0, ports, width), ports - width)[:, None] + np.arange(width)
        E, A, B = self._loewner.matrices(groups)
        xp, points = namespace(E), np.repeat(self._loewner.points, width)
        chosen, diagonal = xp.asarray(groups), xp.arange(len(points))
        # Dependent vectors get an equation of their own.
        energies = abs(xp.asarray(points) * E[:, diagonal, diagonal] - A[:, diagonal, diagonal])
        A[:, diagonal, diagonal] -= 100 * NOISE * energies + (energies == 0)
        found = xp.stack([B.swapaxes(1, 2) @ xp.linalg.solve(2j * pi * hz * E - A, B) for hz in exact.hz.tolist()])
        expected = exact.values[:, chosen[:, :, None], chosen[:, None]]
        errors = column_errors(found.reshape(-1, width, width), expected.reshape(-1, width, width))
        return Curve(exact.hz, errors.reshape(len(exact.hz), -1).max(axis=1))

    def _truncated(self, ranking: Ranked, expected: float) -> tuple[Block, Curve]:
        """A first guess at the weight that may be dropped: each one adds some tens of itself to the error."""
        goal = self._goal
        least = max(goal.tol - expected, goal.tol / 10) / 30 if goal.truncates else NOISE
        failing = ranking.order_above(inf) - 1
        while True:
            block = ranking.truncated(ranking.order_above(least))
            model, curve = self._measured(block)
            goal.watcher(block.order, curve.worst)
            if curve.worst <= goal.tol or block.order == ranking.order_above(NOISE):
                break
            # A miss that dropping far less does not mend comes from the points.
            least, failing = least / 30 if least > goal.tol / 1e4 else NOISE, block.order
        if curve.worst > goal.tol or block.order > _ONE_TRY_ORDER or not goal.truncates:
            return model, curve
        return self._fewest(block, curve.worst_hz, failing) or (model, curve)

    def _fewest(self, block: Block, worst_hz: float, failing: int) -> tuple[Block, Curve] | None:
        """The shortest leading part that passes, if any. Bisection looks only where the error has been worst."""
        watched = [worst_hz]
        while True:
            passing = block.order
            while passing - failing > 1 + passing // 64:
                order = (failing + passing) // 2
                if all(self._exact.error_at(hz, block.leading(order), self._goal) <= self._goal.tol for hz in watched):
                    passing = order
                else:
                    failing = order
            if passing == block.order:
                return None
            model, curve = self._measured(block.leading(passing).moved(lambda matrix: matrix.copy()))
            if curve.worst <= self._goal.tol:
                return model, curve
            watched, failing = [curve.worst_hz, *watched], passing

    def _measured(self, block: Block) -> tuple[Block, Curve]:
        """At the exact solves, which are made denser until they show the top of each peak that could matter.

        The model comes back as it was measured: passive to the last digit, and in its modes if it is symmetric.
        """
        goal, exact = self._goal, self._exact
        if is_symmetric_dense(block.A):
            block = _in_modes(block, self._top)
        else:
            block = _passive(block)
            block.modes(shifts_over(goal.band)[0])
        notches = Notches(block, goal.band) if self._resonant else None
        while (curve := exact.curve(block, goal)).worst <= goal.tol:
            between = []
            for peak in curve.peaks(len(curve.hz), goal.tol / 3):
                for side in (peak - 1, peak + 1):
                    if 0 <= side < len(curve.hz) and self._is_coarse(curve, peak, side):
                        between.append(sqrt(curve.hz[peak] * curve.hz[side]))
            if notches:
                between += [*unshared(notches.poles, exact.hz, goal), *notches.between(exact.hz)]
            if not exact.add(between):
                break
        return block, curve

    def _is_coarse(self, curve: Curve, peak: int, side: int) -> bool:
        """With real poles, the error cannot rise by more than a tenth within a quarter of a decade."""
        gap = abs(log(curve.hz[peak] / curve.hz[side]))
        is_steep = curve.errors[side] < 0.5 * curve.errors[peak]
        return gap > 1.2 or (self._resonant and is_steep and gap > 0.3)


def _in_modes(block: Block, top: float) -> Block:
    """Of a symmetric model whose top E - A is the identity. Clipping takes away what rounding left of wrong signs."""
    xp = namespace(block.A)
    losses, turn = xp.linalg.eigh(-block.A)
    losses, B = xp.maximum(losses, 0.0), turn.T @ block.B
    return replace(block, E=xp.diag(xp.maximum(1 - losses, 0.0) / top), A=xp.diag(-losses), B=B, L=B.T)


def _passive(block: Block) -> Block:
    """Takes away what rounding has left of negative storage and losses."""
    return replace(block, E=block.E + _deficit(block.E), A=block.A - _deficit(-symmetric_part(block.A)))


def _deficit(matrix: Any) -> Any:
    """The least that makes a symmetric matrix positive semidefinite."""
    xp = namespace(matrix)
    if is_finite(cholesky(matrix)):
        return 0.0
    sizes, directions = xp.linalg.eigh(matrix)
    return symmetric_part(directions * xp.maximum(-sizes, 0.0) @ directions.T)
