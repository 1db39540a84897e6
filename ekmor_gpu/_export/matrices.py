"""A model's matrices under the names that pyMOR and MATLAB use: E x' = A x + B u, y = C x + D u."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ekmor_gpu._files import atomic_write

_DENSE_ORDER = 1000


def named_matrices(model: Any) -> dict[str, Any]:
    """Of a model or a system. One without states gets one that is neither driven nor seen."""
    E, A, B, C, D = model.E, model.A, model.B, model.L, model.D.toarray()
    if not A.shape[0]:
        E, A, B, C = (sp.eye_array(1), -sp.eye_array(1), sp.csr_array((1, B.shape[1])), sp.csr_array((len(D), 1)))
    if A.shape[0] <= _DENSE_ORDER:
        return {"E": E.toarray(), "A": A.toarray(), "B": B.toarray(), "C": C.toarray(), "D": D}
    E, A, B = map(sp.csc_matrix, (E, A, B))
    return {"E": E, "A": A, "B": B, "C": C.toarray() if C.nnz > np.prod(C.shape) / 4 else sp.csc_matrix(C), "D": D}


def write_mat(model: Any, path: Path) -> None:
    with atomic_write(path) as stream:
        scipy.io.savemat(stream, named_matrices(model))


def market_paths(path: Path) -> list[Path]:
    stem = path.stem if path.suffix.lower() == ".mtx" else path.name
    return [path.with_name(f"{stem}.{name}") for name in "EABCD"]


def write_matrix_market(model: Any, path: Path) -> None:
    """No file is replaced until all five are written."""
    with ExitStack() as stack:
        for target, matrix in zip(market_paths(path), named_matrices(model).values(), strict=True):
            stream = stack.enter_context(atomic_write(target))
            scipy.io.mmwrite(stream, matrix, precision=17, symmetry="general")
            stream.flush()
