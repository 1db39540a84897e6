"""A block's response at many frequencies."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import is_on_device, namespace, to_host
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors
from ekmor_gpu._model.modes import Modes, modes_of, poles_near, shifts_over
from ekmor_gpu._model.sum_of_modes import SumOfModes
from ekmor_gpu._model.triangular import TriangularForm
from ekmor_gpu._types import Array, Band

Response = Callable[[Array], Any]

# Up to here, a solve a frequency is as fast as finding the modes.
DIRECT_ORDER, _DIRECT_FREQUENCIES = 20, 12
# Most resonances lie in the band's top decades, and a triangular form keeps most digits near its shift.
_SHIFT_BELOW_THE_TOP = 3.17


def _rounding_noise(block: Block, hz: Array) -> Array:
    """The relative error that rounding the entries of s E - A can cause at each frequency, to first order."""
    s = 2j * np.pi * hz
    x, y = block.states(s), block.transposed().states(s).swapaxes(1, 2)
    change = abs(y) @ (abs(s)[:, None, None] * (abs(block.E) @ abs(x)) + abs(block.A) @ abs(x))
    return 1e-16 * (change.max(axis=1) / (abs(block.L @ x + block.D).max(axis=1) + 1e-300)).max(axis=1)


def sweeper(
    block: Block, band: Band, accuracy: float, frequencies: int = 1000, otherwise: Response | None = None
) -> Response:
    """The fastest way that is accurate: by modes where they prove so, and elsewhere `otherwise` or by solves."""
    direct, shift = otherwise or block.response, shifts_over(band)[0]
    is_few = frequencies <= _DIRECT_FREQUENCIES and not block.has_modes(shift)
    if block.order <= DIRECT_ORDER or block.is_diagonal:
        return direct
    # Its conductances cancel at low frequencies, which leaves too few digits where the response is only sC.
    if not block.suits_kernel and (driven := block.driven_modes(shift)) and driven.noise(band[0]) <= accuracy:
        return driven.response
    if is_few or (modes := block.modes(shift)) is None:
        return direct
    with np.errstate(all="ignore"):
        by_modes, trial = SumOfModes(block, modes), _trial_frequencies(modes, band)
        is_accurate = by_modes.errors(trial) <= accuracy

    doubted = list[int]()

    @cache
    def for_many() -> Response:
        if is_on_device(block.A) or block.order <= 2 * DIRECT_ORDER or not block.E.any():
            return direct
        exact, forms = direct(trial), _about_the_peaks(block, shift, trial, bool(is_accurate.any()))
        return next((form for form in forms if _matches(block, form, trial, exact, accuracy)), direct)

    def response(hz: Array) -> Any:
        above = np.minimum(trial.searchsorted(hz), len(trial) - 1)
        is_sure = is_accurate[above] & is_accurate[np.maximum(above - 1, 0)]
        if is_sure.all():
            return by_modes.response(hz)
        xp, sure, doubtful = namespace(block.A), np.flatnonzero(is_sure), np.flatnonzero(~is_sure)
        doubted.append(len(doubtful))
        is_many = sum(doubted) > 3 * len(trial)
        values = xp.empty((len(hz), *block.D.shape), complex)
        values[xp.asarray(sure)] = by_modes.response(hz[sure])
        values[xp.asarray(doubtful)] = (for_many() if is_many else direct)(hz[doubtful])
        return values

    return response


def stable_sweeper(
    block: Block, band: Band, accuracy: float, frequencies: int = 1000, otherwise: Response | None = None
) -> Response:
    """The fastest way that keeps as many digits as a solve: by a triangular form if that proves so."""
    direct = otherwise or block.response
    is_few = frequencies <= 3 * _DIRECT_FREQUENCIES or block.order <= 2 * DIRECT_ORDER
    if is_few or is_on_device(block.A) or block.is_diagonal or not block.E.any():
        return direct
    trial = np.geomspace(*band, _DIRECT_FREQUENCIES)
    with suppress(np.linalg.LinAlgError):
        form = TriangularForm(block, 2 * np.pi * band[1] / _SHIFT_BELOW_THE_TOP).response
        if _matches(block, form, trial, direct(trial), accuracy):
            return form
    return direct


def _about_the_peaks(block: Block, shift: float, trial: Array, has_sound_modes: bool) -> Iterator[Response]:
    """The tops of narrow peaks need the most digits, and a decomposition keeps those near its shift."""
    peaks = abs(poles_near(shift, block.inverses(shift)).imag)
    peaks = peaks[(peaks > 2 * np.pi * trial[0]) & (peaks < 2 * np.pi * trial[-1])]
    if len(peaks):
        shift = float(np.median(peaks))
        if has_sound_modes and (modes := modes_of(block.E, block.A, shift)):
            yield SumOfModes(block, modes).response
    # Nearly defective modes are no obstacle to a triangular form.
    yield TriangularForm(block, shift).response


def _matches(block: Block, response: Response, hz: Array, exact: Array, accuracy: float) -> bool:
    """Within the accuracy, or as closely as rounding lets any solve."""
    with np.errstate(all="ignore"):
        misses = column_errors(response(hz), exact).max(axis=1)
    is_off = misses > 5 * accuracy
    return not is_off.any() or bool((misses[is_off] <= 5 * _rounding_noise(block, hz[is_off])).all())


def _trial_frequencies(modes: Modes, band: Band) -> Array:
    """One a decade, and the sharpest resonance of each decade."""
    poles = poles_near(modes.shift, to_host(modes.inverses)) / (2 * np.pi)
    poles = poles[(poles.imag > band[0]) & (poles.imag < band[1]) & (poles.imag > abs(poles.real))]
    poles = poles[np.argsort(abs(poles.real) / poles.imag)]
    sharpest = poles[np.unique(np.floor(np.log10(poles.imag)), return_index=True)[1]]
    peaks = sharpest.imag + np.maximum(abs(sharpest.real), 1e-9 * sharpest.imag)
    return np.union1d(np.geomspace(*band, int(np.log10(band[1] / band[0])) + 3), peaks)
