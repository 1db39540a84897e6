"""A network of resistors, series RC branches, and inductors, with its response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ekmor_gpu._linalg.ordering import fill_reducing_order
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._linalg.sparse import dense_in_few_pages
from ekmor_gpu._model.block import Block
from ekmor_gpu._types import Array, Sparse

GROUND = -1


@dataclass(frozen=True)
class Network:
    """Each array of ends has a row of two nodes. The ports are the first nodes, and the inductors are never tuned."""

    nodes: int
    ports: int
    resistor_ends: Array
    siemens: Array
    branch_ends: Array  # the second is ground, or on a die whose decaps lie between its rails, the other rail
    branch_siemens: Array
    branch_farads: Array
    inductor_ends: Array
    henries: Array

    @property
    def elements(self) -> int:
        return len(self.siemens) + 2 * len(self.branch_ends) + len(self.henries)

    @property
    def values(self) -> Array:
        """All that is tuned."""
        return np.r_[self.siemens, self.branch_siemens, self.branch_farads]

    def with_values(self, values: Array) -> "Network":
        siemens, of_branches = values[: len(self.siemens)], values[len(self.siemens) :].reshape(2, -1)
        return replace(self, siemens=siemens, branch_siemens=of_branches[0], branch_farads=of_branches[1])

    @cached_property
    def value_ends(self) -> Array:
        """The two nodes of each value's element."""
        return np.vstack([self.resistor_ends, self.branch_ends, self.branch_ends])

    @cached_property
    def rails(self) -> Array:
        """For each node, the number of the piece that resistors join it to."""
        links = abs(incidence(self.resistor_ends, self.nodes))
        return connected_components(links.T @ links, directed=False)[1]

    def sensitivities(self, s: complex) -> Array:
        """For each value, how its element's admittance changes with the value's logarithm."""
        squares = self._branch_admittances(s) ** 2
        return np.r_[self.siemens, squares / self.branch_siemens, squares / (s * self.branch_farads)]

    def _branch_admittances(self, s: complex) -> Array:
        return 1 / (1 / self.branch_siemens + 1 / (s * self.branch_farads))

    def impedances(self, s: complex) -> Array:
        """The impedance matrix of the ports."""
        voltages, place = self.solved(s)
        return voltages[place[: self.ports]]

    def solved(self, s: complex) -> tuple[Array, Array]:
        """The nodes' voltages for one ampere into each port, and the row of each node among them."""
        ends = np.vstack([self.value_ends[: -len(self.branch_ends) or None], self.inductor_ends])
        admittances = np.r_[self.siemens, self._branch_admittances(s), 1 / (s * self.henries)]
        links = incidence(ends, self.nodes)
        order, links = self._order, links[:, self._order]
        Y, ports = sp.csr_array(links.T @ sp.diags_array(admittances) @ links), sp.eye_array(self.nodes, self.ports)
        return host_shifts(Y.imag, -Y.real).states(1j, ports.tocsr()[order]), np.argsort(order)

    @cached_property
    def _order(self) -> Array:
        links = abs(incidence(np.vstack([self.value_ends, self.inductor_ends]), self.nodes))
        return fill_reducing_order(sp.csr_array(links.T @ links), "greedy")

    def block(self, port_nodes: Array, inputs: Array) -> Block:
        """The network in passive form. Its states are its nodes, those inside its branches, and its inductors."""
        inner = self.nodes + np.arange(len(self.branch_ends))
        nodes = self.nodes + len(inner)
        resistors = incidence(np.vstack([self.resistor_ends, np.c_[self.branch_ends[:, 0], inner]]), nodes)
        G = resistors.T @ sp.diags_array(np.r_[self.siemens, self.branch_siemens]) @ resistors
        coils = incidence(self.inductor_ends, nodes)
        A = sp.block_array([[-G, -coils.T], [coils, sp.csr_array((len(self.henries),) * 2)]])
        capacitors = incidence(np.c_[inner, self.branch_ends[:, 1]], nodes)
        E = sp.block_diag([capacitors.T * self.branch_farads @ capacitors, np.diag(self.henries)])
        E, A, B = map(dense_in_few_pages, (E, A, sp.eye_array(A.shape[0], format="csc")[:, port_nodes]))
        return Block(E, A, B, B.T, np.zeros((len(inputs),) * 2), inputs, inputs)


def incidence(ends: Array, nodes: int) -> Sparse:
    """A row for each element, with 1 at its first node and -1 at its second."""
    rows, sides = np.nonzero(ends != GROUND)
    return sp.csr_array((1.0 - 2 * sides, (rows, ends[rows, sides])), shape=(len(ends), nodes))
