"""The nets that the general path reduces, which are inductive or very large."""

import numpy as np
import scipy.linalg as la

from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import modal_form
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.simulation import simulate
from ekmor_gpu._types import Array

# The first crossing is looked for among so many times a decade, over so many decades.
_TIMES_PER_DECADE, _DECADES = 100, 12


def pin_ports(model: ReducedModel) -> tuple[list[str], list[int]]:
    """The names of a net's pins, and the port of each."""
    pins = model._origin.pins or [(name, name) for name in model.input_names]
    numbers = {name: at for at, name in enumerate(model.input_names)}
    return [pin for pin, _ in pins], [numbers[port] for _, port in pins]


def general_timing(
    model: ReducedModel, driver: int, ohms: float, slew: float, loads: Array, thresholds: tuple[float, float]
) -> tuple[Array, Array]:
    """Each pin's delay and slew, from the first times at which it crosses its thresholds."""
    # It takes as long to import as a thousand nets take to reduce.
    from scipy.optimize import brentq

    ports = pin_ports(model)[1]
    block = _driven(model, ports[driver], ohms, np.bincount(ports, loads, len(model.input_names)))
    form, ramp = modal_form(block, model.report.band), slew / (thresholds[1] - thresholds[0])
    settled = block.at(np.zeros(1, complex))[0, :, 0].real
    last = ramp + 10 / abs(block.poles.real).min(initial=2 * np.pi * model.report.band[1])
    t = np.r_[0, np.geomspace(last / 10**_DECADES, last, _TIMES_PER_DECADE * _DECADES)]
    rise = ramp or t[1]

    def volts(times: Array) -> Array:
        with_corner = np.union1d(times, [0, rise])
        found = simulate(form, with_corner, np.minimum(with_corner / rise, 1)[None, :, None])[0]
        return found[with_corner.searchsorted(times)] / np.where(settled > 0, settled, np.nan)

    def crossing(port: int, level: float) -> float:
        after = int(np.argmax(sampled[:, port] >= level))
        if not after:
            return np.nan
        return brentq(lambda at: volts(np.array([at]))[0, port] - level, t[after - 1], t[after], xtol=1e-9 * t[after])

    sampled = volts(t)
    start, middle, end = np.array(
        [[crossing(port, level) for port in ports] for level in np.insert(thresholds, 1, 0.5)]
    )
    return middle - ramp / 2, end - start


def _driven(model: ReducedModel, driver: int, ohms: float, loads: Array) -> Block:
    """The model with the ports' voltages as further states and as its outputs, and the source as its one input."""
    A, B, L, D = (getattr(model, name).toarray() for name in "ABLD")
    E, A = la.block_diag(model.E.toarray(), np.diag(loads)), np.block([[A, B], [-L, -D]])
    row = model.order + driver
    E[row] *= ohms
    A[row] *= ohms
    A[row, row] -= 1
    source, seen = np.eye(len(A), 1, -row), np.eye(len(loads), len(A), model.order)
    return Block(E, A, source, seen, np.zeros((len(loads), 1)), np.zeros(1, int), np.arange(len(loads)))
