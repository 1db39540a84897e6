"""Exact integration of a modal form under inputs that are straight between samples."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg as la

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._types import Array

_CHUNK = 2048


def checked_waveform(t: Any, u: Any, inputs: int) -> tuple[Array, Array]:
    try:
        t, u = np.asarray(t, float), np.asarray(u, float)
    except (TypeError, ValueError) as error:
        raise EkmorError("the times and the inputs must be arrays of real numbers.") from error
    u = u[:, None] if u.ndim == 1 else u
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        raise EkmorError("the times must be a list of finite numbers that increase.")
    if u.shape != (len(t), inputs) or not np.isfinite(u).all():
        raise EkmorError(f"the inputs must be finite, with shape {(len(t), inputs)}: times by inputs. Got {u.shape}.")
    return t, u


def simulate(form: ModalForm, t: Array, u: Array) -> Array:
    """From the steady state of u[0]. At a corner, the slope is that of the step before it."""
    steps, change = np.diff(t), u - u[0]
    y = u @ form.D.T
    y[1:] += np.diff(u, axis=0) / steps[:, None] @ form.slope.T
    if not len(form.F):
        return y
    with np.errstate(over="ignore", invalid="ignore"):
        if form.poles is None:
            return y + _triangular(form, steps, change) - form.C @ np.linalg.solve(form.F, form.G @ u[0])
        G, C = form.complex_modes()
        start = G @ u[0]
        # A floating node has no steady state: it starts at rest, and charges from the first instant.
        restless = abs(form.poles) * (t[-1] - t[0]) < 1e-12
        y += (C @ np.where(restless, 0, -start / np.where(restless, 1, form.poles))).real
        state = np.zeros(len(G), complex)
        for first in range(0, len(steps), _CHUNK):
            forcing = change[first : first + _CHUNK + 1] @ G.T + start * restless
            states = _diagonal(form.poles, steps[first : first + _CHUNK], forcing, state)
            y[first + 1 : first + 1 + _CHUNK] += (states @ C.T).real
            state = states[-1]
    return y


def _diagonal(poles: Array, steps: Array, forcing: Array, state: Array) -> Array:
    lengths, kind = np.unique(steps, return_inverse=True)
    z = lengths[:, None] * poles
    small = abs(z) < 1e-3
    safe = np.where(small, 1, z)
    ramp = np.where(small, 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)), (np.expm1(safe) - safe) / safe**2)
    hold, decay = np.where(small, 1 + z * ramp, np.expm1(safe) / safe), np.exp(z)
    states = steps[:, None] * ((hold - ramp)[kind] * forcing[:-1] + ramp[kind] * forcing[1:])
    for row, index in zip(states, kind, strict=True):
        row += decay[index] * state
        state = row
    return states


def _triangular(form: ModalForm, steps: Array, u: Array) -> Array:
    order, inputs = form.G.shape

    @lru_cache(64)
    def propagator(step: float) -> Array:
        joint = np.zeros((order + 2 * inputs,) * 2)
        joint[:order, : order + inputs] = step * np.hstack([form.F, form.G])
        joint[order : order + inputs, order + inputs :] = np.eye(inputs)
        return la.expm(joint)[:order]

    state, y = np.zeros(order), np.zeros((len(u), len(form.C)))
    for at, step in enumerate(steps):
        state = propagator(float(f"{step:.10e}")) @ np.r_[state, u[at], u[at + 1] - u[at]]
        y[at + 1] = form.C @ state
    return y
