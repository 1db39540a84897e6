"""One net of a grid as a sparse model sees it: its terminals, its inductors, and its exact responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.sparse import canonical, is_symmetric, row_indices
from ekmor_gpu._sparse.network import GROUND
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array, Sparse

# Each inductor's ends are terminals, so a circuit with more than so many a port is no grid behind a package.
_INDUCTORS_PER_PORT, _FEW_INDUCTORS = 20, 500


@dataclass(frozen=True)
class Grid:
    """The terminals are the ports' nodes, each once, and then the inductors' other ends."""

    G: Sparse
    C: Sparse
    terminals: Array  # the node of each
    ports: int
    port_terminals: Array  # for each input
    inductor_ends: Array  # as terminals
    henries: Array
    response: ExactResponse  # at the distinct ports

    def terminal_admittance(self, omega: float) -> Array:
        """The admittance at the terminals, without the inductors."""
        picked = sp.eye_array(self.G.shape[0], format="csc")[:, self.terminals]
        # The rest may float, so each terminal gets a conductance to ground, which is taken away again.
        held = self.G.diagonal()[self.terminals] / 100 + 1e-12
        A, none = -self.G - picked @ sp.diags_array(held) @ picked.T, sp.csr_array((len(held), len(held)))
        Z = ExactResponse(Matrices(self.C, A, picked, picked.T, none).to_sparse())(np.array([omega / (2 * np.pi)]))[0]
        return np.linalg.inv(Z) - np.diag(held)

    @cached_property
    def rails(self) -> Array:
        """For each terminal, the number of the piece that resistors join it to."""
        return connected_components(self.G, directed=False)[1][self.terminals]

    def facing_ports(self, omega: float) -> Array:
        """Each port with that of another rail which capacitors couple it to most at `omega`, as rows of two."""
        rails = self.rails[: self.ports]
        is_across = rails[:, None] != rails
        if not is_across.any():
            return np.empty((0, 2), int)
        couplings = abs(self.terminal_admittance(omega)[: self.ports, : self.ports]) * is_across
        pairs = np.c_[np.arange(self.ports), couplings.argmax(axis=1)]
        return np.unique(np.sort(pairs[couplings.any(axis=1)], axis=1), axis=0)


def refusal(cause: str) -> EkmorError:
    return EkmorError(f"a sparse network of positive R, L and C cannot stand for {cause}. Leave --sparse out.")


def grid_of(net: Matrices) -> Grid:
    """Refuses by name what such a network cannot represent."""
    E, A, B = canonical(net.E), canonical(net.A), sp.csc_array(net.B)
    if net.D.nnz or (np.diff(B.indptr) != 1).any() or (B.data != 1).any():
        raise refusal("ports that are not single nodes against ground")
    skew = canonical(A - A.T)
    # An inductor's row has no conductance, and only the skew entries of its two ends.
    is_inductor = (abs(A + A.T).sum(axis=1) == 0) & (np.diff(skew.indptr) > 0) & (E.diagonal() > 0)
    is_inductor &= ~_are_between_inductors(A, is_inductor) & ~np.isin(np.arange(net.size), B.indices)
    coils, nodes = np.flatnonzero(is_inductor), np.flatnonzero(~is_inductor)
    G, C, links = canonical(-A[nodes][:, nodes]), canonical(E[nodes][:, nodes]), canonical(A[coils][:, nodes])
    if E[coils].nnz > len(coils):
        raise refusal("mutual inductances")
    if not is_symmetric(G, 1e-12) or (abs(links.data) != 1).any() or (abs(links.sum(axis=1)) > 1).any():
        raise refusal("controlled sources, or sources that sense a current")
    if not (_has_positive_elements(G) and _has_positive_elements(C)):
        raise refusal("negative resistors or capacitors")
    if len(coils) > max(_INDUCTORS_PER_PORT * B.shape[1], _FEW_INDUCTORS):
        raise refusal(f"a net with {len(coils):,} inductors, which it would keep")
    port_nodes, port_terminals = np.unique(nodes.searchsorted(B.indices), return_inverse=True)
    terminals = np.r_[port_nodes, np.setdiff1d(links.indices, port_nodes)]
    number = np.zeros(len(nodes), int)
    number[terminals] = np.arange(len(terminals))
    ends = np.full((len(coils), 2), GROUND)
    ends[row_indices(links), (links.data < 0).astype(int)] = number[links.indices]
    picked = sp.eye_array(net.size, format="csc")[:, nodes[port_nodes]]
    response = ExactResponse(Matrices(E, A, picked, picked.T, sp.csr_array((len(port_nodes),) * 2)).to_sparse())
    return Grid(G, C, terminals, len(port_nodes), port_terminals, ends, E.diagonal()[coils], response)


def _are_between_inductors(A: Sparse, is_candidate: Array) -> Array:
    """A node with a capacitor and only inductors looks like one. Nodes come first, so it precedes its neighbours."""
    rows, marks = row_indices(A), np.zeros(len(is_candidate), bool)
    marks[rows[is_candidate[rows] & is_candidate[A.indices] & (rows < A.indices)]] = True
    return marks


def _has_positive_elements(matrix: Sparse) -> bool:
    is_between = row_indices(matrix) != matrix.indices
    return bool((matrix.data[is_between] <= 0).all() and (matrix.sum(axis=1) >= -1e-12 * matrix.diagonal()).all())
