"""Which lines are waves. No step is longer than a wave's delay, so a very short line is better as a ladder."""

from ekmor_gpu._analysis.transient.lines.waves import modal_delays
from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._circuit.lines.ladders import highest_frequency, placed_lines, with_ladders
from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._linalg.native import native
from ekmor_gpu._types import Band

# A run may be so many delays long at no cost, and at most so many.
_FEW_CROSSINGS, _MOST_CROSSINGS = 1e4, 1e6
# A line of fewer radians at the fastest edge is short.
_SHORT_RADIANS = 0.1
# A line that is so many times longer by its losses than by its delay only diffuses.
_DIFFUSING = 100
# The corners of a ramp have harmonics far above its edge. Those past so many times the edge are under 1% of its height.
_HARMONICS = 20
_LADDER_TOL = 0.01


def with_short_lines_as_ladders(circuit: Circuit, band: Band) -> Circuit:
    def is_ladder(line: Line) -> bool:
        delay = modal_delays(line)[0]
        if not native or delay * band[0] * _MOST_CROSSINGS < 1:
            return True
        if line.radians(1 / delay) > _DIFFUSING:
            return True
        return delay * band[0] * _FEW_CROSSINGS < 1 and line.radians(band[1]) < _SHORT_RADIANS

    chosen = [placed for placed in placed_lines(circuit) if is_ladder(placed[0])]
    if not chosen:
        return circuit
    return with_ladders(circuit, min(_HARMONICS * band[1], highest_frequency(circuit, chosen)), _LADDER_TOL, chosen)
