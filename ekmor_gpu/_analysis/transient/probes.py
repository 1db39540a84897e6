"""What a transient run prints: voltages, currents, and linear expressions of them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._circuit.ports import NodeFinder
from ekmor_gpu._circuit.values import rows_named
from ekmor_gpu._errors import EkmorError, listed


@dataclass(frozen=True)
class Probe:
    name: str
    voltages: list[tuple[int, int, float]]  # two nodes and a gain
    currents: list[tuple[int, float]]  # an element and a gain
    constant: float


def probes_of(circuit: Circuit, wanted: Sequence[str] | None, notes: list[str]) -> list[Probe]:
    """Of `wanted`, or else of what the netlist prints. There, what cannot be simulated is left out with a note."""
    finder, probes, skipped = NodeFinder(circuit), [], []
    for word in circuit.printed if wanted is None else wanted:
        if word.lower() == "{time}":
            continue
        name, signals = _signals(circuit, finder, word, wanted is not None)
        currents = [(_element(circuit, s[1]), gain) for s, gain in signals.gains.items() if s[0] == "i"]
        if not signals.gains or any(element < 0 for element, _ in currents):
            if wanted is not None:
                raise EkmorError(f"{word} is no voltage, and no current of a source or an inductor. Check its name.")
            skipped.append(word)
            continue
        voltages = []
        for (kind, *nodes), gain in signals.gains.items():
            if kind == "v":
                plus, minus = [*(finder.require(node, "printed node") for node in nodes), 0][:2]
                voltages.append((plus, minus, gain))
        probes.append(Probe(name, voltages, currents, signals.constant))
    if not probes:
        raise EkmorError(
            f"{circuit.files[0]} prints no voltage, and no current of a source or an inductor. Add"
            " `.print tran v(node)`, or give --nodes."
        )
    if skipped:
        notes.append(f"Left out, as no voltages and no currents of sources or inductors: {listed(skipped)}.")
    return probes


def _signals(circuit: Circuit, finder: NodeFinder, word: str, may_be_node: bool) -> tuple[str, Linear]:
    """Its name in the output, and what it measures, which is nothing if it cannot be simulated."""
    if may_be_node and (finder.find(word) >= 0 or not re.match(r"(?i)[vi]\(|\{", word)):
        word = f"v({word})"
    if plain := re.fullmatch(r"(?i)([vi])\((.*)\)", word):
        kind, inside = plain[1].lower(), plain[2]
        names = [inside] if finder.find(inside) >= 0 else [name.strip() for name in inside.split(",", 1)]
        return f"{kind}({','.join(names)})", Linear({(kind, *names): 1.0})
    try:
        return word, Linear.of(circuit.evaluate(word) if circuit.evaluate and word[0] == "{" else 0.0)
    except EkmorError:
        return word, Linear({})


def _element(circuit: Circuit, name: str) -> int:
    """The one element of that name, or -1. ngspice writes X1.V1 as v.x1.v1, and Xyce as X1:V1."""
    for spelling in (name, name.replace(":", "."), re.sub(r"^\w\.", "", name)):
        with suppress(EkmorError):
            (found,) = rows_named(circuit, [spelling])
            return int(found[0]) if len(found) == 1 and of_kind(circuit.elements[found], "vileh").all() else -1
    return -1
