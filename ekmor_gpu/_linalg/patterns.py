"""Orders and symbolic analyses, which depend only on where a matrix has its entries."""

import hashlib
from collections.abc import Callable

import numpy as np

from ekmor_gpu._linalg.parallel import Once, Result
from ekmor_gpu._types import Array, Sparse


class ByPattern:
    """It keeps them for other values in the same places, as the corners of one circuit have."""

    def __init__(self) -> None:
        self._known = Once()

    def get(self, kind: str, matrix: Sparse, compute: Callable[[], Result], *further: Array) -> Result:
        """What `compute` gave for this CSR pattern, and for the same `further` arrays."""
        digest = hashlib.sha256()
        for array in (matrix.indptr, matrix.indices, *further):
            digest.update(np.ascontiguousarray(array).data)
        return self._known.get((kind, digest.digest()), compute)
