"""Levenberg-Marquardt on the logarithms of a network's values, which therefore stay positive.

With X the nodes' voltages for a current into each port, an element between the nodes a and b changes the impedance by
dZ = -dy (X_a - X_b)^T (X_a - X_b). So the normal matrix is a Gram matrix, squared entry by entry.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ekmor_gpu._sparse.network import GROUND, Network, incidence
from ekmor_gpu._types import Array

# A normal matrix of so many values takes a second. A larger network is tuned one neighbourhood after another.
_VALUES_AT_ONCE = 2200
# No value changes by more than this many nepers in a step, beyond which the linear model says nothing.
_LONGEST_STEP = 1.5
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_TRIES = 1e-2, 2.5, 5
# Each value is damped as if it weighed at least this many times the median, so that weak ones do not leap about.
_LEAST_WEIGHT = 10


@dataclass(frozen=True)
class Samples:
    """The impedance matrices that the network is to have at some complex frequencies."""

    s: list[complex]
    impedances: Array

    @property
    def sizes(self) -> Array:
        """The largest entry of each column."""
        return abs(self.impedances).max(axis=1)

    def errors(self, network: Network) -> Array:
        """The column error at each frequency and port."""
        found = (network.voltages(s)[: network.ports] for s in self.s)
        return (
            np.array([abs(Z - exact).max(axis=0) for Z, exact in zip(found, self.impedances, strict=True)]) / self.sizes
        )


class Fit:
    """A network that gets closer to the samples with each step."""

    def __init__(self, network: Network, samples: Samples) -> None:
        self.network, self._samples, self._damping, self._steps = network, samples, _FIRST_DAMPING, 0
        self._voltages = [network.voltages(s) for s in samples.s]
        self._emphasis = np.ones(samples.sizes.shape)

    @property
    def errors(self) -> Array:
        differences = (
            X[: self.network.ports] - Z for X, Z in zip(self._voltages, self._samples.impedances, strict=True)
        )
        return np.array([abs(difference).max(axis=0) for difference in differences]) / self._samples.sizes

    def emphasize_the_worst(self) -> None:
        """Least squares weigh the mean error, and the tolerance bounds the worst. So the worst ports count for more."""
        errors = self.errors
        self._emphasis *= np.clip(errors / np.quantile(errors, 0.9), 0.85, 3.0) ** 0.5
        self._emphasis /= np.median(self._emphasis)

    def _residuals(self, voltages: list[Array]) -> list[Array]:
        each = zip(voltages, self._samples.impedances, self._weights, strict=True)
        return [weights[:, None] * (X[: self.network.ports] - Z) * weights for X, Z, weights in each]

    @property
    def _weights(self) -> Array:
        return self._emphasis / np.sqrt(self._samples.sizes)

    def step(self) -> bool:
        """Whether it has found a better network."""
        cost, self._steps = _cost(self._residuals(self._voltages)), self._steps + 1
        for _ in range(_MOST_TRIES):
            # A normal matrix that rounding has left indefinite, or a singular network, asks for more damping too.
            with suppress(la.LinAlgError, RuntimeError):
                network = self.network.with_values(self.network.values * np.exp(self._changes()))
                voltages = [network.voltages(s) for s in self._samples.s]
                if _cost(self._residuals(voltages)) < cost:
                    self.network, self._voltages, self._damping = network, voltages, self._damping / _DAMPING_FACTOR
                    return True
            self._damping *= _DAMPING_FACTOR**2
        return False

    def _changes(self) -> Array:
        network, residuals = self.network, self._residuals(self._voltages)
        weighted = [X * weights for X, weights in zip(self._voltages, self._weights, strict=True)]
        sensitivities = [network.sensitivities(s) for s in self._samples.s]
        changes, neighbourhoods = np.zeros(len(network.values)), self._neighbourhoods()
        for own in neighbourhoods:
            links = incidence(network.value_ends[own], network.nodes)
            touched = np.unique(links.indices)
            links, normal, gradient = links[:, touched], np.zeros((len(own), len(own))), np.zeros(len(own))
            for X, slopes, residual in zip(weighted, sensitivities, residuals, strict=True):
                X, scaled = X[touched], sp.diags_array(np.sqrt(slopes[own])) @ links
                gram = scaled.conj() @ np.ascontiguousarray((scaled @ (X @ X.conj().T)).T)
                normal += np.square(gram, out=gram).real
                gradient += ((scaled @ (X @ residual.conj())) * (scaled @ X)).sum(axis=1).real
            diagonal = normal.diagonal() + _LEAST_WEIGHT * np.median(normal.diagonal())
            normal.flat[:: len(own) + 1] += (self._damping + 1e-9) * diagonal
            solved = la.cho_solve(la.cho_factor(normal.T, overwrite_a=True, check_finite=False), gradient)
            changes[own] = np.clip(solved, -_LONGEST_STEP, _LONGEST_STEP)
            for X, slopes, residual in zip(weighted, sensitivities, residuals, strict=True):
                if own is not neighbourhoods[-1]:
                    residual -= X[touched].T @ (
                        links.T @ sp.diags_array(slopes[own] * changes[own]) @ links @ X[touched]
                    )
        return changes

    def _neighbourhoods(self) -> list[Array]:
        """The values in groups of nearby elements. Their borders move from step to step."""
        network, ends = self.network, self.network.value_ends
        if len(ends) <= _VALUES_AT_ONCE:
            return [np.arange(len(ends))]
        links = incidence(network.resistor_ends, network.nodes)
        place = np.argsort(reverse_cuthill_mckee(sp.csr_matrix(links.T @ links), symmetric_mode=True))
        order = np.argsort(np.where(ends == GROUND, network.nodes, place[ends]).min(axis=1), kind="stable")
        count = -(-len(ends) // _VALUES_AT_ONCE)
        return np.array_split(np.roll(order, self._steps % 3 * len(ends) // (3 * count)), count)


def _cost(residuals: list[Array]) -> float:
    return float(sum(np.vdot(residual, residual).real for residual in residuals))
