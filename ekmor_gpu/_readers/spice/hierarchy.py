"""Subcircuit instances: counted first, then evaluated once for each set of parameter values."""

import re
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Row
from ekmor_gpu._errors import EkmorError, counted, suggest
from ekmor_gpu._readers.spice.deck import MAX_NESTING, Block, Deck, Definition
from ekmor_gpu._readers.spice.elements import LINEAR_ONLY, ElementReader
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import Statement, assignments, ungrouped, words
from ekmor_gpu._types import Array

_DEVICE = re.compile(r"fet|mos|[np]ch|npn|pnp|diode", re.I)
_LIKE_AN_ELEMENT = re.compile(r"[a-z]\w{0,3}\d+\s+\S+\s+\S+\s+\S", re.I)


@dataclass(frozen=True)
class Instance:
    name: str
    nodes: list[int]
    copies: float
    template: "Template"


@dataclass(eq=False)
class Template:
    """A definition with its values evaluated, still in its own node names."""

    pins: list[int]
    elements: Array
    instances: list[Instance] = field(default_factory=list)


def _call(statement: Statement) -> tuple[str, list[str], str, dict[str, str]]:
    """An instance's name, nodes, subcircuit and parameter values."""
    leading, values = assignments(words(statement.text))
    leading = [word for word in ungrouped(leading) if word != "/"]
    if len(leading) < 2:
        raise EkmorError(f"{statement.text[:60]} is incomplete: it needs its nodes and a subcircuit name.")
    return leading[0], leading[1:-1], leading[-1], values


def called_definitions(definition: Definition) -> set[str]:
    """The names of the subcircuits that a definition uses, in lower case."""
    blocks, names = [definition.body], set()
    for block in blocks:
        blocks += [branch for choice in block.choices for _, branch in choice]
        names |= {(assignments(words(call.text))[0] or [""])[-1].lower() for call in block.instances}
    return names.union(*map(called_definitions, definition.inner.values()))


