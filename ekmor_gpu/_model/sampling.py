"""Frequencies that leave no peak and no notch of a response between them."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sweep import Response
from ekmor_gpu._types import Array, Band

_MAX_SAMPLES = 4000
_MAX_ENTRIES = 2**24
# A lossless resonance has no width, and no model can match it on the pole itself.
_FINEST = 1e-5


def lattice(band: Band, per_decade: float) -> Array:
    low, high = band
    steps = int(np.ceil(per_decade * np.log10(high / low)))
    steps = max(steps, 8) if high > low else 0
    hz = low * (high / low) ** (np.arange(steps + 1) / max(steps, 1))
    hz[-1] = high
    return hz


def active_lattice(block: Block, band: Band, per_decade: int) -> Array:
    """A lattice that is thin far below the slowest pole, where a response follows a plain power of s."""
    hz = lattice(band, per_decade)
    factors, pivots, singular = dgetrf(block.A) if block.order else (None, None, True)
    if singular:
        return hz
    # No time constant is longer than a norm of A^-1 E.
    longest = abs(dgetrs(factors, pivots, block.E)[0]).sum(axis=0).max()
    quiet = 2 * np.pi * hz * longest < 0.03
    return hz[~quiet | (np.arange(len(hz)) % (2 * per_decade) == 0) | (hz == band[1])]


def resonances(poles: Array, band: Band) -> Array:
    """The top and the flanks of each peak that is narrower than a lattice resolves."""
    sharp = poles[poles.imag > 2 * abs(poles.real)] / (2 * np.pi)
    width = np.maximum(abs(sharp.real), _FINEST * sharp.imag)
    hz = (sharp.imag + np.outer([-1.1, 0.1, 1.1], width)).ravel()
    return np.sort(hz[(hz >= band[0]) & (hz <= band[1])])


def resolve(response: Response, hz: Array) -> tuple[Array, Array]:
    """Samples at `hz` and between, until no column turns by more than 35 degrees from one to the next."""
    values = response(hz)
    room = min(_MAX_SAMPLES, _MAX_ENTRIES // values[0].size)
    while len(hz) < room:
        size = abs(values).max(axis=1, keepdims=True)
        unit = values / np.where(size > 0, size, 1.0)
        lengths = np.sqrt((unit.real**2 + unit.imag**2).sum(axis=1))
        turned = (unit[1:] * unit[:-1].conj()).real.sum(axis=1) < 0.82 * lengths[1:] * lengths[:-1]
        gaps = np.flatnonzero(turned.any(axis=1) & (hz[1:] > hz[:-1] * (1 + 4 * _FINEST)))[: room - len(hz)]
        if not len(gaps):
            break
        between = np.sqrt(hz[gaps] * hz[gaps + 1])
        hz, values = np.insert(hz, gaps + 1, between), np.insert(values, gaps + 1, response(between), axis=0)
    return hz, values
