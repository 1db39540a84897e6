"""A flat circuit: what the netlist readers produce."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from operator import or_

import numpy as np

from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._circuit.names import Names, SpiceNames
from ekmor_gpu._circuit.waveforms import Waveform
from ekmor_gpu._types import Array, Band

# An element lies between nodes a and b; node 0 is ground. c and d are the control nodes of E and G,
# and the labels of K's inductors; c is also the label of what controls F and H, the waveform of
# V and I, and the initial value of C and L. An inductor's d is 0 if its Rser is given. -1 is none.
# A transmission line has a row "w" for each end of each conductor: c is the line, d the row's place among them, and the
# value scales its impedance. Its ladder has two more kinds, whose c and d are labels of inductors: "m" is a resistance
# from d's current to c's voltage, and "t" a further winding of c between a and b.
# The layout is that of Element in kernels/cpu/netlist.h.
ELEMENT = np.dtype(
    [("value", "f8"), *((name, "i4") for name in ("a", "b", "c", "d", "label", "line", "file")), ("kind", "u1")],
    align=True,
)
Row = tuple[float, int, int, int, int, int, int, int, int]


def plain_row(kind: str, a: int, b: int, value: float, line: int = 0, label: int = -1) -> Row:
    """The row of an element that has two nodes and a value, and nothing else."""
    return value, a, b, -1, -1, label, line, 0, ord(kind)


def of_kind(elements: Array, kinds: str) -> Array:
    """Marks the elements whose letter, as it is stored, is among `kinds`."""
    if len(elements) < 10_000:
        return _letter_table(kinds)[elements["kind"]]
    own = elements["kind"].copy()
    return reduce(or_, (own == letter for letter in kinds.encode()))


@cache
def _letter_table(kinds: str) -> Array:
    return np.isin(np.arange(256), list(kinds.encode()))


@dataclass(frozen=True)
class Transient:
    step: float
    stop: float
    start: float = 0.0


@dataclass
class InitialConditions:
    skips_dc: bool = False  # uic or noop
    values: list[float] = field(default_factory=list)  # IC= of capacitors and inductors
    holds_values: bool = False  # they hold in the operating point too
    numbered: list[tuple[int, int, float]] = field(default_factory=list)  # .ic inside subcircuits: nodes and volts
    named: list[tuple[str, str, float]] = field(default_factory=list)  # .ic at the top level


@dataclass
class Circuit:
    elements: Array
    nodes: Names
    labels: SpiceNames  # the elements' names
    files: list[str]
    waveforms: list[Waveform] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    # By label, where it is not one: an element's value over the one written, as m= makes it. None for a sum of terms.
    multipliers: dict[int, float | None] = field(default_factory=dict)
    pins: Sequence[tuple[str, int]] = ()  # the default ports, by name and node
    pin_drive: str | None = None
    current_pins: set[int] = field(default_factory=set)  # the exceptions to a drive by voltage
    drivers: Sequence[int] = ()  # the pins' nodes that an extracted file marks as driving their nets
    band: Band | None = None
    transient: Transient | None = None
    printed: list[str] = field(default_factory=list)
    evaluate: Callable[[str], Linear | float] | None = None  # a printed expression
    initial: InitialConditions = field(default_factory=InitialConditions)
    notes: list[str] = field(default_factory=list)
    transient_notes: list[str] = field(default_factory=list)

    def where(self, index: int) -> str:
        element = self.elements[index]
        return f"{self.files[element['file']]}, line {element['line']}"

    def used_nodes(self) -> Array:
        """The name table also holds the local names of subcircuits, which are not nodes."""
        used = np.zeros(len(self.nodes), bool)
        used[self.elements["a"]] = used[self.elements["b"]] = True
        used[[0, *(node for _, node in self.pins)]] = True
        return used