class Hierarchy:
    def __init__(self, deck: Deck, reader: ElementReader) -> None:
        self._deck, self._reader = deck, reader
        self._sizes: dict[Definition, tuple[int, int]] = {}
        self._calling: list[Definition] = []
        # In order of completion, so that a template comes after all that it uses.
        self.templates: dict[object, Template] = {}

    def expanded_size(self, definition: Definition) -> int:
        """Elements and instances after expansion, with the larger branch of each .if."""
        return self._measure(definition)[0]

    def _measure(self, definition: Definition) -> tuple[int, int]:
        if definition in self._calling:
            raise EkmorError(f"the subcircuit {definition.name} is recursive: it contains itself. Break the cycle.")
        if definition not in self._sizes and len(self._calling) <= MAX_NESTING:
            self._calling.append(definition)
            self._sizes[definition] = self._measure_block(definition, definition.body)
            self._calling.pop()
        size, depth = self._sizes.get(definition, (0, 1))
        if len(self._calling) + depth > MAX_NESTING + 1:
            raise EkmorError(f"subcircuits are nested more than {MAX_NESTING} deep. Flatten some of them.")
        return size, depth

    def _measure_block(self, definition: Definition, block: Block) -> tuple[int, int]:
        size, depth = sum(1 if isinstance(item, Statement) else len(item) for item in block.elements), 1
        for statement in block.instances:
            if statement.may_be_title and len(words(statement.text)) < 2:
                continue
            with self._deck.at(statement):
                called = definition.find(_call(statement)[2])
                inner = self._measure(called) if called else (0, 0)
            size, depth = size + 1 + inner[0], max(depth, 1 + inner[1])
        for choice in block.choices:
            sizes, depths = zip(*(self._measure_block(definition, branch) for _, branch in choice), strict=True)
            size, depth = size + max(sizes), max(depth, *depths)
        return size, depth

    def scope(
        self, definition: Definition, given: dict[str, float], outer: Parameters | None
    ) -> tuple[Parameters, list[Block]]:
        """The parameters inside a definition, and its blocks whose conditions hold."""
        values: dict[str, str | float] = {**definition.defaults, **definition.body.parameters, **given}
        is_plain = not (values or definition.functions or definition.body.choices)
        parameters = outer if outer and is_plain else Parameters(values, definition.functions, outer)
        blocks = [definition.body]
        for block in blocks:
            for choice in block.choices:
                branch = next((branch for condition, branch in choice if self._holds(condition, parameters)), None)
                if branch:
                    values.update(branch.parameters | given)
                    blocks.append(branch)
        return parameters, blocks

    def _holds(self, condition: Statement | None, parameters: Parameters) -> bool:
        if condition is None:
            return True
        with self._deck.at(condition):
            return bool(parameters.evaluate(condition.text))

    def template(self, definition: Definition, given: dict[str, float], outer: Parameters | None) -> Template:
        key = (definition, tuple(sorted(given.items())), outer)
        if key not in self.templates:
            parameters, blocks = self.scope(definition, given, outer)
            elements = self._elements([item for block in blocks for item in block.elements], parameters)
            template = Template([self._deck.nodes.add(pin) for pin in definition.pins], elements)
            names: set[str] = set()
            for statement in (statement for block in blocks for statement in block.instances):
                try:
                    template.instances.append(self._instance(statement, definition, parameters, names))
                    self._note_first_line(statement)
                except EkmorError as error:
                    self._refuse_unless_title(statement, error)
            self.templates[key] = template
        return self.templates[key]

    def _elements(self, items: list[Array | Statement], parameters: Parameters) -> Array:
        pieces: list[Array | list[Row]] = [[]]
        for item in items:
            if not isinstance(item, Statement):
                pieces += [item, []]
                continue
            try:
                pieces[-1] += self._reader.rows(item, parameters)
                self._note_first_line(item)
            except EkmorError as error:
                self._refuse_unless_title(item, error)
        # As raw records, which NumPy joins many times faster than it does fields.
        raw = [np.asarray(piece, ELEMENT).view(f"V{ELEMENT.itemsize}") for piece in pieces if len(piece)]
        return np.concatenate(raw).view(ELEMENT) if raw else np.zeros(0, ELEMENT)

    def _note_first_line(self, statement: Statement) -> None:
        if statement.may_be_title:
            self._deck.notes.append("The first line is a whole element, so it was read as one and not as the title.")

    def _refuse_unless_title(self, statement: Statement, error: EkmorError) -> None:
        fields = statement.text.lower().split()
        is_device = fields[0][0] in "mqjd" and any(word in self._deck.models for word in fields[3:])
        if not statement.may_be_title or is_device:
            raise self._deck.located(error, statement) from None
        if _LIKE_AN_ELEMENT.match(statement.text):
            self._deck.notes.append(f"The first line was taken as the title, since it is no valid element: {error}")

    def _instance(self, statement: Statement, caller: Definition, outer: Parameters, names: set[str]) -> Instance:
        name, nodes, wanted, values = _call(statement)
        definition = caller.find(wanted)
        if definition is None:
            if _DEVICE.search(wanted):
                raise EkmorError(
                    f"{name} is a transistor or diode ({wanted}). {LINEAR_ONLY}: remove it, and make its nodes ports."
                )
            hint = suggest(wanted, [known.name for known in self._deck.top.inner.values()][:2000])
            raise EkmorError(
                f"{name} uses the subcircuit {wanted}, which is not defined.{hint or ' Include its file.'}"
            )
        if len(nodes) != len(definition.pins):
            raise EkmorError(
                f"{name} has {counted(len(nodes), 'node')}, but {wanted} has {counted(len(definition.pins), 'pin')}."
            )
        if name.lower() in names:
            raise EkmorError(f"the instance name {name} is used twice. Rename one.")
        names.add(name.lower())
        given = {key: outer.evaluate(value, atto=key[0] != "i") for key, value in values.items()}
        copies = 1.0 if "m" in definition.defaults else given.pop("m", 1.0)
        if copies <= 0:
            raise EkmorError(f"m={copies:g} must be positive.")
        return Instance(name, list(map(self._deck.nodes.add, nodes)), copies, self.template(definition, given, outer))
