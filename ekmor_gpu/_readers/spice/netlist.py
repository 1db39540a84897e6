"""Reading a SPICE netlist into a flat circuit."""

import re
from collections.abc import Iterable, Mapping

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._errors import EkmorError, listed, suggest
from ekmor_gpu._linalg.memory import available_bytes, gigabytes
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.commands import apply_commands
from ekmor_gpu._readers.spice.deck import Deck, Definition
from ekmor_gpu._readers.spice.elements import ElementReader
from ekmor_gpu._readers.spice.expressions import Context
from ekmor_gpu._readers.spice.flatten import flatten, ground_aliases
from ekmor_gpu._readers.spice.hierarchy import Hierarchy, Template, active_blocks, called_definitions, new_scope
from ekmor_gpu._readers.spice.options import add_implied_elements, define_stepped, read_settings

MAX_ELEMENTS = 500_000_000
# Exported subcircuits say this of themselves, so that they read back to the same response.
_VOLTAGE_DRIVEN = "pins are voltage-driven"

_BYTES_PER_ELEMENT = 250


def driven_pins_comment(by_voltage: list[bool]) -> str:
    return _VOLTAGE_DRIVEN + ("" if all(by_voltage) else f" where 1: {''.join(str(int(flag)) for flag in by_voltage)}")


class Netlist:
    """A deck with its top level evaluated. `root` is what is read: the top level, or one subcircuit."""

    def __init__(self, deck: Deck, subckt: str | None = None, params: Mapping[str, str] | None = None) -> None:
        self.deck, self._params = deck, params or {}
        self._overridable = _override(deck.top, self._params)
        self.parameters = new_scope(deck.top, {}, Context(deck.dialect))
        define_stepped(deck.top.body.commands, self.parameters)
        stepped = self.parameters.definitions.keys() - self._overridable
        self.parameters.redefine({name.lower(): text for name, text in self._params.items() if name.lower() in stepped})
        self._overridable |= stepped
        self._blocks = active_blocks(deck, deck.top, self.parameters, {})
        commands = [command for block in self._blocks for command in block.commands]
        self.commands = sorted(commands, key=lambda command: command.line) if self._blocks[1:] else commands
        self.settings = read_settings(deck, self.commands, self.parameters)
        self.root = deck.top if subckt is None else _named(deck, subckt)

    def circuit(self, more_grounds: Iterable[str] = ()) -> Circuit:
        deck, reader = self.deck, ElementReader(self.deck, self.settings)
        hierarchy = Hierarchy(deck, reader)
        root = self._root_template(hierarchy)
        if self.root is deck.top and not len(root.elements) and not root.instances and deck.top.inner:
            self.root = _only_definition(deck)
            root = self._root_template(hierarchy)
        for name in self._params:
            if name.lower() not in self._overridable:
                hint = suggest(name, self._overridable) or " Only those of the level that is read can be set."
                raise EkmorError(f"{deck.files[0]} has no .param {name}.{hint}")
        grounds = ground_aliases(deck, root, self.settings.has_ground_alias)
        grounds += [node for node in map(deck.nodes.find, more_grounds) if node > 0]
        elements = flatten(deck, list(hierarchy.templates.values()), reader.waveforms, grounds)
        circuit = Circuit(
            elements, deck.nodes, deck.labels, deck.files, reader.waveforms, reader.lines, notes=list(deck.notes)
        )
        circuit.multipliers = deck.multipliers
        pins = zip(self.root.pins, root.pins, strict=True)
        circuit.pins = [(name, 0 if node in grounds else node) for name, node in pins]
        self._complete(circuit, reader)
        return circuit

    def _root_template(self, hierarchy: Hierarchy) -> Template:
        self._overridable |= _override(self.root, self._params)
        _check_size(self.deck.files[0], hierarchy.expanded_size(self.root))
        return hierarchy.template(self.root, {}, self.parameters)

    def _complete(self, circuit: Circuit, reader: ElementReader) -> None:
        """With what the commands say."""
        dialect, initial = self.deck.dialect, circuit.initial
        if reader.holds_nodes:
            is_held = of_kind(circuit.elements, "n")
            initial.numbered = circuit.elements[is_held][["a", "b", "value"]].tolist()
            circuit.elements = circuit.elements[~is_held]
        if not len(circuit.elements):
            path = self.deck.files[0]
            raise EkmorError(f"{path} holds no circuit elements. Give a SPICE netlist, a SPEF file or matrices.")
        apply_commands(self.deck, self.commands, self.parameters, circuit)
        is_from_ltspice = any(command.text.lower().startswith(".backanno") for command in self.commands)
        add_implied_elements(circuit, self.settings, dialect, is_from_ltspice)
        circuit.evaluate, initial.values = self.parameters.linear, reader.initial_values
        initial.holds_values = bool(initial.values) and not initial.skips_dc and dialect.meets(differences.IC_ALONE)
        circuit.notes += dialect.notes()
        circuit.transient_notes = dialect.transient_notes()


def _override(definition: Definition, params: Mapping[str, str]) -> set[str]:
    """Puts the texts in the place of the definition's own, and gives the names of all its parameters."""
    blocks = [definition.body]
    for block in blocks:
        blocks += [branch for choice in block.choices for _, branch in choice]
    tables = [definition.defaults, *(block.parameters for block in blocks)]
    for table in tables:
        table.update({name.lower(): text for name, text in params.items() if name.lower() in table})
    return set().union(*tables)


def read_spice(netlist: Netlist, text: bytes) -> Circuit:
    circuit = netlist.circuit()
    marker = re.match(rb"(?i)(?:.*\n){0,6}?(?:\*|//) " + _VOLTAGE_DRIVEN.encode() + rb"(?: where 1: ([01]+))?", text)
    if marker and circuit.pins:
        flags = marker[1] or b"1" * len(circuit.pins)
        circuit.pin_drive = "voltage"
        circuit.current_pins = {node for (_, node), flag in zip(circuit.pins, flags, strict=False) if flag == ord("0")}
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
    if size > 100_000 and size * _BYTES_PER_ELEMENT > (free := available_bytes()):
        raise EkmorError(
            f"{path} expands to {size:,} elements, which need about {gigabytes(size * _BYTES_PER_ELEMENT)} of"
            f" memory where {gigabytes(free)} are free. Reduce it in parts, or on a larger machine."
        )
