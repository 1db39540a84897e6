"""One Gauss-Newton step of a network's values, for one neighbourhood of them at a time.

With X the nodes' voltages for a current into each port, an element between the nodes a and b changes the impedance by
dZ = -dy (X_a - X_b)^T (X_a - X_b). So the normal matrix is a Gram matrix, squared entry by entry. A step only has to
lead downhill, so it is found in single precision.
"""

from collections.abc import Sequence
from functools import reduce
from operator import iadd

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg import lapack
from ekmor_gpu._linalg.parallel import free_cores, in_threads
from ekmor_gpu._sparse.network import Network, incidence
from ekmor_gpu._sparse.voltages import Voltages
from ekmor_gpu._types import Array, Sparse

# No value changes by more than this many nepers in a step, beyond which the linear model says nothing.
_LONGEST_STEP = 1.5
# Each value is damped as if it weighed at least this many times the median, so that weak ones do not leap about.
_LEAST_WEIGHT = 10
# Less damping than this would leave the rounding of single precision undamped.
_LEAST_DAMPING = 1e-5
# So many columns of a normal matrix stay in the cache.
_CACHED_COLUMNS = 96


class Linearized:
    """The voltages and the weighted residual at one frequency, for each port or else for `mixtures` of them."""

    def __init__(
        self, slopes: Array, voltages: Voltages, weights: Array, residual: Array, mixtures: Array | None
    ) -> None:
        self.slopes, self.voltages, self.weights = slopes.astype(np.complex64), voltages, weights
        self.residual, self.mixed = residual, None
        if mixtures is not None:
            self.residual, self.mixed = self.residual @ mixtures, voltages.mixed(weights[:, None] * mixtures)


class Neighbourhood:
    """Some values, and their elements' drops in terms of the voltages that `local` gives."""

    def __init__(self, network: Network, own: Array) -> None:
        links = incidence(network.value_ends[own], network.nodes)
        self.own, self._nodes = own, np.unique(links.indices)
        # A rail may swing a million times more than its wires drop. So its nodes count from the first of them.
        self._rails, self._firsts, rails = np.unique(network.rails[self._nodes], return_index=True, return_inverse=True)
        self._bases = self._firsts[rails]
        # The rails also swing together, so their first nodes count from that of the first rail.
        on_rail = sp.csr_array((np.ones(len(rails)), (np.arange(len(rails)), rails)))
        on_rail = sp.hstack([sp.csr_array(np.ones((len(rails), 1))), on_rail[:, 1:]])
        links = links[:, self._nodes]
        self.links = sp.hstack([links, links @ on_rail], format="csr", dtype=np.float32)
        self.links.eliminate_zeros()
        self.strips = [self.links[first:] for first in range(0, len(own), _CACHED_COLUMNS)]

    def local(self, voltages: Voltages) -> Array:
        rows = voltages.within[self._nodes]
        found, firsts = np.empty((self.links.shape[1], rows.shape[1]), np.complex64), rows[self._firsts]
        swings = voltages.swings[self._rails] + firsts
        found[len(rows)], found[len(rows) + 1 :] = swings[0], swings[1:] - swings[0]
        np.subtract(rows, rows[self._bases] if len(firsts) > 1 else firsts, out=found[: len(rows)])
        return found


def tuned_together(frequencies: Sequence[Linearized], near: Neighbourhood, damping: float) -> Array:
    """The changes of these values' logarithms. The residuals become what those leave."""
    count, links = len(near.own), near.links

    def terms(each: Linearized) -> tuple[Array, ...]:
        X, slopes = near.local(each.voltages), each.slopes[near.own]
        X *= each.weights.astype(np.float32)
        sides = [X] if each.mixed is None else [X, near.local(each.mixed)]
        drops = slopes[:, None] * _times(links, sides[-1])
        gradient = np.einsum("vm,vm->v", _times(links, X @ each.residual.conj()), drops).real
        return X, drops, _normal(near, slopes, sides), gradient[:, None]

    voltages, drops, normals, gradients = zip(*in_threads(terms, frequencies, free_cores()), strict=True)
    normal, gradient = (reduce(iadd, each[1:], each[0].copy()) for each in (normals, gradients))
    # Rounding can leave a weak value's entry negative, and more damping must mend that too.
    weights = abs(normal.diagonal()) + _LEAST_WEIGHT * np.median(normal.diagonal())
    normal.flat[:: count + 1] += (damping + _LEAST_DAMPING) * weights
    if lapack.call("sposv", "U", count, 1, normal.T, gradient) or not np.isfinite(gradient).all():
        raise np.linalg.LinAlgError
    changes = np.clip(gradient, -_LONGEST_STEP, _LONGEST_STEP)

    def leave(at: int) -> None:
        frequencies[at].residual -= voltages[at].T @ _times(links.T, changes * drops[at])

    in_threads(leave, range(len(frequencies)), free_cores())
    return changes[:, 0]


def _normal(near: Neighbourhood, slopes: Array, sides: Sequence[Array]) -> Array:
    """The lower triangle of one frequency's term."""
    normal = np.zeros((len(slopes),) * 2, np.float32)
    meetings = [_times(near.links, _gram(X)) * np.sqrt(slopes)[:, None] for X in sides]
    for first, later in zip(range(0, len(normal), _CACHED_COLUMNS), near.strips, strict=True):
        columns = slice(first, first + _CACHED_COLUMNS)
        grams = [_times(later, each[columns].T) for each in meetings]
        products = np.multiply(grams[0], grams[-1], out=grams[0])
        products *= slopes[first:, None].conj()
        normal[first:, columns] = products.real
    return normal


def _gram(X: Array) -> Array:
    """X X^H, in half the work of a complex product."""
    parts, crossed = X.view(np.float32), X.imag.copy() @ X.real.copy().T
    return parts @ parts.T + 1j * (crossed - crossed.T)


def _times(links: Sparse, columns: Array) -> Array:
    return (links @ np.ascontiguousarray(columns).view(np.float32)).view(np.complex64)
