"""Exact integration of a modal form under inputs that are straight between samples.

The inputs and outputs are (stimuli, times, ports), on the host or on a device. The times are on the host.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.linalg as la

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_finite, is_on_device, namespace, to_host
from ekmor_gpu._linalg.foreign import adopted, host_matrix
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._types import Array

_CHUNK_ENTRIES = 2**22
# A pole under this share of the largest rate is at zero, but for rounding.
_AT_ZERO = 1e-14


def checked_waveform(t: Any, u: Any, inputs: int) -> tuple[Array, Any]:
    """The inputs stay where they are, and have two dimensions, or three for a batch."""
    try:
        t, u = np.asarray(host_matrix(t), float), adopted(u)
        if getattr(getattr(u, "dtype", None), "kind", "") == "c":
            raise TypeError
        u = u.astype(float) if is_on_device(u) else np.asarray(u, float)
    except (TypeError, ValueError) as error:
        raise EkmorError("the times and the inputs must be arrays of real numbers.") from error
    u = u[:, None] if u.ndim == 1 else u
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        raise EkmorError("the times must be a list of finite numbers that increase.")
    if u.ndim > 3 or u.shape[-2:] != (len(t), inputs) or not is_finite(u):
        raise EkmorError(
            f"the inputs must be finite, with shape {(len(t), inputs)}: times by inputs, or a stack of such."
            f" Got {u.shape}."
        )
    return t, u


def simulate(form: ModalForm, t: Array, u: Any) -> Any:
    """From the steady state of the first inputs. At a corner, the slope is that of the step before it."""
    steps, xp = np.diff(t), namespace(u)
    y = u @ form.D.T
    y[:, 1:] += (u[:, 1:] - u[:, :-1]) / xp.asarray(steps[:, None]) @ form.slope.T
    if len(form.F):
        with np.errstate(over="ignore", invalid="ignore"):
            y += _triangular(form, steps, u) if form.poles is None else _diagonal(form, form.poles, steps, u)
    return y


def _diagonal(form: ModalForm, poles: Array, steps: Array, u: Any) -> Any:
    xp, (G, C) = namespace(u), form.complex_modes()
    if not poles.imag.any():
        G, C, poles = G.real.copy(), C.real.copy(), poles.real
    start = u[:, :1] @ G.T
    # A floating node has no steady state: it starts at rest, and charges from the first instant.
    restless = abs(poles) * steps.sum() < 1e-12
    steady = start * xp.asarray(np.where(restless, 0, -1 / np.where(restless, 1, poles)))
    y = xp.zeros((*u.shape[:2], len(C))) + (steady @ C.T).real
    state, chunk = 0 * start[:, 0], max(_CHUNK_ENTRIES // max(start.size, 1), 1)
    for first in range(0, len(steps), chunk):
        forcing = (u[:, first : first + chunk + 1] - u[:, :1]) @ G.T + start * xp.asarray(restless)
        lengths, kind = np.unique(steps[first : first + chunk], return_inverse=True)
        earlier, later, decay = (xp.asarray(each)[xp.asarray(kind)] for each in _step_weights(lengths, poles))
        states = earlier * forcing[:, :-1] + later * forcing[:, 1:]
        states[:, 0] += decay[0] * state
        _accumulate(states, decay)
        y[:, first + 1 : first + 1 + chunk] += (states @ C.T).real
        state = states[:, -1]
    return y


def _step_weights(lengths: Array, poles: Array) -> tuple[Array, Array, Array]:
    """For each length of step and each pole: of the forcing at its start and at its end, and of the state."""
    z = lengths[:, None] * poles
    small = abs(z) < 1e-3
    safe = np.where(small, 1, z)
    ramp = np.where(small, 1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120)), (np.expm1(safe) - safe) / safe**2)
    hold = np.where(small, 1 + z * ramp, np.expm1(safe) / safe)
    return lengths[:, None] * (hold - ramp), lengths[:, None] * ramp, np.exp(z)


def _accumulate(states: Any, decay: Any) -> None:
    """states[k] += decay[k] states[k - 1], in turn. A device doubles its reach each pass, to need few launches."""
    if not is_on_device(states):
        for step in range(1, len(decay)):
            states[:, step] += decay[step] * states[:, step - 1]
        return
    for reach in (2**power for power in range((len(decay) - 1).bit_length())):
        states[:, reach:] += decay[reach:] * states[:, :-reach]
        decay[reach:] = decay[reach:] * decay[:-reach]


def _triangular(form: ModalForm, steps: Array, u: Any) -> Any:
    xp, G, (order, inputs) = namespace(u), to_host(form.G), form.G.shape

    @lru_cache(64)
    def propagator(step: float) -> Any:
        joint = np.zeros((order + 2 * inputs,) * 2)
        joint[:order, : order + inputs] = step * np.hstack([form.F, G])
        joint[order : order + inputs, order + inputs :] = np.eye(inputs)
        return xp.asarray(la.expm(joint)[:order].T)

    state, y = u[:, 0] @ xp.asarray(_steady_states(form.F, G).T), xp.zeros((*u.shape[:2], len(form.C)))
    y[:, 0] = state @ form.C.T
    for at, step in enumerate(steps):
        known = xp.concatenate([state, u[:, at], u[:, at + 1] - u[:, at]], axis=1)
        state = known @ propagator(float(f"{step:.10e}"))
        y[:, at + 1] = state @ form.C.T
    return y


def _steady_states(F: Array, G: Array) -> Array:
    """The state that each constant input holds. What integrates has no steady state, and starts at rest."""
    T, Z, settling = la.schur(F, sort=lambda real, imaginary: np.hypot(real, imaginary) > _AT_ZERO * abs(F).max())
    if settling == len(F):
        return -np.linalg.solve(F, G)
    if not settling:
        return np.zeros(G.shape)
    kept, integrating, driven = slice(settling), slice(settling, None), Z.T @ G
    split = la.solve_sylvester(T[kept, kept], -T[integrating, integrating], T[kept, integrating])
    return -Z[:, kept] @ np.linalg.solve(T[kept, kept], driven[kept] + split @ driven[integrating])
