"""A box of values: groups of elements, each of which may be scaled by any factor within its range."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ekmor_gpu._circuit.values import checked_numbers
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._types import Array

# The corners of six groups. Each costs a sweep of exact solves, so those of more groups are sampled.
_MOST_CORNERS = 64


@dataclass(frozen=True)
class Box:
    """Each range is a group's name or pattern, and its least and its largest factor. A point has a factor for each."""

    ranges: tuple[tuple[str, float, float], ...]

    @classmethod
    def of(cls, vary: Any) -> "Box | None":
        """Checks a user's dict. A range is widened to hold the nominal value."""
        if vary is None:
            return None
        example = "such as {'C*': (0.7, 1.3)}"
        if not isinstance(vary, Mapping) or not vary:
            raise EkmorError(f"vary must be a dict from names or patterns to two factors, {example}.")
        ranges = []
        for name, given in vary.items():
            ends = [checked_numbers("vary", {name: end})[name] for end in (given if np.iterable(given) else ())]
            if len(ends) != 2 or not 0 < ends[0] <= ends[1]:
                raise EkmorError(f"vary: {name} needs two positive factors, the lower first, {example}.")
            ranges.append((name, min(ends[0], 1.0), max(ends[1], 1.0)))
        if len({name.lower() for name in vary}) < len(vary):
            raise EkmorError(f"vary names a group twice, among {listed(list(vary))}. Case does not count.")
        return cls(tuple(ranges))

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.ranges]

    @property
    def limits(self) -> Array:
        """The least factors and the largest, as two rows."""
        return np.array([ends for _, *ends in self.ranges]).T

    def point(self, factors: Mapping[str, float]) -> Array:
        """A group that is left out stays nominal."""
        place, point = {name.lower(): at for at, name in enumerate(self.names)}, np.ones(len(self.ranges))
        for name, factor in factors.items():
            if name.lower() not in place:
                raise EkmorError(f"the model does not vary {name}. Its groups are {listed(self.names, 12)}.")
            if factor <= 0:
                raise EkmorError(f"{name} needs a positive factor, not {factor:g}.")
            point[place[name.lower()]] *= factor
        return point

    def corners(self) -> Array:
        """Each comes next that is furthest from those before it, so the first few already span the box."""
        count = len(self.ranges)
        if 2**count <= _MOST_CORNERS:
            sides = np.array(list(product((False, True), repeat=count)))
        else:
            half = np.r_[
                np.zeros((1, count), bool), np.random.default_rng(0).random((_MOST_CORNERS // 2 - 1, count)) < 0.5
            ]
            sides = np.r_[half, ~half]
        distances, order = (sides[:, None] != sides).sum(axis=2), [0]
        while (nearest := distances[:, order].min(axis=1)).any():
            order.append(int(nearest.argmax()))
        low, high = self.limits
        return np.where(sides[order], high, low)

    def inner_points(self, count: int, random: np.random.Generator) -> Array:
        """A Latin hypercube, which is even in the logarithms."""
        low, high = self.limits
        strata = random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        return low * (high / low) ** ((strata + random.random(strata.shape)) / count)

    def __str__(self) -> str:
        return ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in self.ranges)


def term_weights(exponents: Array, point: Array) -> Array:
    """Each term's factor at a point. `exponents` is (terms, groups): a resistor's is -1, and a capacitor's 1."""
    return (point**exponents).prod(axis=1)
