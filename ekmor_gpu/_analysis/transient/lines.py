"""The ladders that stand for transmission lines in a transient run."""

import numpy as np

from ekmor_gpu._analysis.transient.inputs import Inputs
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._circuit.circuit import Circuit, Transient
from ekmor_gpu._circuit.lines.ladders import highest_frequency, with_ladders

# The corners of a ramp have harmonics far above its edge. Those past so many times the edge are under 1% of its height.
_HARMONICS = 20


def with_fitting_ladders(circuit: Circuit, window: Transient) -> Circuit:
    """They hold the fastest edge of the sources, and as many of its harmonics as the lines' length allows."""
    if not circuit.lines:
        return circuit
    at_dc = with_ladders(circuit, 0.0, DEFAULT_TOL)
    edge = Inputs(stimulus_of(at_dc, np.zeros(1, int), window, []), window).band[1]
    return with_ladders(circuit, max(edge, min(_HARMONICS * edge, highest_frequency(circuit))), DEFAULT_TOL)
