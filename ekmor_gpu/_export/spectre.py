"""Our own SPICE subcircuits in Spectre's syntax."""

import re
from collections.abc import Iterable, Iterator

from ekmor_gpu._errors import EkmorError

_PRIMITIVES = {"R": "resistor r", "C": "capacitor c", "L": "inductor l", "V": "vsource dc"}
_PRIMITIVES |= {"E": "vcvs gain", "G": "vccs gm"}


def in_spectre(lines: Iterable[str]) -> Iterator[str]:
    """The lines that `subcircuit_lines` wrote."""
    yield "// Spectre's syntax"
    yield "simulator lang=spectre"
    for line in lines:
        name, *fields = line.split()
        if name == "*":
            yield from [] if "ngspice" in line else [f"//{line[1:]}"]
        elif name in (".subckt", ".ends", "+"):
            yield " ".join([name.lstrip("."), *map(_name, fields)])
        elif line.endswith("("):
            raise EkmorError("a model's own waveforms are written only as SPICE. End the name in .sp.")
        elif name[0] == "H":
            yield f"{name} ({' '.join(map(_name, fields[:2]))}) ccvs probe={fields[2]} rm={fields[3]}"
        else:
            yield f"{name} ({' '.join(map(_name, fields[:-1]))}) {_PRIMITIVES[name[0]]}={fields[-1]}"


def _name(name: str) -> str:
    """A name may start with a digit only if it is a whole number."""
    return re.sub(r"^(?=\d+[^\d])", r"\\", name)
