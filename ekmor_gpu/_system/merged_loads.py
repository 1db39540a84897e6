"""Very many waveforms as a few, which have the same effect at the pins."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.circuit import Transient
from ekmor_gpu._circuit.waveforms import Shape
from ekmor_gpu._linalg.packed_shifts import host_shifts
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._types import Array

# Fewer waveforms are kept as they are, and so hold beyond the end of the run.
_MOST_SHAPES = 64
# The merged waveforms may miss this share of the swing at any pin and frequency.
_LEFT_OUT = 1e-3
_MOST_SAMPLES = 10**8
# A model has about so many states for each input, and each input is coupled to each state.
_STATES_AN_INPUT = 4
_POINTS_A_DECADE = 3


@dataclass(frozen=True)
class Merged:
    """The old waveforms are `mix` times the new ones, of which the first is the constant 1."""

    shapes: list[Shape]
    mix: Array
    error: float


def merged(loads: Matrices, shapes: list[Shape], window: Transient | None) -> Merged | None:
    """`loads` leads from the shapes to the pins. None where merging would not make the model smaller."""
    if len(shapes) <= _MOST_SHAPES or window is None or any(shape.kind not in ("pulse", "pwl") for shape in shapes):
        return None
    corners = [shape.corners(window.step, window.stop) for shape in shapes]
    t = np.unique(np.clip(np.concatenate([[0, window.stop], *(times for times, _ in corners)]), 0, window.stop))
    t = t[np.r_[True, np.diff(t) > 1e-12 * t[1:]]]

    def numbers(inputs: int, in_waveforms: int) -> int:
        return in_waveforms + inputs * min(_STATES_AN_INPUT * (inputs + loads.L.shape[0]), loads.size)

    unmerged = numbers(len(shapes), sum(len(shape.values) for shape in shapes))
    if len(t) * len(shapes) > _MOST_SAMPLES or numbers(1, 2 * len(t)) >= unmerged:
        return None
    levels = np.array([np.interp(t, *each) for each in corners])
    # The constant stays a shape of its own, so that the operating point is exact.
    changes = levels - levels[:, :1]
    fastest = (abs(np.diff(changes)) / np.diff(t) / np.maximum(np.ptp(changes, axis=1), 1e-300)[:, None]).max()
    effects = _effects(loads, changes, 1 / window.stop, np.pi * fastest)
    waveforms = np.linalg.svd(
        np.linalg.qr(effects, mode="r") if len(effects) > len(t) else effects, full_matrices=False
    )[2]
    for count, waveform in enumerate(waveforms, 1):
        if numbers(count, 2 * count * len(t)) >= unmerged:
            return None
        effects -= np.outer(effects @ waveform, waveform)
        if (error := float(abs(effects).max())) <= _LEFT_OUT:
            peaks = abs(waveforms[:count]).max(axis=1)
            found = [Shape("pwl", tuple(np.c_[t, row].ravel().tolist())) for row in waveforms[:count] / peaks[:, None]]
            return Merged(found, np.c_[levels[:, 0], changes @ waveforms[:count].T * peaks], error)
    return None


def _effects(loads: Matrices, changes: Array, low: float, high: float) -> Array:
    """The waveforms as each pin sees them at each frequency, as shares of that pin's largest swing."""
    own = lay_out(loads.to_sparse()).matrices.transposed()
    seen = host_shifts(own.E, own.A).transfer_function(sp.csr_array(own.B), sp.csr_array(own.L))
    rates = np.geomspace(low, max(high, low), int(_POINTS_A_DECADE * np.log10(max(high / low, 1))) + 2)
    gains = np.array([seen(complex(low, rate)).T for rate in rates])
    effects = np.concatenate([gains.real, gains.imag]) @ changes
    return (effects / (abs(effects).max(axis=(0, 2), keepdims=True) + 1e-300)).reshape(-1, changes.shape[1])
