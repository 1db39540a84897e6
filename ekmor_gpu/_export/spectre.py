"""Subcircuits in Spectre's syntax."""

import re
from collections.abc import Iterator

from ekmor_gpu._circuit.kept_sources import KeptSource
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._export.elements import Subcircuit
from ekmor_gpu._export.spice import continued

_PRIMITIVES = {"R": "resistor r", "C": "capacitor c", "L": "inductor l", "V": "vsource dc"}
_PRIMITIVES |= {"E": "vcvs gain", "G": "vccs gm"}


def spectre_lines(subcircuit: Subcircuit) -> Iterator[str]:
    yield "// Spectre's syntax"
    yield "simulator lang=spectre"
    yield from (f"// {comment}" for comment in subcircuit.comments)
    yield from continued(f"subckt {_name(subcircuit.name)}", list(map(_name, subcircuit.pins)))
    for name, nodes, value, probe in subcircuit.elements:
        if isinstance(value, KeptSource):
            raise EkmorError("a model's own waveforms are written only as SPICE. End the name in .sp.")
        primitive = f"ccvs probe={probe} rm" if probe else _PRIMITIVES[name[0]]
        yield f"{name} ({' '.join(map(_name, nodes))}) {primitive}={value!r}"
    yield f"ends {_name(subcircuit.name)}"


def _name(name: str) -> str:
    """A name may start with a digit only if it is a whole number."""
    return re.sub(r"^(?=\d+[^\d])", r"\\", name)
