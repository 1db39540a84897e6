"""The two measures of a response's error against the exact one.

The column error is relative to the largest entry of each column. The loaded error is relative to the circuit's own
losses, which any passive load can only add to:

    d = || W^-1/2 (H_model - H) W^-1/2 ||_2,    W = Re H + |Im H| / LOSSLESS_Q

Here Re and Im are the Hermitian and the skew part, and |.| is the absolute value of a matrix. To first order, S
changes by at most d / 2 at any reference impedance, and any resistance at the ports by a share d of itself.
"""

from dataclasses import dataclass
from math import log10
from typing import Any

import numpy as np

from ekmor_gpu._linalg.arrays import (
    cholesky,
    is_finite,
    is_on_device,
    like,
    lower_inverse,
    namespace,
    real_times,
    to_host,
)
from ekmor_gpu._linalg.native import native
from ekmor_gpu._model.batches import by_batches
from ekmor_gpu._types import Array

# This gives a lossless circuit a scale. It adds a third to the losses at STATED_Q, up to which Q is promised.
LOSSLESS_Q, STATED_Q = 3_000, 1_000
# An exact solve is uncertain by about this share of each port's own response.
ROUNDING = 1e-12
# An error that is not a finite number counts as this.
_HUGE = 1e300
# The native kernel walks down each column, which is slow once a response has more entries than the cache holds.
_CACHED_ENTRIES = 2**14
# A change of a tenth is within 1 dB. An entry of S changes by half the loaded error, and one of H by the column error.
_ONE_DB, _COUPLING_ERROR = 0.1, {"loaded": 0.5, "column": 1.0}
# From so many ports on, eigenvalues cost more than factors and products, and each frequency is taken alone.
_MANY_PORTS = 100
# The norm of a wide error comes from a Krylov space of so many blocks of so many vectors, to within 0.5%.
_NORM_BLOCKS, _NORM_VECTORS = 8, 6


def coupling_floor_db(tol: float, measure: str) -> float:
    """The weakest coupling that a tolerance holds within 1 dB. Under the column error it is relative to the column."""
    return 20 * log10(_COUPLING_ERROR[measure] * tol / _ONE_DB)


def tolerance_for_couplings(level_db: float, measure: str) -> float:
    """The tolerance that holds couplings of this level within 1 dB."""
    return 10 ** (level_db / 20) * _ONE_DB / _COUPLING_ERROR[measure]


def column_errors(response: Any, exact: Any, noise: Array | None = None) -> Array:
    """(frequencies, inputs), on the host: the largest error in each column over the column's largest entry."""
    if is_on_device(response) != is_on_device(exact):
        response, exact = to_host(response), to_host(exact)
    if native and noise is None and not is_on_device(exact) and exact[:1].size < _CACHED_ENTRIES:
        errors = np.empty(exact.shape[::2])
        native.column_errors(response, exact, errors)
        return errors
    sizes = [abs(response - exact).max(axis=1), abs(exact).max(axis=1)]
    error, size = to_host(namespace(exact).stack(sizes))
    error = error if noise is None else np.maximum(error - noise, 0)
    with np.errstate(all="ignore"):
        ratio = error / np.where(error == 0, 1.0, size)
    return np.where(ratio <= _HUGE, ratio, _HUGE)


def loss_weights(exact: Any, tol: float, uncertainty: Array | float = 0.0) -> Any:
    """For each frequency, a matrix F with F^* W F = I. Its columns drive the ports so that each loses one watt.

    Losses are counted from the least that rounding lets a solve resolve to within `tol`. `uncertainty` is the
    relative error that the exact response has at each frequency, beyond that of any solve.
    """
    uncertainties = uncertainty + np.zeros(len(exact))
    return by_batches(lambda some: _weights(exact[some], tol, uncertainties[some]), len(exact), exact)


def _weights(exact: Any, tol: float, uncertainty: Array) -> Any:
    xp, parts, least = namespace(exact), _ScaledParts.of(exact), (ROUNDING + uncertainty) / tol
    is_wide = exact.shape[1] >= _MANY_PORTS and parts.losses.dtype.kind != "c"
    if is_wide and (weights := _by_factors(parts.losses, least, parts.reactive)) is not None:
        return parts.scale[:, :, None] * weights
    counted = parts.losses + parts.storage() / LOSSLESS_Q
    if np.any(uncertainty):
        # In a port's notch its own response is small, yet it stays as uncertain as the rest of its column.
        beyond_own = xp.maximum(abs(exact).max(axis=1) * parts.scale**2 - 1, 0.0)
        counted = counted + (xp.asarray(least[:, None]) * beyond_own)[:, None] * xp.eye(exact.shape[1])
    if is_wide and (weights := _by_factors(counted, least)) is not None:
        return parts.scale[:, :, None] * weights
    losses, directions = xp.linalg.eigh(counted)
    return parts.scale[:, :, None] * directions / xp.sqrt(xp.maximum(losses, 0.0) + xp.asarray(least[:, None]))[:, None]


