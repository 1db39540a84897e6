"""Reading a SPICE netlist into a flat circuit."""

import re

from ekmor_gpu._circuit.circuit import Circuit
from ekmor_gpu._errors import EkmorError, listed, suggest
from ekmor_gpu._linalg.memory import available_bytes, gigabytes
from ekmor_gpu._readers.spice.commands import apply_commands, temperatures
from ekmor_gpu._readers.spice.deck import Deck, Definition
from ekmor_gpu._readers.spice.elements import ElementReader
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.flatten import flatten, ground_aliases
from ekmor_gpu._readers.spice.hierarchy import Hierarchy, called_definitions

MAX_ELEMENTS = 500_000_000
# Exported subcircuits say this of themselves, so that they read back to the same response.
_VOLTAGE_DRIVEN = "* pins are voltage-driven"

_BYTES_AN_ELEMENT = 250


def driven_pins_comment(by_voltage: list[bool]) -> str:
    return _VOLTAGE_DRIVEN + ("" if all(by_voltage) else f" where 1: {''.join(str(int(flag)) for flag in by_voltage)}")


def read_spice(path: str, text: bytes, subckt: str | None = None) -> Circuit:
    deck = Deck(path, text)
    parameters = Parameters(dict(deck.top.body.parameters), deck.top.functions)
    reader = ElementReader(deck, parameters, temperatures(deck.commands, parameters))
    hierarchy = Hierarchy(deck, reader)
    definition = deck.top if subckt is None else _named(deck, subckt)
    _check_size(path, hierarchy.expanded_size(definition))
    outer = None if subckt is None else hierarchy.scope(deck.top, {}, None)[0]
    root = hierarchy.template(definition, {}, outer)
    if subckt is None and not len(root.elements) and not root.instances and deck.top.inner:
        definition = _only_definition(deck)
        _check_size(path, hierarchy.expanded_size(definition))
        root = hierarchy.template(definition, {}, hierarchy.scope(deck.top, {}, None)[0])
    grounds = ground_aliases(deck, root)
    elements = flatten(deck, list(hierarchy.templates.values()), reader.waveforms)
    if not len(elements):
        raise EkmorError(f"{path} holds no circuit elements. Give a SPICE netlist, a SPEF file or matrices.")
    circuit = Circuit(elements, deck.nodes, deck.labels, deck.files, reader.waveforms, notes=deck.notes)
    circuit.pins = [
        (name, 0 if node in grounds else node) for name, node in zip(definition.pins, root.pins, strict=True)
    ]
    marker = re.match(rb"(?i)(?:.*\n){0,5}?" + re.escape(_VOLTAGE_DRIVEN.encode()) + rb"(?: where 1: ([01]+))?", text)
    if marker and circuit.pins:
        flags = marker[1] or b"1" * len(circuit.pins)
        circuit.pin_drive = "voltage"
        circuit.current_pins = {node for (_, node), flag in zip(circuit.pins, flags, strict=False) if flag == ord("0")}
    apply_commands(deck.commands, parameters, circuit)
    return circuit


def _named(deck: Deck, name: str) -> Definition:
    definition = deck.top.find(name)
    if definition is None:
        known = [known.name for known in deck.top.inner.values()]
        hint = suggest(name, known) or (f" It has {listed(known)}." if known else " It has none.")
        raise EkmorError(f"{deck.files[0]} has no subcircuit {name}.{hint}")
    return definition


def _only_definition(deck: Deck) -> Definition:
    definitions, called = list(deck.top.inner.values()), called_definitions(deck.top)
    unused = [definition for definition in definitions if definition.name.lower() not in called] or definitions[:1]
    unused = [definition for definition in unused if definition.statement.file == 0] or unused
    if len(unused) > 1:
        names = listed([definition.name for definition in unused], 12)
        raise EkmorError(
            f"{deck.files[0]} is a library of {len(unused)} subcircuits: {names}. Choose one with --subckt"
            " (subckt= in Python)."
        )
    return unused[0]


def _check_size(path: str, size: int) -> None:
    if size > MAX_ELEMENTS:
        raise EkmorError(f"{path} expands to more than the limit of {MAX_ELEMENTS:,} elements. Reduce it in parts.")
    if size > 100_000 and size * _BYTES_AN_ELEMENT > (free := available_bytes()):
        raise EkmorError(
            f"{path} expands to {size:,} elements, which need about {gigabytes(size * _BYTES_AN_ELEMENT)} of"
            f" memory where {gigabytes(free)} are free. Reduce it in parts, or on a larger machine."
        )
