"""What a transient run prints: voltages, currents, and linear expressions of them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._circuit.names import is_pattern, pattern_of
from ekmor_gpu._circuit.ports import NodeFinder
from ekmor_gpu._circuit.values import rows_named
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._types import Array

_WHAT = "current of a resistor, a source or an inductor"
_PLAIN = re.compile(r"(?i)([vi])\((.*)\)")


@dataclass(frozen=True)
class Probes:
    """Each output is a constant plus terms. The terms are columns, of which the first says whose they are."""

    names: tuple[str, ...]
    is_current: Array
    constants: Array
    voltages: tuple[Array, ...]  # the output, two nodes, and a gain
    currents: tuple[Array, ...]  # the output, an element, and a gain

    @classmethod
    def across(cls, names: Sequence[str], plus: Array, minus: Array, gains: Array, is_current: bool) -> "Probes":
        count, none = len(names), np.zeros(0, int)
        voltages = np.arange(count), plus, minus, gains
        return cls(tuple(names), np.full(count, is_current), np.zeros(count), voltages, (none, none, np.zeros(0)))


def probes_of(circuit: Circuit, wanted: Sequence[str] | None, notes: list[str]) -> Probes:
    """Of `wanted`, or else of what the netlist prints. There, what cannot be simulated is left out with a note."""
    finder, skipped = NodeFinder(circuit), []
    outputs: list[tuple[str, bool, float]] = []
    voltages, currents = list[tuple[int, int, int, float]](), list[tuple[int, int, float]]()
    for word in _expanded(circuit, finder, circuit.printed if wanted is None else wanted):
        name, signals = _signals(circuit, finder, word, wanted is not None)
        flowing = [(_element(circuit, s[1]), gain) for s, gain in signals.gains.items() if s[0] == "i"]
        if not signals.gains or any(element < 0 for element, _ in flowing):
            if wanted is not None:
                raise EkmorError(f"{word} is no voltage, and no {_WHAT}. Check its name.")
            skipped.append(word)
            continue
        for (kind, *nodes), gain in signals.gains.items():
            if kind == "v":
                plus, minus = [*(finder.require(node, "printed node") for node in nodes), 0][:2]
                voltages.append((len(outputs), plus, minus, gain))
        for element, gain in flowing:
            kind, plus, minus, ohms = circuit.elements[["kind", "a", "b", "value"]][element].tolist()
            if kind != ord("r"):
                currents.append((len(outputs), element, gain))
            elif ohms:
                voltages.append((len(outputs), plus, minus, gain / ohms))
            else:
                raise EkmorError(
                    f"{circuit.where(element)}: {word} is the current of a short. Make it a source of 0 V."
                )
        outputs.append((name, len(flowing) == len(signals.gains), signals.constant))
    if not outputs:
        raise EkmorError(
            f"{circuit.files[0]} prints no voltage, and no {_WHAT}. Add `.print tran v(node)`, or give --nodes."
        )
    if skipped:
        notes.append(f"Left out, as each is no voltage and no {_WHAT}: {listed(skipped)}.")
    names, is_current, constants = zip(*outputs, strict=True)
    return Probes(names, np.array(is_current), np.array(constants), _columns(voltages, 4), _columns(currents, 3))


def _columns(terms: Sequence[tuple[float, ...]], width: int) -> tuple[Array, ...]:
    *numbers, gains = np.array(terms, float).reshape(-1, width).T
    return *(column.astype(int) for column in numbers), gains


def _expanded(circuit: Circuit, finder: NodeFinder, words: Sequence[str]) -> Iterator[str]:
    """With all that they match in the place of patterns."""
    for word in words:
        kind, inside = plain.groups() if (plain := _PLAIN.fullmatch(word)) else ("v", word)
        if word.startswith("{") or not is_pattern(inside) or finder.find(inside) >= 0:
            yield from [word] * (word.lower() != "{time}")
        elif kind in "vV":
            names = map(circuit.nodes.name, np.flatnonzero(circuit.used_nodes())[1:].tolist())
            if not (found := list(filter(pattern_of(inside).match, names))):
                raise EkmorError(f"{circuit.files[0]}: no node matches {inside}.")
            yield from (f"v({name})" for name in found)
        else:
            rows = circuit.elements[rows_named(circuit, [inside])[0]]
            if not len(labels := rows["label"][of_kind(rows, "rvileh")]):
                raise EkmorError(f"{word} matches no {_WHAT}.")
            yield from (f"i({circuit.labels.name(label)})" for label in dict.fromkeys(labels.tolist()))


def _signals(circuit: Circuit, finder: NodeFinder, word: str, may_be_node: bool) -> tuple[str, Linear]:
    """Its name in the output, and what it measures, which is nothing if it cannot be simulated."""
    if may_be_node and (finder.find(word) >= 0 or not re.match(r"(?i)[vi]\(|\{", word)):
        word = f"v({word})"
    if plain := _PLAIN.fullmatch(word):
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
            return int(found[0]) if len(found) == 1 and of_kind(circuit.elements[found], "rvileh").all() else -1
    return -1
