"""The top level and each subcircuit, sorted into parasitics, known devices and all that stays as it is."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, of_kind, plain_row
from ekmor_gpu._circuit.names import GROUND_NAMES
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._readers.spice.deck import Block, Definition
from ekmor_gpu._readers.spice.hierarchy import instance_fields
from ekmor_gpu._readers.spice.lines import Statement, assignments, words
from ekmor_gpu._readers.spice.numbers import ambiguity, number
from ekmor_gpu._shrink.devices import Device, known_device
from ekmor_gpu._shrink.source import SourceDeck
from ekmor_gpu._types import Array

_SEPARATORS = re.compile(r"""[\s(){},='"@]+""")


@dataclass
class Scope:
    definition: Definition
    parasitics: Array = field(default_factory=lambda: np.zeros(0, ELEMENT))
    devices: list[Device] = field(default_factory=list)
    attached: list[int] = field(default_factory=list)  # the nodes of everything else
    kept: list[Statement] = field(default_factory=list)
    kept_rows: Array = field(default_factory=lambda: np.zeros(0, ELEMENT))
    wrappers: list[tuple[Statement, "Scope"]] = field(default_factory=list)  # that were flattened into it


def names_in(texts: Iterable[str]) -> set[str]:
    """Every word that could name a node or an element, also as the end of a path such as x1.n5 or @r1[i]."""
    found = set()
    # A quote or another separator may also be a letter of a name, as in ck'.
    for word in {
        word for text in texts for word in (*_SEPARATORS.split(text.lower()), *re.split(r"[\s(),=]+", text.lower()))
    }:
        found |= {word, word.partition("[")[0], *re.findall(r"\w+", word) * bool(re.search(r"[-+*/]", word))}
        found |= {word[match.end() :] for match in re.finditer(r"[.:]", word)}
    return found - {""}


class Scopes:
    """`named` are the words of commands. Lines in `device_lines` hold devices, whatever they look like."""

    def __init__(self, deck: SourceDeck, named: set[str], device_lines: Iterable[range]) -> None:
        self._deck, self._device_lines = deck, list(device_lines)
        self._named_labels = [label for label in map(deck.labels.find, named) if label >= 0]
        self.grounds = [node for node in map(deck.nodes.find, GROUND_NAMES) if node >= 0]
        self.with_parameters = 0  # resistors and capacitors that are not plain
        scopes = {definition: self._sorted(definition) for definition in _definitions(deck.top)}
        for wrapper in self._flatten_wrappers(scopes):
            del scopes[wrapper]
        self.all = list(scopes.values())
        for scope in self.all:
            mentioned = names_in(statement.text.split(None, 1)[-1] for statement in scope.kept)
            self._keep(scope, np.isin(scope.parasitics["label"], [deck.labels.find(name) for name in mentioned]))
            scope.attached += [node for node in map(deck.nodes.find, mentioned) if node >= 0]
            scope.attached += map(deck.nodes.add, scope.definition.pins)

    def _sorted(self, definition: Definition) -> Scope:
        scope, body, rows = Scope(definition), definition.body, []
        pieces = [item for item in body.elements if not isinstance(item, Statement)]
        for statement in (item for item in (*body.elements, *body.instances) if isinstance(item, Statement)):
            with self._deck.at(statement):
                if statement.may_be_title:
                    scope.kept.append(statement)
                elif row := self._plain(statement):
                    rows.append(row)
                elif (found := known_device(statement.text)) and _is_one_device(definition.find(found[1])):
                    scope.devices.append(
                        Device(
                            statement,
                            list(map(self._deck.nodes.add, found[0])),
                            found[2],
                            not ignores_multiplier(definition.find(found[1])),
                        )
                    )
                else:
                    scope.kept.append(statement)
        scope.parasitics = own = np.concatenate([*pieces, np.array(rows, ELEMENT)], dtype=ELEMENT)
        is_grounded = np.isin(own["a"], self.grounds) | np.isin(own["b"], self.grounds)
        # Eliminating a node beside a resistor to ground would lose capacitance.
        stays = ~of_kind(own, "rc") | (of_kind(own, "r") & (is_grounded | (own["value"] < 0)))
        stays |= np.isin(own["label"], self._named_labels)
        for lines in self._device_lines:
            stays |= (own["line"] >= lines.start) & (own["line"] < lines.stop)
        self._keep(scope, stays)
        for block in _branches(body):
            for item in (*block.elements, *block.instances):
                if isinstance(item, Statement):
                    scope.kept.append(item)
                else:
                    scope.attached += item["a"].tolist() + item["b"].tolist()
                    scope.kept_rows = np.concatenate([scope.kept_rows, item])
        return scope

    def _keep(self, scope: Scope, stays: Array) -> None:
        kept, scope.parasitics = scope.parasitics[stays], scope.parasitics[~stays]
        scope.attached += kept["a"].tolist() + kept["b"].tolist()
        scope.kept_rows = np.concatenate([scope.kept_rows, kept])

    def _plain(self, statement: Statement) -> tuple[float | int, ...] | None:
        """The row of a resistor or capacitor whose value is one number, whatever the bench sets."""
        if (kind := statement.text[0].lower()) not in "rc":
            return None
        name, *fields = words(statement.text)
        leading, options = assignments(fields[2:])
        if not leading and not options:
            raise EkmorError(f"{name} is incomplete: it needs its nodes and a value.")
        values = leading + [options.pop(key) for key in (kind, "value") if key in options]
        # Without a comma, the first of two numbers is a third node, such as a resistor's substrate.
        if len(leading) > 1 and None not in map(number, leading[:2]) and re.search(r"\d,\d", statement.text):
            raise EkmorError(f"'{' '.join(leading)[:60]}' is more than one value. A decimal mark is a point.")
        # Some extractors name the class of the element after its value.
        values = [word.strip("{}'") for word in values if word.lower() != kind or kind in self._deck.model_names]
        copies = number(options.pop("m", "1"))
        is_plain = len(values) == 1 and all(key.startswith("tc") and number(text) == 0 for key, text in options.items())
        value = number(values[0], atto=kind == "c") if is_plain else None
        if value is None or not copies or (ambiguity(values[0]) or "a")[0] != "a":
            self.with_parameters += 1
            return None
        a, b = map(self._deck.nodes.add, fields[:2])
        value = value * copies if kind == "c" else value / copies
        return plain_row(kind, a, b, value, statement.line, self._deck.labels.add(name))

    def _flatten_wrappers(self, scopes: dict[Definition, Scope]) -> list[Definition]:
        """Those that hold only parasitics, and are used once, in a subcircuit or beside devices."""
        calls = [
            (scope, statement, scope.definition.find((assignments(words(statement.text))[0] or [""])[-1]))
            for scope in scopes.values()
            for statement in scope.kept
            if statement.text[0] in "xX"
        ]
        uses, flattened = Counter(called for _, _, called in calls), []
        in_body = {id(statement) for definition in scopes for statement in definition.body.instances}
        for scope, statement, called in calls:
            is_once = called and uses[called] == 1 and id(statement) in in_body and not statement.may_be_title
            is_hidden = scope.devices or scope.definition is not self._deck.top
            if called and is_once and is_hidden and _is_wrapper(scopes[called]):
                with self._deck.at(statement):
                    flattened += [called] * self._flatten(scope, statement, scopes[called])
        for scope in scopes.values():
            gone = {id(statement) for statement, _ in scope.wrappers}
            scope.kept = [statement for statement in scope.kept if id(statement) not in gone]
            pieces = [scope.parasitics, *(inner.parasitics for _, inner in scope.wrappers)]
            scope.parasitics = np.concatenate(pieces, dtype=ELEMENT)
        return flattened

    def _flatten(self, scope: Scope, statement: Statement, wrapper: Scope) -> bool:
        """Its inner nodes get the names that a simulator gives them."""
        (name, outer, wanted, values), nodes = instance_fields(statement), self._deck.nodes
        pins = list(map(nodes.add, wrapper.definition.pins))
        if len(outer) != len(pins):
            raise EkmorError(f"{name} has {counted(len(outer), 'node')}, but {wanted} has {counted(len(pins), 'pin')}.")
        if values or len(set(pins)) < len(pins):
            return False
        rows, shared = wrapper.parasitics, (*self.grounds, *self._deck.global_nodes)
        renamed = dict(zip(pins, map(nodes.add, outer), strict=True)) | {node: node for node in shared}
        for side in "ab":
            for node in set(rows[side].tolist()) - renamed.keys():
                renamed[node] = nodes.add(f"{name}.{nodes.name(node)}")
            rows[side] = [renamed[node] for node in rows[side].tolist()]
        scope.wrappers.append((statement, wrapper))
        return True


def _is_one_device(called: Definition | None) -> bool:
    """A subcircuit that is defined here may be anything, whatever its name, unless it holds a single line."""
    if called is None:
        return True
    return (
        sum(1 if isinstance(item, Statement) else len(item) for item in (*called.body.elements, *called.body.instances))
        == 1
    )


def ignores_multiplier(called: Definition | None) -> bool:
    """A subcircuit that declares m gets no copies from a simulator, so its own lines must use that."""
    if called is None or "m" not in called.defaults:
        return False
    lines = (item.text for item in (*called.body.elements, *called.body.instances) if isinstance(item, Statement))
    return not any(re.search(r"(?i)\sm\s*=\s*[{'\"]?m[}'\"]?(\s|$)", line) for line in lines)


def _is_wrapper(scope: Scope) -> bool:
    definition = scope.definition
    has_more = definition.defaults or definition.inner or definition.body.models or definition.body.parameters
    return not (has_more or scope.kept or scope.devices or len(scope.kept_rows) or scope.wrappers)


def _definitions(definition: Definition) -> Iterator[Definition]:
    yield definition
    for inner in definition.inner.values():
        yield from _definitions(inner)


def _branches(block: Block) -> Iterator[Block]:
    for choice in block.choices:
        for _, branch in choice:
            yield branch
            yield from _branches(branch)
