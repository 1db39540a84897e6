"""The span of a transient run, and its printed times."""

from dataclasses import replace

import numpy as np

from ekmor_gpu._analysis.transient.initial import has_initial_conditions
from ekmor_gpu._circuit.circuit import Circuit, Transient, of_kind
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._types import Array

MAX_TIMES = 20_000_000


def window_of(circuit: Circuit, step: float | None, stop: float | None) -> Transient:
    file, own = circuit.files[0], circuit.transient
    if own is None and stop is None:
        raise EkmorError(f"{file} has no usable .tran line. Add one, or give --stop and --step.")
    own = own or Transient(0.0, 0.0)
    stop = own.stop if stop is None else stop
    step = (own.step or stop / 1000) if step is None else step
    if not (0 < step <= stop < np.inf and 0 <= own.start < stop):
        raise EkmorError(f"{file}: a step of {step:g} s does not fit between {own.start:g} s and {stop:g} s.")
    if stop / step > MAX_TIMES:
        raise EkmorError(f"{file}: that is more than {MAX_TIMES:,} time steps. Give a longer --step.")
    return replace(own, step=step, stop=stop)


def is_static(circuit: Circuit) -> bool:
    varies = of_kind(circuit.elements, "vi") & (circuit.elements["c"] >= 0)
    return not varies.any() and not has_initial_conditions(circuit)


def window_or_static(circuit: Circuit, step: float | None, stop: float | None) -> Transient:
    """A circuit in which nothing varies needs no .tran line, since any window gives the same."""
    return Transient(1.0, 1.0) if is_static(circuit) else window_of(circuit, step, stop)


def printed_times(window: Transient) -> Array:
    ticks = (
        np.arange(np.ceil(window.start / window.step - 1e-6), np.ceil(window.stop / window.step - 1e-6)) * window.step
    )
    return np.r_[[float(f"{tick:.14g}") for tick in ticks.tolist()], window.stop]
