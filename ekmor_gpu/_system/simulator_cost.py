"""A rough cost of one step of a circuit simulator with a good sparse solver, in operations."""

import scipy.sparse as sp

from ekmor_gpu._linalg.memory import factor_entries
from ekmor_gpu._linalg.native import native
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.packed import native_view
from ekmor_gpu._linalg.sparse import canonical, submatrix
from ekmor_gpu._types import Sparse

# Loading one element into the matrix takes ngspice about as long as so many operations of a factorization.
_OPERATIONS_PER_ELEMENT = 100.0


def network_cost(E: Sparse, A: Sparse, is_ordered: bool = False) -> float:
    """The cost of a circuit with these matrices."""
    pattern = canonical(abs(sp.csr_array(A)) + abs(sp.csr_array(E)))
    size = pattern.shape[0]
    if not native:
        return _OPERATIONS_PER_ELEMENT * pattern.nnz / 2 + 8 * factor_entries(size, pattern.nnz) ** 2 / size
    pattern = canonical(pattern + pattern.T)
    if not is_ordered:
        pattern = canonical(submatrix(pattern, fill_reducing_order(pattern, "greedy")))
    no_border = sp.csr_array((size, 0))
    analysis = native.Analysis(native_view(pattern, pattern.data), native_view(no_border, no_border.data))
    # A simulator does not use the symmetry.
    return _OPERATIONS_PER_ELEMENT * pattern.nnz / 2 + 2 * analysis.operations


def modal_cost(states: int, inputs: int, outputs: int) -> float:
    """The cost of a block in its modes, each of which couples to all of its ports."""
    return (
        _OPERATIONS_PER_ELEMENT * (states * (inputs + outputs + 2) + inputs * outputs) + 2.0 * states * inputs * outputs
    )
