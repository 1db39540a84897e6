"""A small system's response at many frequencies in one native call: Python would take longer than each factor."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.lu import probe_vector
from ekmor_gpu._linalg.native import lane_kernels
from ekmor_gpu._linalg.packed import SymmetricPattern, native_view
from ekmor_gpu._linalg.parallel import share_of
from ekmor_gpu._linalg.sparse import canonical, row_indices
from ekmor_gpu._types import Array, Sparse

# A thread starts in about the time that factoring so many unknowns takes.
_UNKNOWNS_PER_THREAD = 5000


class FrequencySweep:
    """s -> L (s E - A)^-1 B, where `joint` is A + j E. `otherwise` is the same, and may exchange rows."""

    def __init__(
        self,
        pattern: SymmetricPattern,
        joint: Sparse,
        signs: Array,
        B: Sparse,
        L: Sparse,
        threshold: float,
        threads: int,
        otherwise: Callable[[complex], Array],
    ) -> None:
        inputs = canonical((sp.diags_array(signs) @ B).T)
        pencil = native_view(joint, joint.data * signs[row_indices(joint)])
        ports = native_view(inputs, inputs.data), native_view(L, L.data)
        self._system = pattern.analysis, pencil, *ports, probe_vector(len(signs)), threshold
        self._size, self._shape = len(signs), (L.shape[0], B.shape[1])
        self._threads, self._otherwise = threads, otherwise

    def __call__(self, s: complex) -> Array:
        return self._otherwise(s)

    def at_many(self, s: Array) -> tuple[Array, Array]:
        responses, is_sure = np.empty((len(s), *self._shape), complex), np.empty(len(s), bool)
        with share_of(min(self._threads, len(s) * self._size // _UNKNOWNS_PER_THREAD)) as threads:
            lane_kernels().sweep(*self._system, s, threads, responses, is_sure)
        return responses, is_sure
