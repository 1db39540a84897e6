"""Checks of the frequencies and bands that users give, in Hz."""

from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.foreign import host_matrix
from ekmor_gpu._types import Array, Band

_LIMIT = 1e30


def checked_frequencies(hz: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(host_matrix(hz)))
    except (TypeError, ValueError):
        values = np.array([None])
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise EkmorError("frequencies must be a list of finite real numbers, in Hz.")
    return values.astype(float)


def checked_band(band: Any) -> Band:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError) as error:
        raise EkmorError(f"the band must be two frequencies in Hz, not {band!r}.") from error
    # A model is exact at DC, so a band from there need only reach below all poles.
    low = min(1.0, high * 1e-12) if low == 0 < high else low
    if not 1 / _LIMIT <= low <= high <= _LIMIT:
        raise EkmorError(f"the band {low:g} to {high:g} Hz is not valid. Give two frequencies from 0 up, low first.")
    return low, high
