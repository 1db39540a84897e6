"""The values of s E - A on the device, scaled so that no solver mistakes a femtofarad for a zero pivot."""

from math import log10
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ekmor_gpu._backends.cuda.panels import multiply, upload, with_values
from ekmor_gpu._linalg.sparse import row_indices
from ekmor_gpu._types import Array, Sparse

_PASSES = 6
# A scale need only be roughly right, so it serves two decades of s. So many scales are found together, from 1 rad/s.
_DECADES, _SCALES = 2, 10


class ScaledPencil:
    """signs S (s E - A) S, whose rows sum to about one. S has powers of two, and `joint` is A + j E."""

    def __init__(self, joint: Sparse, signs: Array) -> None:
        rows, self.size, self._stores = row_indices(joint), joint.shape[0], bool(joint.data.imag.any())
        self._signed = upload(sp.csr_array((joint.data * signs[rows], joint.indices, joint.indptr), joint.shape))
        self.pattern = self._signed.indices, self._signed.indptr, joint.shape
        self.signs, self._ends = cupy.asarray(signs[:, None]), cupy.asarray(np.stack([rows, joint.indices]))
        self._scales: dict[int, Any] = {}

    def at(self, s: complex) -> tuple[Any, Any]:
        """The values, and S as a column."""
        scale, entries = self._scale(abs(s)), self._signed.data
        at_ends = scale[self._ends]
        return (s * entries.imag - entries.real) * at_ends[0] * at_ends[1], scale[:, None]

    def at_many(self, points: list[complex]) -> tuple[Any, Any]:
        """The same with a row of values and a row of S for each point."""
        scales, entries = cupy.stack([self._scale(abs(s)) for s in points]), self._signed.data
        values = cupy.asarray(np.array(points)[:, None]) * entries.imag - entries.real
        at_ends = scales[:, self._ends]
        return values * at_ends[:, 0] * at_ends[:, 1], scales

    def matrix(self, values: Any) -> Any:
        return with_values(self._signed, values)

    def _scale(self, speed: float) -> Any:
        is_static = not (speed and self._stores)
        group, place = divmod(0 if is_static else round(log10(speed) / _DECADES), _SCALES)
        if group not in self._scales:
            speeds = 10.0 ** (_DECADES * (group * _SCALES + np.arange(_SCALES * self._stores)))
            self._scales[group] = self._equilibrating(np.r_[speeds, 0.0])
        return self._scales[group][:, -1 if is_static else place]

    def _equilibrating(self, speeds: Array) -> Any:
        """A column for each size of s."""
        static, storing = (self.matrix(abs(part)) for part in (self._signed.data.real, self._signed.data.imag))
        weights, scales = cupy.asarray(speeds[:, None]), cupy.ones((self.size, len(speeds)), order="F")
        for _ in range(_PASSES):
            # CuPy gives rows, so the columns are worked on as the rows of the transpose.
            sums = scales.T * multiply(static, scales, multiply(storing, (weights * scales.T).T)).T
            scales = (scales.T * (sums + (sums == 0)) ** -0.5).T
        return cupy.exp2(cupy.rint(cupy.log2(scales.T))).T