def _by_factors(losses: Any, least: Array, reactive: Any = None) -> Any:
    """The weights from Cholesky's factors, or None if there are none.

    With `reactive`, it is None too unless Q is so low that the stored energy would add under 2% to the losses.
    """
    xp, weights = namespace(losses), []
    for at, floor in enumerate(least.tolist()):
        if not is_finite(lower := cholesky(losses[at] + floor * xp.eye(losses.shape[1]))):
            return None
        weights.append(own := lower_inverse(lower).T)
        if reactive is not None and to_host(abs(own.T @ reactive[at] @ own).sum(axis=0).max()) >= 0.02 * LOSSLESS_Q:
            return None
    return xp.stack(weights)


def weighted_difference(response: Any, exact: Any, weights: Any) -> Any:
    """F^* (response - exact) F for each frequency. What is not finite becomes very large."""
    xp = namespace(exact)
    difference = like(exact, response) - exact
    with np.errstate(all="ignore"):
        if weights.dtype.kind == "c":
            weighted = _adjoint(weights) @ difference @ weights
        else:
            transposed = weights.swapaxes(1, 2)
            weighted = real_times(transposed, real_times(transposed, difference).swapaxes(1, 2)).swapaxes(1, 2)
        if xp is np and abs(weighted.real).max() + abs(weighted.imag).max() < _HUGE**0.25:
            return weighted
        return xp.where(abs(weighted) < _HUGE**0.25, weighted, _HUGE**0.25)


def loaded_errors(response: Any, exact: Any, weights: Any) -> Array:
    """The error d at each frequency, on the host. `weights` are the exact response's."""
    weighted = weighted_difference(response, exact, weights)
    # On a device, one decomposition takes fewer launches than the iteration.
    if exact.shape[1] >= _MANY_PORTS and not is_on_device(exact):
        weighted = weighted @ _leading_space(weighted)
    squares = namespace(exact).linalg.eigvalsh(_adjoint(weighted) @ weighted)
    return np.sqrt(abs(to_host(squares[:, -1])))


def _leading_space(matrices: Any) -> Any:
    """For each matrix, orthonormal columns that nearly hold its largest singular vector."""
    xp, (count, _, size) = namespace(matrices), matrices.shape
    start = xp.asarray(np.random.default_rng(0).normal(size=(size, _NORM_VECTORS)) + 0j)
    blocks = [xp.broadcast_to(start, (count, *start.shape))]
    for _ in range(_NORM_BLOCKS - 1):
        image = _adjoint(_adjoint(matrices @ blocks[-1]) @ matrices)
        blocks.append(xp.linalg.qr(image)[0])
    return xp.linalg.qr(xp.concatenate(blocks, axis=2))[0]


def hidden_directions(exact: Any, tol: float) -> Array:
    """For each frequency, how many combinations of the ports respond so little that rounding hides them."""
    parts = _ScaledParts.of(exact)
    sizes = namespace(exact).linalg.eigvalsh(parts.losses)
    if to_host(sizes).min() < ROUNDING / tol:
        sizes = namespace(exact).linalg.eigvalsh(parts.losses + parts.storage())
    return (to_host(sizes) < ROUNDING / tol).sum(axis=1)


@dataclass(frozen=True)
class _ScaledParts:
    """Re H and Im H, with each port scaled so that its own response has the size one."""

    scale: Any
    losses: Any
    reactive: Any

    @classmethod
    def of(cls, exact: Any) -> "_ScaledParts":
        xp, sizes = namespace(exact), abs(exact.diagonal(0, 1, 2))
        scale = 1 / xp.sqrt(sizes + (sizes == 0))
        scaled = scale[:, :, None] * exact * scale[:, None]
        if _is_reciprocal(scaled):
            scaled = (scaled + scaled.swapaxes(1, 2)) / 2
            losses, reactive = scaled.real, scaled.imag
        else:
            losses, reactive = (scaled + _adjoint(scaled)) / 2, (scaled - _adjoint(scaled)) / 2j
        return cls(scale, losses, reactive)

    def storage(self) -> Any:
        """The matrix |Im H|."""
        values, directions = namespace(self.reactive).linalg.eigh(self.reactive)
        roots = directions * abs(values)[:, None] ** 0.5
        return roots @ _adjoint(roots)


def _is_reciprocal(scaled: Any) -> bool:
    """Such a response is symmetric, so its parts are real and four times as quick to decompose."""
    return bool(to_host(abs(scaled - scaled.swapaxes(1, 2)).max()) < np.sqrt(ROUNDING))


def _adjoint(matrices: Any) -> Any:
    return (matrices.conj() if matrices.dtype.kind == "c" else matrices).swapaxes(1, 2)
