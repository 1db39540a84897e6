"""The weights that turn an RC net's response at a few frequencies into its response in time.

A node's lag is (1 - H(s)) / s, which at s = 0 is its Elmore delay. In an RC net it is a sum of a tau / (1 + s tau) over
the modes, and the area between a step and the response, up to t, is the same sum of a tau (1 - exp(-t / tau)). So
weights that give 1 - exp(-t / tau) from the samples of 1 / (1 + s tau), for every tau, serve every net, whatever its
modes are. They are a least-squares fit, and polynomials of t within each octave.

The unit of time is at least the net's longest time constant, or else a quarter of the latest time that is asked for.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ekmor_gpu._linalg.native import aligned_empty
from ekmor_gpu._linalg.parallel import single_threaded_blas
from ekmor_gpu._types import Array


class _Shape(NamedTuple):
    """The first three are those of Precision in kernels/timing/crossing.h."""

    degree: int
    first_octave: int
    end_octave: int
    highest_omega: float
    ridge: float  # keeps the weights small enough for the type's rounding


# They fit to 7e-5 in single precision and to 1e-7 in double.
_SHAPES = {4: _Shape(6, -11, 4, 5e3, 1e-6), 8: _Shape(11, -14, 5, 1e5, 1e-11)}
_LOWEST_OMEGA, _TIME_CONSTANTS = 0.05, 400
# Before this octave the weights hold for any time constant.
_ANY_TAU_OCTAVE = 2


@cache
@single_threaded_blas()
def weight_table(itemsize: int, lanes: int) -> Array:
    """The frequencies, then the weights by (frequency, falling power, part, piece), and then with the ends swapped."""
    shape = _SHAPES[itemsize]
    omegas, x = (
        np.geomspace(_LOWEST_OMEGA, shape.highest_omega, lanes),
        np.polynomial.chebyshev.chebpts2(shape.degree + 1),
    )
    pieces = []
    for octave in range(shape.first_octave, shape.end_octave):
        taus = np.geomspace(1e-4 * 2.0**shape.first_octave, 1e5 if octave < _ANY_TAU_OCTAVE else 1.5, _TIME_CONSTANTS)[
            :, None
        ]
        # A mode's area is at most its time constant, and at most the time.
        importance = np.maximum(1, taus / 2.0**octave)
        samples = importance / (1 + 1j * omegas * taus)
        basis = np.c_[samples.real, -samples.imag]
        sizes, areas = abs(basis).max(axis=0), -importance * np.expm1(-(2.0**octave) * (x + 3) / 2 / taus)
        left = np.r_[basis / sizes, shape.ridge * np.eye(2 * lanes)]
        fitted = la.lstsq(left, np.r_[areas, np.zeros((2 * lanes, len(x)))], cond=0, lapack_driver="gelsy")[0]
        pieces.append(np.linalg.solve(np.vander(x), fitted.T / sizes))
    # From time zero to the first octave, the area rises in a straight line.
    opening = np.zeros_like(pieces[0])
    opening[-2:] = np.vander(x[:1], len(x)) @ pieces[0] / 2
    by_piece = np.reshape([opening, *pieces], (-1, len(x), 2, lanes))
    by_frequency = np.pad(by_piece, [(0, lanes - len(by_piece))] + [(0, 0)] * 3).swapaxes(0, 3)
    values = np.concatenate([omegas, by_frequency, by_piece], axis=None)
    table = aligned_empty(len(values)).view(f"f{itemsize}")[: len(values)]
    table[:] = values
    return table


def host_table(itemsize: int) -> Array:
    """With as many frequencies as VectorLanes in kernels/cpu/timing has."""
    return weight_table(itemsize, 4 * itemsize)
