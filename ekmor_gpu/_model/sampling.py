"""Frequencies that leave no peak and no notch of a response between them."""

from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.sweep import Response
from ekmor_gpu._types import Array, Band

_MAX_SAMPLES = 4000
_MAX_ENTRIES = 2**24
# Widths, relative to the frequency. Rounding cannot tell a resonance that is finer than the first from a lossless
# one, which no model can match on the pole itself. It is looked at from the second.
FINEST, LOSSLESS_DISTANCE = 1e-9, 1e-5
# A pole is sharp if its frequency is more than this many times its damping, which is a Q of 1.1.
SHARP = 2


def lattice(band: Band, per_decade: float) -> Array:
    low, high = band
    steps = int(np.ceil(per_decade * np.log10(high / low)))
    steps = max(steps, 8) if high > low else 0
    hz = low * (high / low) ** (np.arange(steps + 1) / max(steps, 1))
    hz[-1] = high
    return hz


def active_lattice(longest: float, band: Band, per_decade: int) -> Array:
    """A lattice that is thin far below the longest time constant, where a response follows a plain power of s."""
    hz = lattice(band, per_decade)
    quiet = 2 * np.pi * hz * longest < 0.03
    return hz[~quiet | (np.arange(len(hz)) % (2 * per_decade) == 0) | (hz == band[1])]


def longest_time_constant(block: Block) -> float:
    """An upper bound: a norm of A^-1 E."""
    if not block.order:
        return 0.0
    try:
        longest = float(to_host(abs(namespace(block.A).linalg.solve(block.A, block.E)).sum(axis=0).max()))
    except np.linalg.LinAlgError:
        return np.inf
    return longest if longest >= 0 else np.inf


def sharp(poles: Array, band: Band) -> Array:
    """Those of the upper half plane whose peaks lie in the band and are narrower than a lattice resolves."""
    poles = poles[poles.imag > SHARP * abs(poles.real)]
    reach = 2 * abs(poles.real)
    return poles[(poles.imag + reach >= 2 * np.pi * band[0]) & (poles.imag - reach <= 2 * np.pi * band[1])]


def peak_widths(peaks: Array, finest: float) -> Array:
    return np.where(abs(peaks.real) > finest * peaks.imag, abs(peaks.real), LOSSLESS_DISTANCE * peaks.imag)


def resonances(poles: Array, band: Band, finest: float = FINEST, flanks: bool = True) -> Array:
    """The top of each sharp peak, and its two flanks."""
    return np.unique(_on_the_peaks(poles, band, finest, flanks)[0])


def distinct_resonances(poles: Array, band: Band, finest: float = FINEST, flanks: bool = True) -> Array:
    """The same, but peaks that overlap share the frequencies that lie within half their width."""
    hz, widths = _on_the_peaks(poles, band, finest, flanks)
    spacing = np.exp2(np.floor(np.log2(widths / 2)))
    return np.unique(hz[np.unique(np.floor(hz / spacing) + 1j * spacing, return_index=True)[1]])


def _on_the_peaks(poles: Array, band: Band, finest: float, flanks: bool) -> tuple[Array, Array]:
    """The frequencies, with the tops first, and the width of each one's peak."""
    peaks = sharp(poles, band) / (2 * np.pi)
    widths, offsets = peak_widths(peaks, finest), [0.1, -1.1, 1.1] if flanks else [0.1]
    return np.clip(peaks.imag + np.outer(offsets, widths), *band).ravel(), np.tile(widths, len(offsets))


def unsampled_resonances(poles: Array, sampled: Array, band: Band, finest: float) -> Array:
    """The tops of the resonances that have no sample within half their width."""
    peaks = sharp(poles, band)
    width = peak_widths(peaks, finest) / (2 * np.pi)
    tops = np.clip(peaks.imag / (2 * np.pi), *band)
    is_sampled = sampled.searchsorted(tops + width / 2, "right") > sampled.searchsorted(tops - width / 2)
    return distinct_resonances(peaks[~is_sampled], band, finest, flanks=False)


def midpoints(hz: Array) -> Array:
    """A frequency in each gap, and more in the last gaps of the band, where an interpolant's error swings most."""
    steps = np.r_[np.arange(len(hz) - 1) + 0.5, 0.2, len(hz) - np.array([1.1, 1.25, 1.75])]
    # Midway between two close samples may lie a lossless pole or zero.
    is_wide = np.r_[hz[1:] > hz[:-1] * (1 + 10 * LOSSLESS_DISTANCE), np.ones(4, bool)]
    return np.clip(np.exp(np.interp(steps[is_wide], np.arange(len(hz)), np.log(hz))), hz[0], hz[-1])


def resolve(response: Response, hz: Array, finest: float = FINEST) -> tuple[Array, Any]:
    """Samples at `hz` and between, until no column turns by more than 35 degrees from one to the next."""
    given, values = hz, response(hz)
    xp, room = namespace(values), len(hz) + min(_MAX_SAMPLES, _MAX_ENTRIES // values[0].size)
    while True:
        turned = _turns(values)
        is_wide = hz[1:] > hz[:-1] * (1 + 4 * finest)
        gaps = np.flatnonzero(turned & is_wide)[: room - len(hz)]
        if not len(gaps):
            break
        between = np.sqrt(hz[gaps] * hz[gaps + 1])
        order = np.argsort(hz := np.r_[hz, between])
        hz, values = hz[order], xp.concatenate([values, response(between)])[xp.asarray(order)]
    # What still turns is a lossless pole or zero, and the samples that closed in on it are given up.
    is_kept = np.ones(len(hz), bool)
    for lossless in hz[:-1][turned & ~is_wide]:
        is_kept &= (abs(hz - lossless) > LOSSLESS_DISTANCE * lossless) | np.isin(hz, given)
    return (hz, values) if is_kept.all() else (hz[is_kept], values[xp.asarray(np.flatnonzero(is_kept))])


def _turns(values: Any) -> Array:
    """For each two neighbours, whether a column turns too far."""
    size = abs(values).max(axis=1)[:, None]
    unit = values / (size + (size == 0))
    lengths = (unit.real**2 + unit.imag**2).sum(axis=1) ** 0.5
    return to_host(((unit[1:] * unit[:-1].conj()).real.sum(axis=1) < 0.82 * lengths[1:] * lengths[:-1]).any(axis=1))
