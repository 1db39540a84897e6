"""Radau IIA with five stages, which is of ninth order and damps what is far faster than a step.

The quartic through a step's stages is the waveform within it. It jumps a little at the step's start, and that jump is
its error. The stages decouple into one real and two complex solves.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from ekmor_gpu._analysis.transient.pieces import STAGES, bernstein
from ekmor_gpu._types import Array


class Radau(NamedTuple):
    """The rule's constants. A solve's matrix is rate / step E - A."""

    nodes: Array  # the stages' times, as shares of a step
    highest_degree: Array  # from Bernstein coefficients to the size of the highest Legendre polynomial
    to_bernstein: Array  # from the values at the stages
    rates: Array
    mixes: Array  # from the stages to the solves
    unmixes: Array  # from the solves to Bernstein coefficients, as the real part

    def packed(self) -> Array:
        return np.concatenate([np.ascontiguousarray(each).view(float).ravel() for each in self])


@cache
def radau() -> Radau:
    nodes = (np.sort((Legendre.basis(STAGES) - Legendre.basis(STAGES - 1)).roots().real) + 1) / 2
    nodes[-1], powers = 1.0, np.arange(1, STAGES + 1)
    tableau = (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))
    rates, vectors = np.linalg.eig(np.linalg.inv(tableau))
    kept, to_bernstein = np.argsort(rates.imag)[STAGES // 2 :], np.linalg.inv(bernstein(nodes))
    highest = np.linalg.solve(np.polynomial.legendre.legvander(2 * nodes - 1, STAGES - 1), bernstein(nodes))[-1]
    unmixes = to_bernstein @ vectors[:, kept] * np.where(rates[kept].imag, 2, 1)
    return Radau(nodes, highest, to_bernstein, rates[kept], np.linalg.inv(vectors)[kept], unmixes)
