"""Levenberg-Marquardt on the logarithms of a network's values, which therefore stay positive.

With many ports, each step fits the response to a few random mixtures of them, and is then judged on all.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._linalg.lu import SingularMatrix
from ekmor_gpu._linalg.metis import clusters
from ekmor_gpu._linalg.parallel import free_cores, in_threads
from ekmor_gpu._sparse.network import Network, incidence
from ekmor_gpu._sparse.normal_equations import Linearized, Neighbourhood, tuned_together
from ekmor_gpu._sparse.samples import Samples
from ekmor_gpu._sparse.voltages import Voltages
from ekmor_gpu._types import Array

# A value's cost grows with the values that are tuned with it, so a larger network is tuned by neighbourhoods.
_VALUES_AT_ONCE = 800
# So many mixtures give each value of a port some fifty equations.
_MIXTURES = 96
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_TRIES = 1e-2, 2.5, 5


class Fit:
    """A network that gets closer to the samples with each step. `errors` has a row for each frequency."""

    def __init__(self, network: Network, samples: Samples) -> None:
        self.network, self._samples, self._damping = network, samples, _FIRST_DAMPING
        self._random = np.random.default_rng(len(network.values))
        self._emphasis = np.ones(samples.sizes.shape)
        self._solve(network)

    def emphasize_the_worst(self) -> None:
        """Least squares weigh the mean error, and the tolerance bounds the worst. So the worst ports count for more."""
        self._emphasis *= np.clip(self.errors / np.quantile(self.errors, 0.9), 0.85, 3.0) ** 0.5
        self._emphasis /= np.median(self._emphasis)

    @property
    def _weights(self) -> Array:
        return self._emphasis / np.sqrt(self._samples.sizes)

    def _residual(self, difference: Array, weights: Array) -> Array:
        """The weighted difference from the impedances, with a row and a column for each port and pair."""
        with_pairs = self._samples.with_pairs
        residual, weights = with_pairs(with_pairs(difference).T).T.astype(np.complex64), weights.astype(np.float32)
        residual *= weights
        residual *= weights[:, None]
        return residual

    def step(self) -> bool:
        """Whether it has found a better network."""
        for _ in range(_MOST_TRIES):
            # A normal matrix that rounding has left indefinite, or a singular network, asks for more damping too.
            with suppress(np.linalg.LinAlgError, SingularMatrix):
                changes, cost = self._changes()
                network = self.network.with_values(self.network.values * np.exp(changes))
                if self._solve(network) < cost:
                    self.network, self._damping = network, self._damping / _DAMPING_FACTOR
                    return True
            self._solve(self.network)
            self._damping *= _DAMPING_FACTOR**2
        return False

    def _solve(self, network: Network) -> float:
        """Keeps this network's voltages and errors, and gives its cost."""
        samples, weights = self._samples, self._weights

        def solved(at: int) -> tuple[Voltages, Array, float]:
            voltages = Voltages.of(network, samples.s[at], samples.with_pairs)
            difference = voltages.beyond(samples.impedances[at])
            return voltages, samples.errors(at, difference), _cost(self._residual(difference, weights[at]))

        # The voltages are the largest arrays of all, so two sets of them are never held.
        self._voltages: tuple[Voltages, ...] = ()
        self._voltages, errors, costs = zip(*in_threads(solved, range(len(weights)), free_cores()), strict=True)
        self.errors = np.array(errors)
        return sum(costs)

    def _changes(self) -> tuple[Array, float]:
        """The changes of the values' logarithms, and the cost without them."""
        network, samples, weights = self.network, self._samples, self._weights
        mixtures, columns = None, weights.shape[1]
        if columns > 2 * _MIXTURES:
            mixtures = (self._random.normal(size=(columns, _MIXTURES)) / np.sqrt(_MIXTURES)).astype(np.float32)

        def linearized(at: int) -> tuple[Linearized, float]:
            voltages = self._voltages[at]
            residual = self._residual(voltages.beyond(samples.impedances[at]), weights[at])
            cost, slopes = _cost(residual), network.sensitivities(samples.s[at])
            return Linearized(slopes, voltages, weights[at], residual, mixtures), cost

        linear, costs = zip(*in_threads(linearized, range(len(weights)), free_cores()), strict=True)
        changes = np.zeros(len(network.values))
        for own in self._neighbourhoods():
            changes[own] = tuned_together(linear, Neighbourhood(network, own), self._damping)
        return changes, sum(costs)

    def _neighbourhoods(self) -> list[Array]:
        """The values in groups of nearby elements. Their borders move from step to step."""
        network, ends = self.network, self.network.value_ends
        if len(ends) <= _VALUES_AT_ONCE:
            return [np.arange(len(ends))]
        links, owners = abs(incidence(ends, network.nodes)), ends.max(axis=1)
        count, seed = -(-len(ends) // _VALUES_AT_ONCE), int(self._random.integers(2**30))
        cluster = clusters(sp.csr_array(links.T @ links), np.bincount(owners, minlength=network.nodes), count, seed)
        return [np.flatnonzero(cluster[owners] == at) for at in np.unique(cluster[owners])]


def _cost(residual: Array) -> float:
    parts = residual.ravel("K").view(np.float32).reshape(len(residual), -1)
    return float(np.einsum("ij,ij->i", parts, parts).sum(dtype=float))
