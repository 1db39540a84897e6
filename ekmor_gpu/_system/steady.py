"""The DC solution that a circuit's own sources hold."""

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._circuit.lines.ladders import with_ladders
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix, host_factor
from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.sparse import canonical
from ekmor_gpu._system.islands import refuse_loaded_islands
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._types import Array, Sparse

# As in SPICE, a tiny conductance (or resistance, in a loop of inductors) settles what DC leaves open.
_GMIN = 1e-12


def steady_state(A: Sparse, forcing: Array, is_ordered: bool = False) -> Array:
    """x with A x + forcing = 0, for one forcing or for columns of them."""
    if not forcing.any():
        return np.zeros(forcing.shape)
    A = canonical(A)
    order = np.arange(len(forcing)) if is_ordered else fill_reducing_order(A)
    G = -A[order][:, order]
    leak = sp.diags_array(_GMIN * np.maximum(abs(G.diagonal()), 1.0))
    for matrix in (G, G + leak, G + 1e3 * leak):
        try:
            factor = host_factor(matrix)
        except SingularMatrix:
            continue
        right = forcing[order].reshape(len(order), -1)
        x = factor.solve(right)
        # Takes the leak's effect out of the nodes that do have a DC solution.
        x += factor.solve(right - G @ x)
        return x[np.argsort(order)].reshape(forcing.shape)
    raise EkmorError("the circuit has no DC operating point. Look for sources that contradict each other.")


def node_voltages(circuit: Circuit) -> Array:
    """At the DC operating point, for every entry of the name table."""
    circuit = with_ladders(circuit, 0.0, DEFAULT_TOL)
    refuse_loaded_islands(circuit)
    equations = Equations(circuit)
    x = steady_state(equations.matrices()[1], equations.forcing())
    return (np.append(x, 0.0)[equations.unknown] + equations.offset)[: len(circuit.nodes)]
