"""Subcircuit instances: counted first, then evaluated once for each set of parameter values."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Row
from ekmor_gpu._errors import EkmorError, counted, suggest
from ekmor_gpu._readers.spectre.translation import IN_SPECTRE
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.deck import MAX_NESTING, Block, Deck, Definition
from ekmor_gpu._readers.spice.elements import TO_SHRINK, ElementReader, rows_of
from ekmor_gpu._readers.spice.expressions import Context, Given, Parameters
from ekmor_gpu._readers.spice.lines import Statement, assignments, ungrouped, words
from ekmor_gpu._types import Array

_DEVICE = re.compile(r"fet|mos|[np]ch|npn|pnp|diode", re.I)
_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*")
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


def instance_fields(statement: Statement) -> tuple[str, list[str], str, dict[str, str]]:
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


def new_scope(definition: Definition, given: dict[str, Given], outer: Parameters | Context) -> Parameters:
    body = definition.body
    values: dict[str, Given] = {**definition.defaults, **body.parameters, **given}
    if isinstance(outer, Parameters) and not (values or definition.functions or body.choices or body.models):
        return outer
    return Parameters(values, definition.functions, outer)


def active_blocks(deck: Deck, definition: Definition, scope: Parameters, given: dict[str, Given]) -> list[Block]:
    """Those whose conditions hold. Their parameters and models are added to the scope."""

    def holds(condition: Statement | None) -> bool:
        if condition is None:
            return True
        with deck.at(condition):
            return bool(scope.evaluate(condition.text))

    blocks = [definition.body]
    for block in blocks:
        scope.models.update(block.models)
        for choice in block.choices:
            if branch := next((branch for condition, branch in choice if holds(condition)), None):
                scope.redefine({name: text for name, text in branch.parameters.items() if name not in given})
                blocks.append(branch)
    return blocks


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
        size, depth = sum(rows_of(item) if isinstance(item, Statement) else len(item) for item in block.elements), 1
        for statement in block.instances:
            if statement.may_be_title and len(words(statement.text)) < 2:
                continue
            with self._deck.at(statement):
                called = definition.find(instance_fields(statement)[2])
                inner = self._measure(called) if called else (0, 0)
            size, depth = size + 1 + inner[0], max(depth, 1 + inner[1])
        for choice in block.choices:
            sizes, depths = zip(*(self._measure_block(definition, branch) for _, branch in choice), strict=True)
            size, depth = size + max(sizes), max(depth, *depths)
        return size, depth

    def template(self, definition: Definition, given: dict[str, Given], outer: Parameters) -> Template:
        """`outer` is the caller's scope, or for the top level its own."""
        key = (definition, tuple(sorted(given.items())), outer)
        if key not in self.templates:
            is_top = definition is self._deck.top
            parameters = outer if is_top else new_scope(definition, given, outer)
            blocks = active_blocks(self._deck, definition, parameters, given)
            elements = self._elements([item for block in blocks for item in block.elements], parameters)
            template = Template([self._deck.nodes.add(pin) for pin in definition.pins], elements)
            names: set[str] = set()
            for statement in (statement for block in blocks for statement in block.instances):
                try:
                    template.instances.append(self._instance(statement, definition, parameters, names))
                    self._note_first_line(statement)
                except EkmorError as error:
                    self._refuse_unless_title(statement, error)
            undeclared = given.keys() - definition.defaults.keys() - definition.body.parameters.keys()
            unused = sorted(name for name in undeclared if not parameters.has_used(name))
            self._deck.dialect.pass_over("Parameters of instances that their subcircuits do not have", *unused)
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
        is_device = fields[0][0] in "mqjd" and any(word in self._deck.model_names for word in fields[3:])
        if not statement.may_be_title or is_device:
            raise self._deck.located(error, statement) from None
        if _LIKE_AN_ELEMENT.match(statement.text):
            self._deck.notes.append(f"The first line was taken as the title, since it is no valid element: {error}")

    def _instance(self, statement: Statement, caller: Definition, outer: Parameters, names: set[str]) -> Instance:
        name, nodes, wanted, values = instance_fields(statement)
        definition = caller.find(wanted)
        if definition is None:
            if _DEVICE.search(wanted):
                raise EkmorError(f"{name} is a transistor or diode ({wanted}). {TO_SHRINK}")
            hint = suggest(wanted, [known.name for known in self._deck.top.inner.values()][:2000])
            remedy = hint or " Include its file, or keep it as a device with `ekmor shrink`."
            raise EkmorError(f"{name} uses the subcircuit {wanted}, which is not defined.{remedy}")
        if len(nodes) != len(definition.pins):
            raise EkmorError(
                f"{name} has {counted(len(nodes), 'node')}, but {wanted} has {counted(len(definition.pins), 'pin')}."
            )
        if name.lower() in names:
            raise EkmorError(f"the instance name {name} is used twice. Rename one.")
        names.add(name.lower())
        given = self._given(definition, values, outer)
        copies = 1.0 if "m" in definition.defaults or "m" not in given else float(given.pop("m")[0])
        if copies <= 0:
            raise EkmorError(f"m={copies:g} must be positive.")
        return Instance(name, list(map(self._deck.nodes.add, nodes)), copies, self.template(definition, given, outer))

    def _given(self, definition: Definition, texts: dict[str, str], caller: Parameters) -> dict[str, Given]:
        """The values of an instance's parameters. One that names another of the subcircuit's may mean either."""
        if texts.pop(IN_SPECTRE, None):
            return {name: caller.for_every_use(text, name) for name, text in texts.items()}
        own, given, doubtful = texts.keys() | definition.defaults.keys(), dict[str, Given](), []
        for name, text in texts.items():
            if own.intersection(_NAME.findall(text.lower())) - {name}:
                doubtful.append(name)
            else:
                given[name] = caller.for_every_use(text, name)
        if doubtful:
            inside = Parameters({**definition.defaults, **texts, **given}, {}, caller)
            for name in doubtful:
                readings = []
                for scope, text in ((inside, name), (caller, texts[name])):
                    with suppress(EkmorError):
                        readings.append(scope.for_every_use(text, name))
                readings = readings or [caller.for_every_use(texts[name], name)]
                differ = readings[0] != readings[-1]
                given[name] = readings[-1 if differ and self._deck.dialect.meets(differences.SIBLING) else 0]
        return given
