"""A circuit's own loads in its sparse model: each waveform is shared out among the network's nodes.

The shares are fitted to the currents that the loads would draw through shorted pins. Those are what a package sees, and
they do not depend on the network's own error. Only if that misses the tolerance are the open pins' voltages fitted.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ekmor_gpu._model.block import Block
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

# The lowest frequency counts so many times as much as another, which keeps the static drop.
_STATIC_WEIGHT = 1e3
# Against a share of one, so that nodes that act alike do not get large shares that cancel.
_RIDGE = 1e-4
# Each pin may get so many filters, each of which adds this share to its admittance.
_FILTERS, _FILTER_LOAD = 6, 1e-4
# The filters begin where the loads' currents have changed by this share.
_FIRST_CHANGE = 0.1


def with_loads(blocks: list[Block], system: Matrices, hz: Array, tol: float) -> tuple[Block, float]:
    """One block of all networks, whose last inputs are the system's loads, and its column error at the pins."""
    E, A, B = (la.block_diag(*(getattr(block, name) for block in blocks)) for name in "EAB")
    B, ports = B[:, np.argsort(np.concatenate([block.inputs for block in blocks]))], np.arange(system.B.shape[1])
    network, exact = Block(E, A, B, B.T, np.zeros((len(ports),) * 2), ports, ports), ExactResponse(system)(hz)
    pins = B.shape[1]
    currents = np.linalg.solve(exact[:, :pins, :pins], exact[:, :pins, pins:])
    filtered, tried = _with_filters(network, hz, exact, currents), []
    for candidate, wanted in ((network, currents), (filtered, currents), (filtered, None)):
        tried.append(_shared_out(candidate, hz, exact, wanted))
        if tried[-1][1] <= tol:
            break
    return min(tried, key=lambda each: each[1])


def _shared_out(network: Block, hz: Array, exact: Array, currents: Array | None) -> tuple[Block, float]:
    """Every other frequency is fitted, and all are checked. Without `currents`, the open pins' voltages are fitted."""
    E, A, B = sp.csc_array(network.E), sp.csc_array(network.A), network.B
    is_node, pins, loads = A.diagonal() != 0, B.shape[1], exact.shape[2] - B.shape[1]

    def reach(frequency: float) -> Array:
        """By reciprocity, the pins' voltages for a current into each node."""
        return splu(2j * np.pi * frequency * E - A).solve(B.astype(complex)).T

    if currents is None:
        currents = np.array([np.linalg.solve(reach(at) @ B, Z[:pins, pins:]) for at, Z in zip(hz, exact, strict=True)])
    weights = np.r_[_STATIC_WEIGHT, np.ones(len(hz[2::2]))][:, None, None]
    dividers = np.vstack(weights * [np.linalg.solve(X @ B, X[:, is_node]) for X in map(reach, hz[::2])])
    wanted, ridge = np.vstack(weights * currents[::2]), _RIDGE * np.eye(dividers.shape[1])
    wanted, shares = np.vstack([wanted.real, wanted.imag, np.zeros((len(ridge), loads))]), np.zeros((len(B), loads))
    shares[is_node] = la.lstsq(np.vstack([dividers.real, dividers.imag, ridge]), wanted, lapack_driver="gelsy")[0]
    inputs = np.hstack([B, shares])
    errors = [abs(reach(at) @ inputs - Z[:pins]) / abs(Z).max(axis=0) for at, Z in zip(hz, exact, strict=True)]
    return replace(network, B=inputs, L=inputs.T), float(np.max(errors))


def _with_filters(network: Block, hz: Array, exact: Array, currents: Array) -> Block:
    """A distant load reaches a pin late. A current into a light RC branch on that pin does too."""
    pins, order = network.B.shape[1], network.order
    changes = (abs(currents - currents[0]).max(axis=1) / (abs(currents).max(axis=(0, 1)) + 1e-300)).max(axis=1)
    chosen = np.unique(np.linspace(np.argmax(changes > _FIRST_CHANGE), len(hz) - 1, _FILTERS).round().astype(int))
    siemens = _FILTER_LOAD / abs(exact[chosen, :pins, :pins].diagonal(0, 1, 2))
    links = np.hstack([np.tile(network.B.T, (len(chosen), 1)), -np.eye(siemens.size)])
    E = la.block_diag(network.E, np.diag((siemens / (2 * np.pi * hz[chosen, None])).ravel()))
    A = -(sp.csr_array(links.T) @ sp.csr_array(siemens.reshape(-1, 1) * links)).toarray()
    A[:order, :order] += network.A
    B = np.vstack([network.B, np.zeros((siemens.size, pins))])
    return replace(network, E=E, A=A, B=B, L=B.T)
