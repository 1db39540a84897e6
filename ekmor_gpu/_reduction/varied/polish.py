"""Fewer states than principal directions need, by turning the subspace down the gradient of its worst loaded errors.

With K = s E - A, z = (V^T K V)^-1 V^T B and y the same for the transposed system, the response changes by

    dH = (L - y^T V^T K) dV z + y^T dV^T (B - K V z).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ekmor_gpu._reduction.accuracy.rankings import principal_turn
from ekmor_gpu._reduction.accuracy.sampled_response import SampledResponse
from ekmor_gpu._reduction.varied.family import Family
from ekmor_gpu._system.box import term_weights
from ekmor_gpu._types import Array

# The sum of the errors' singular values to this power stands for the worst one, and is smooth.
_POWER = 12
# A round descends on so many of the worst samples, and so many that are spread over all by their errors.
_WORST_SAMPLES, _SPREAD_SAMPLES = 30, 150
# It takes so many steps. Within so many rounds, this share of what is missing must be gained.
_STEPS, _PATIENCE, _LEAST_GAIN = 40, 3, 0.3
# The first try drops this share of the states. Each failure halves it, down to the last.
_FIRST_DROP, _LAST_DROP = 1 / 5, 1 / 16
# A solve's work is the cube of its states, and of a few more for its overhead.
_OVERHEAD_STATES = 20
# The work may be a few times that of the exact solves, which goes with the circuit's unknowns, up to some 15 seconds.
_WORK_PER_UNKNOWN, _MOST_WORK = 1e7, 4e10
_OVER_SAMPLES = ([0, 2], [0, 2])


class Polisher:
    """It holds a family's exact responses at some points, weighted so that a difference is a loaded error."""

    def __init__(
        self, family: Family, kept: int, samples: Sequence[tuple[Array, SampledResponse]], unknowns: int
    ) -> None:
        self._most_work = min(_WORK_PER_UNKNOWN * unknowns, _MOST_WORK)
        self._terms, self._kept, self._work = family.terms.reshape(-1, family.order, family.order), kept, 0.0
        weights = np.concatenate([own.weights for _, own in samples])
        adjoints, ports = weights.conj().swapaxes(1, 2), family.ports
        self._drives, self._readings = ports.B @ weights, (adjoints @ ports.L).swapaxes(1, 2)
        self._expected = adjoints @ (np.concatenate([own.values for _, own in samples]) - ports.D) @ weights
        # K is the sum of the terms of E and of A, each times its coefficient.
        self._coefficients = np.concatenate(
            [
                np.kron(np.c_[2j * np.pi * own.hz, 0 * own.hz - 1], term_weights(family.exponents, at))
                for at, own in samples
            ]
        )

    def subspaces(self, order: int, allowed: float) -> Iterator[Array]:
        """Ever smaller ones than the first `order` states, each within `allowed` at all samples."""
        V, drop = np.eye(self._terms.shape[1], order), _FIRST_DROP
        while drop >= _LAST_DROP and self._can_afford(V) and V.shape[1] > self._kept + 1:
            count = max(min(round(drop * V.shape[1]), V.shape[1] - self._kept - 1), 1)
            if (smaller := self._descended(self._without_the_weakest(V, count), allowed)) is None:
                drop = drop / 2 if count > 1 else 0.0
            else:
                yield (V := smaller)

    def _can_afford(self, V: Array) -> bool:
        return self._work + _STEPS * _SPREAD_SAMPLES * (V.shape[1] + _OVERHEAD_STATES) ** 3 < self._most_work

    def _without_the_weakest(self, V: Array, count: int) -> Array:
        states = self._solved(V, np.arange(len(self._expected)))[0]
        snapshots = np.hstack(states[:, self._kept :] / np.linalg.norm(states, axis=(1, 2), keepdims=True))
        return V @ principal_turn((snapshots @ snapshots.conj().T).real, self._kept)[:, :-count]

    def _descended(self, V: Array, allowed: float) -> Array | None:
        # It takes longer to import than a small circuit takes to reduce.
        from scipy.optimize import minimize

        history, watched = [np.inf] * _PATIENCE, np.zeros(0, int)
        while True:
            errors = np.linalg.norm(self._solved(V, np.arange(len(self._expected)))[2], 2, axis=(1, 2))
            if (missing := np.log(errors.max() / allowed)) <= 0:
                return V
            if not missing < (1 - _LEAST_GAIN) * history[-_PATIENCE] or not self._can_afford(V):
                return None
            # The worst alone are neighbours, and mending them would spoil the rest.
            shares = np.cumsum(errors**2) / (errors**2).sum()
            spread = shares.searchsorted((np.arange(_SPREAD_SAMPLES) + 0.5) / _SPREAD_SAMPLES)
            watched = np.r_[watched, np.argsort(-errors)[:_WORST_SAMPLES]]
            worst = np.union1d(watched[-_PATIENCE * _WORST_SAMPLES :], spread)
            history.append(missing)
            found = minimize(self._cost, V.ravel(), (V.shape, worst), "L-BFGS-B", True, options={"maxiter": _STEPS})
            V = np.linalg.qr(found.x.reshape(V.shape))[0]

    def _solved(self, V: Array, chosen: Array) -> tuple[Array, Array, Array]:
        """z, the transposed K of the subspace, and the weighted error at each of these samples."""
        self._work += len(chosen) * (V.shape[1] + _OVERHEAD_STATES) ** 3
        pencils = np.tensordot(self._coefficients[chosen], V.T @ self._terms @ V, 1)
        z = np.linalg.solve(pencils, V.T @ self._drives[chosen])
        return z, pencils.swapaxes(1, 2), self._readings[chosen].swapaxes(1, 2) @ V @ z - self._expected[chosen]

    def _cost(self, flat: Array, shape: tuple[int, int], chosen: Array) -> tuple[float, Array]:
        """The logarithm of the error, and its gradient."""
        V, drives, readings = flat.reshape(shape), self._drives[chosen], self._readings[chosen]
        z, transposed, errors = self._solved(V, chosen)
        y, scale = np.linalg.solve(transposed, V.T @ readings), abs(errors).max()
        errors = errors / scale
        slopes = errors @ np.linalg.matrix_power(errors.conj().swapaxes(1, 2) @ errors, _POWER // 2 - 1)
        total = np.vdot(slopes, errors).real
        slopes = slopes.conj() / (total * scale)
        pulled = y @ slopes
        mixed = np.tensordot(self._coefficients[chosen].T, z @ pulled.swapaxes(1, 2), 1).real
        direct = np.tensordot(drives, pulled, _OVER_SAMPLES) + np.tensordot(readings @ slopes, z, _OVER_SAMPLES)
        gradient = direct.real - (self._terms @ V @ mixed + self._terms.swapaxes(1, 2) @ V @ mixed.swapaxes(1, 2)).sum(
            0
        )
        gradient[:, : self._kept] = 0
        return np.log(scale) + np.log(total) / _POWER, gradient.ravel()
