"""The exact responses that a sparse network is fitted to and judged by.

Both rails of a die can swing together far more than they do against each other. Yet a load sees only the difference.
So each pair of ports that face each other across the rails counts as one more port.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ekmor_gpu._linalg.parallel import free_cores, in_threads
from ekmor_gpu._sparse.grid import Grid
from ekmor_gpu._sparse.network import Network
from ekmor_gpu._types import Array

# A response is solved again between two samples if some port's own impedance changes by more than this. Below that, it
# has no room for an error between them.
CHECKED_CHANGE = 0.08
_HALVINGS = 3
# A symmetric matrix is kept in strips of so many rows, each from its diagonal on.
_STRIP_ROWS = 128


class Impedances:
    """A symmetric matrix in little more than half its memory."""

    def __init__(self, Z: Array) -> None:
        self.ports = len(Z)
        self._strips = [Z[first : first + _STRIP_ROWS, first:].copy() for first in range(0, len(Z), _STRIP_ROWS)]

    def taken_from(self, matrix: Array) -> Array:
        """The matrix less this one, in its place."""
        for first, strip in zip(range(0, self.ports, _STRIP_ROWS), self._strips, strict=True):
            rows = slice(first, first + len(strip))
            matrix[rows, first:] -= strip
            matrix[rows.stop :, rows] -= strip[:, len(strip) :].T
        return matrix

    def whole(self) -> Array:
        return -self.taken_from(np.zeros((self.ports, self.ports), complex))


@dataclass(frozen=True)
class Samples:
    """The ports' impedance matrices at some complex frequencies, and the pairs of ports, as rows of two."""

    s: list[complex]
    impedances: Sequence[Impedances]
    pairs: Array

    def only(self, chosen: Array) -> "Samples":
        return replace(self, s=[self.s[at] for at in chosen], impedances=[self.impedances[at] for at in chosen])

    def with_pairs(self, columns: Array) -> Array:
        """A column for each port, and then one for a current through each pair."""
        return np.c_[columns, self._across(columns)] if len(self.pairs) else columns

    def _across(self, columns: Array) -> Array:
        return columns[:, self.pairs[:, 0]] - columns[:, self.pairs[:, 1]]

    def _among_pairs(self, Z: Array) -> Array:
        return self._across(self._across(Z).T)

    def _largest(self, Z: Array) -> Array:
        return np.r_[abs(Z).max(axis=0), abs(self._among_pairs(Z)).max(axis=0, initial=0)]

    @cached_property
    def own(self) -> Array:
        """The own impedance of each port and pair, as a row for each frequency."""
        return np.array(
            [np.r_[Z.diagonal(), self._among_pairs(Z).diagonal()] for Z in map(Impedances.whole, self.impedances)]
        )

    @cached_property
    def sizes(self) -> Array:
        """The largest entry of each port's column, and of each pair's."""
        return np.array([self._largest(Z) for Z in map(Impedances.whole, self.impedances)])

    def errors(self, at: int, difference: Array) -> Array:
        """The column error of each port and pair, for this difference from the impedances at that sample."""
        return self._largest(difference) / self.sizes[at]

    def errors_of(self, network: Network) -> Array:
        """A row of `errors` for each frequency."""

        def errors(at: int) -> Array:
            return self.errors(at, self.impedances[at].taken_from(network.impedances(self.s[at])))

        return np.array(in_threads(errors, range(len(self.s)), free_cores()))

    def by_port(self, errors: Array) -> Array:
        """Each port's worst error, in which those of its pairs count."""
        worst, of_pairs = np.split(errors.max(axis=0), [self.impedances[0].ports])
        np.maximum.at(worst, self.pairs, of_pairs[:, None])
        return worst


def sampled(grid: Grid, hz: Array) -> Samples:
    """Exact solves at these frequencies, and between them wherever the response changes."""
    solved = dict(zip(hz.tolist(), map(Impedances, grid.response(hz)), strict=True))
    pairs = grid.facing_ports(2 * np.pi * hz[-1])

    def at(hz: Array) -> Samples:
        return Samples((2j * np.pi * hz).tolist(), [solved[each] for each in hz.tolist()], pairs)

    for _ in range(_HALVINGS):
        own = at(hz).own
        between = np.sqrt(hz[1:] * hz[:-1])[changes(own[1:], own[:-1]) > CHECKED_CHANGE]
        solved |= zip(between.tolist(), map(Impedances, grid.response(between)), strict=True)
        hz = np.union1d(hz, between)
    return at(hz)


def changes(first: Array, second: Array) -> Array:
    """The largest relative change of an own impedance, from rows of those."""
    return abs(np.log(first / second)).max(axis=1)
