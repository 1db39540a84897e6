"""Levenberg-Marquardt on the logarithms of a network's values, which therefore stay positive.

With many ports, each step fits the response to a few random mixtures of them, and is then judged on all.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.metis import clusters
from ekmor_gpu._linalg.parallel import free_cores, in_threads
from ekmor_gpu._sparse.network import Network, incidence
from ekmor_gpu._sparse.normal_equations import Linearized, Neighbourhood, tuned_together
from ekmor_gpu._sparse.samples import Samples
from ekmor_gpu._types import Array

# A value's cost grows with the values that are tuned with it, so a larger network is tuned by neighbourhoods.
_VALUES_AT_ONCE = 800
# So many mixtures give each value of a port some fifty equations.
_MIXTURES = 96
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_TRIES = 1e-2, 2.5, 5


class Fit:
    """A network that gets closer to the samples with each step."""

    def __init__(self, network: Network, samples: Samples) -> None:
        self.network, self._samples, self._damping = network, samples, _FIRST_DAMPING
        self._random = np.random.default_rng(len(network.values))
        self._solve(network)
        self._emphasis = np.ones(samples.sizes.shape)

    @property
    def errors(self) -> Array:
        return self._samples.errors(self._voltages)

    def emphasize_the_worst(self) -> None:
        """Least squares weigh the mean error, and the tolerance bounds the worst. So the worst ports count for more."""
        errors = self.errors
        self._emphasis *= np.clip(errors / np.quantile(errors, 0.9), 0.85, 3.0) ** 0.5
        self._emphasis /= np.median(self._emphasis)

    def _residuals(self, voltages: list[Array]) -> Iterator[Array]:
        with_pairs = self._samples.with_pairs
        for X, Z, weights in zip(voltages, self._samples.impedances, self._weights, strict=True):
            yield weights[:, None] * with_pairs(with_pairs(X[: len(Z)] - Z).T).T * weights

    @property
    def _weights(self) -> Array:
        return self._emphasis / np.sqrt(self._samples.sizes)

    def step(self) -> bool:
        """Whether it has found a better network."""
        cost = _cost(self._residuals(self._voltages))
        for _ in range(_MOST_TRIES):
            # A normal matrix that rounding has left indefinite, or a singular network, asks for more damping too.
            with suppress(np.linalg.LinAlgError, SingularMatrix):
                network = self.network.with_values(self.network.values * np.exp(self._changes()))
                # The voltages are the largest arrays of all, so two sets of them are never held.
                self._solve(network)
                if _cost(self._residuals(self._voltages)) < cost:
                    self.network, self._damping = network, self._damping / _DAMPING_FACTOR
                    return True
            self._solve(self.network)
            self._damping *= _DAMPING_FACTOR**2
        return False

    def _solve(self, network: Network) -> None:
        self._voltages: list[Array] = []
        self._voltages = in_threads(network.voltages, self._samples.s, free_cores())

    def _changes(self) -> Array:
        network, weights = self.network, self._weights
        mixtures, columns = None, weights.shape[1]
        if columns > 2 * _MIXTURES:
            mixtures = (self._random.normal(size=(columns, _MIXTURES)) / np.sqrt(_MIXTURES)).astype(np.float32)
        voltages = map(self._samples.with_pairs, self._voltages)
        each = zip(self._samples.s, voltages, weights, self._residuals(self._voltages), strict=True)
        linear = [Linearized(network.sensitivities(s), X, own, residual, mixtures) for s, X, own, residual in each]
        changes = np.zeros(len(network.values))
        for own in self._neighbourhoods():
            changes[own] = tuned_together(linear, Neighbourhood(network, own), self._damping)
        return changes

    def _neighbourhoods(self) -> list[Array]:
        """The values in groups of nearby elements. Their borders move from step to step."""
        network, ends = self.network, self.network.value_ends
        if len(ends) <= _VALUES_AT_ONCE:
            return [np.arange(len(ends))]
        links, owners = abs(incidence(ends, network.nodes)), ends.max(axis=1)
        count, seed = -(-len(ends) // _VALUES_AT_ONCE), int(self._random.integers(2**30))
        cluster = clusters(sp.csr_array(links.T @ links), np.bincount(owners, minlength=network.nodes), count, seed)
        return [np.flatnonzero(cluster[owners] == at) for at in np.unique(cluster[owners])]


def _cost(residuals: Iterator[Array]) -> float:
    return float(sum(np.vdot(residual, residual).real for residual in residuals))
