"""One segment of a ladder: a spectral element, whose error falls exponentially with its sections.

The voltage along a segment is a polynomial through its nodes, which lie at the Gauss-Lobatto points. That makes a plain
ladder of unequal sections whose inductors couple. Equal sections without coupling would need thousands a wavelength.
"""

from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ekmor_gpu._types import Array

# Longer segments need hardly fewer sections a wavelength, and their couplings grow as the square.
_MOST_SECTIONS = 12
# The lengths at which a segment is tried, in radians. Below the first, rounding would hide its error.
_TRIED = np.geomspace(1e-2, 2 * _MOST_SECTIONS, 200)
_ROUNDING = 1e-11


class Segment(NamedTuple):
    """Both are shares of the segment's own totals."""

    series: Array  # (sections, sections): the impedance matrix of the branches
    shunt: Array  # (sections + 1): the admittance at each node


@cache
def segment(sections: int) -> Segment:
    highest = legendre.Legendre.basis(sections)
    points = np.r_[-1, np.sort(highest.deriv().roots().real), 1]
    weights = 1 / (sections * (sections + 1) * highest(points) ** 2)
    # The slope of the voltage at each node, for a drop of one volt across each branch.
    shapes = np.linalg.solve(legendre.legvander(points, sections), np.tri(sections + 1, sections, -1))
    slopes = 2 * legendre.legvander(points, sections - 1) @ legendre.legder(shapes)
    series = np.linalg.inv(slopes.T @ (weights[:, None] * slopes))
    return Segment((series + series.T) / 2, weights)


@cache
def _errors_per_radian(sections: int) -> Array:
    """Of the S-parameters of a lossless segment, up to each of the lengths that are tried."""
    (series, shunt), radians = segment(sections), _TRIED[:, None, None]
    incidence, ends = np.diff(np.eye(sections + 1), axis=0), np.eye(sections + 1)[:, [0, -1]]
    matched = incidence.T @ np.linalg.solve(series, incidence) / (1j * radians) + 1j * radians * np.diag(shunt)
    waves = 2 * np.linalg.solve(matched + ends @ ends.T, ends[None, :, :1])[:, [0, -1], 0]
    errors = np.maximum(abs(waves[:, 0] - 1), abs(waves[:, 1] - np.exp(-1j * _TRIED)))
    return np.maximum.accumulate(errors / _TRIED)


def fewest_sections(radians: float, error_per_radian: float) -> tuple[int, int]:
    """The segments, and the sections of each, for a line of this length."""
    ways = []
    for sections in range(2, _MOST_SECTIONS + 1):
        if len(holding := _TRIED[_errors_per_radian(sections) <= max(error_per_radian, _ROUNDING)]):
            ways.append((max(ceil(radians / holding[-1]), 1), sections))
    return min(ways, key=lambda way: way[0] * way[1])
