"""One element statement, as rows of the element table."""

import re
from itertools import combinations, pairwise

import numpy as np

from ekmor_gpu._circuit.circuit import Row
from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._circuit.waveforms import Waveform
from ekmor_gpu._errors import EkmorError, NotLinear
from ekmor_gpu._readers.hints import FITTED
from ekmor_gpu._readers.spice.controlled import read_control, with_options
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.laplace import Laplace, natural_rate, read_laplace
from ekmor_gpu._readers.spice.lines import Statement, assignments, node_values, ungrouped, words
from ekmor_gpu._readers.spice.options import Settings
from ekmor_gpu._readers.spice.passives import PassiveReader, multiplier
from ekmor_gpu._readers.spice.sources import Source, read_source
from ekmor_gpu._readers.spice.tables import read_table
from ekmor_gpu._readers.spice.transmission import read_line
from ekmor_gpu._types import Array

LINEAR_ONLY = "Only linear elements (R, C, L, K, V, I, E, F, G, H, T, O, W) can be reduced"
TO_SHRINK = f"{LINEAR_ONLY}. `ekmor shrink` keeps devices, and makes the parasitics between them smaller."
_UNSUPPORTED = dict.fromkeys("mqjz", "transistor") | {"d": "diode", "s": "switch"}
_S_ELEMENT = re.compile(r"\b(mname|fqmodel|tstonefile)\s*=", re.I)
_MAX_COUPLED = 1000


def rows_of(statement: Statement) -> int:
    """About how many it makes. K couples every two of its inductors."""
    if statement.text[0] not in "kK":
        return 1
    inductors = min(len(words(statement.text)) - 2, _MAX_COUPLED)
    return max(inductors * (inductors - 1) // 2, 1)


class ElementReader:
    def __init__(self, deck: Deck, settings: Settings) -> None:
        self._deck, self._settings = deck, settings
        self.waveforms: list[Waveform] = []
        self.lines: list[Line] = []
        self.initial_values: list[float] = []
        self.holds_nodes = False  # some rows are of the kind "n": the voltages of an .ic inside a subcircuit
        self._sources: dict[tuple[Parameters, str, str], tuple[Source, int]] = {}

    def rows(self, statement: Statement, parameters: Parameters) -> list[Row]:
        self._statement, self._parameters = statement, parameters
        try:
            return self._rows(statement)
        except NotLinear as error:
            raise EkmorError(f"{error} {LINEAR_ONLY}.") from None

    def _rows(self, statement: Statement) -> list[Row]:
        kind, fields = statement.text[0].lower(), statement.text.split(None, 3)
        name = fields[0]
        if kind == "." and not statement.may_be_title:
            held, self.holds_nodes = node_values(statement.text), True
            return [self._row("n", self._parameters.evaluate(volts), plus, minus) for plus, minus, volts in held]
        if kind == "s" and _S_ELEMENT.search(statement.text):
            raise EkmorError(f"{name} is an S element, which is given by samples of its response. {FITTED}")
        if kind == "u":
            raise EkmorError(f"{name} is a lumped transmission line, which is not read. Write it as T, O or W.")
        if kind in "tow" or (kind in "py" and any(map(self._parameters.model, statement.text.split()[5:]))):
            return self._line(statement.text)
        if kind in _UNSUPPORTED:
            raise EkmorError(f"{name} is a {_UNSUPPORTED[kind]}. {TO_SHRINK}")
        if kind not in "rclkviefghb":
            raise EkmorError(f"{name[:60]} is not a known element. {LINEAR_ONLY}; a comment starts with *.")
        # Loads come by the ten thousand, so their common form skips the general splitting.
        if kind not in "vi" or len(fields) < 4 or re.search("[(,]", name + fields[1] + fields[2]):
            fields = words(statement.text)
            fields[1:2] = ungrouped(fields[1:2])
        if len(fields) < (3 if kind in "vi" and not statement.may_be_title else 4):
            raise EkmorError(f"{name} is incomplete: it needs its nodes and a value.")
        if kind == "k":
            return self._coupling(fields)
        read = self._passive if kind in "rcl" else self._independent if kind in "vi" else self._controlled
        return read(kind, name, fields[1], fields[2], fields[3:])

    def _row(self, kind: str, value: float, a: str, b: str = "0", c: int = -1, d: int = -1, name: str = "") -> Row:
        deck, statement, label = self._deck, self._statement, -1
        if name and kind in deck.labelled:
            label = deck.labels.add(name)
        elif name and deck.names_all:
            label = deck.labels.append(name)
        return (value, deck.nodes.add(a), deck.nodes.add(b), c, d, label, statement.line, statement.file, ord(kind))

    def _with_multiplier(self, row: Row, factor: float | None) -> Row:
        """Notes the ratio of the row's value to the one that is written, so that a new value can replace that one."""
        _, _, _, _, _, label, *_ = row
        if factor != 1 and label >= 0:
            self._deck.multipliers[label] = factor
        return row

    def _label(self, name: str) -> int:
        if self._statement.may_be_title and not re.match(r"[vl]\w*\d", name, re.I) and self._deck.labels.find(name) < 0:
            raise EkmorError(f"{name} is not an element.")
        return self._deck.labels.add(name)

    def _passive(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        if (
            self._statement.may_be_title
            and len(assignments(rest)[0]) > 1
            and not any(map(self._parameters.model, rest))
        ):
            raise EkmorError(f"{name} has more than one value.")
        passive = PassiveReader(kind, name, rest, self._parameters, self._settings).read()
        parts, copies, initial = passive.parasitics, passive.copies, -1
        branches = [(key[0], size, a, b) for key, size in parts.items() if key.endswith("par") and size]
        for key in ("rser", "lser"):
            if parts.get(key):
                branches.append((key[0], parts[key], f"{name}#{key}", b))
                b = f"{name}#{key}"
        if passive.initial is not None:
            initial = len(self.initial_values)
            self.initial_values.append(passive.initial)

        def row(letter: str, size: float, one: str, other: str, c: int = -1, d: int = 0, label: str = "") -> Row:
            return self._row(letter, size * copies if letter == "c" else size / copies, one, other, c, d, label)

        own = row(kind, passive.value, a, b, initial, 0 if "rser" in parts else -1, name)
        factor = passive.scale * (copies if kind == "c" else 1 / copies)
        return [self._with_multiplier(own, factor), *(row(*branch) for branch in branches)]

    def _independent(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        key = (self._parameters, " ".join(rest), kind)
        if key not in self._sources:
            source = read_source(key[1], self._parameters, kind == "i", self._table)
            self.waveforms += [source.waveform] if source.waveform else []
            self._sources[key] = source, len(self.waveforms) - 1 if source.waveform else -1
        source, waveform = self._sources[key]
        inner = f"{name}#rser" if source.series else a
        rows = [self._with_multiplier(self._row(kind, source.dc, inner, b, waveform, name=name), source.copies)]
        if source.series:
            rows.append(self._row("r", source.series, a, inner))
        if source.parallel:
            rows.append(self._row("c", source.parallel, a, b))
        return rows

    def _controlled(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        if laplace := read_laplace(kind, name, rest, self._parameters):
            rows, value = self._filter(name, laplace)
            is_voltage, control, options = with_options(kind == "e", value, name, laplace.options, self._parameters)
        else:
            rows, (is_voltage, control, options) = [], read_control(kind, name, rest, self._parameters)
        copies = 1.0 if is_voltage else multiplier(options, self._parameters)
        first, *others = self._sources_of(Linear.of(control) * copies, is_voltage, name, a, b)
        return [*rows, self._with_multiplier(first, None if rows or others else copies), *others]

    def _filter(self, name: str, laplace: Laplace) -> tuple[list[Row], Linear]:
        """A chain of nodes, each the derivative of the one before, and the sum of them that is the source's value."""
        rate, (numerator, denominator) = natural_rate(laplace.ratio), laplace.ratio
        nodes = [f"{name}#s{power}" for power in range(max(numerator.degree(), denominator.degree()) + 1)]
        above, below = (each.coef.astype(float) * rate ** np.arange(len(each)) for each in laplace.ratio)

        def weighted(coefficients: Array) -> Linear:
            gains = zip(nodes, (coefficients / abs(below).max()).tolist(), strict=False)
            return Linear({("v", node): gain for node, gain in gains if gain})

        rows = self._sources_of(weighted(below) - laplace.control, False, "", nodes[-1], "0")
        for node, derivative in pairwise(nodes):
            rows.append(self._row("c", 1 / rate, node))
            rows += self._sources_of(Linear({("v", derivative): -1.0}), False, "", node, "0")
        return rows, weighted(above)

    def _line(self, text: str) -> list[Row]:
        line, nodes = read_line(text, self._parameters, self._table)
        ends = [(node, side[-1]) for side in (nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]) for node in side[:-1]]
        self.lines.append(line)
        return [self._row("w", 1.0, *end, len(self.lines) - 1, at, line.name) for at, end in enumerate(ends)]

    def _table(self, name: str) -> list[list[str]]:
        return read_table(name, [self._deck.files[self._statement.file], self._deck.files[0]])

    def _sources_of(self, control: Linear, is_voltage: bool, name: str, a: str, b: str) -> list[Row]:
        """A sum of controls is sources in series for a voltage, and in parallel for a current."""
        terms: list[tuple[str, float, int, int]] = []
        for (sensed, *names), gain in control.gains.items():
            if not 1 <= len(names) <= (2 if sensed == "v" else 1):
                raise EkmorError(f"{name} has a control that is not v(node), v(node, node) or i(source).")
            ends = [self._deck.nodes.add(node) for node in [*names, "0"][:2]] if sensed == "v" else []
            c, d = ends or (self._label(names[0]), -1)
            terms.append((("ge" if sensed == "v" else "fh")[is_voltage], gain, c, d))
        if control.constant or not terms:
            terms.append(("iv"[is_voltage], control.constant, -1, -1))
        chain = [a, *(f"{name}#{at}" for at in range(1, len(terms))), b]
        rows = []
        for at, (letter, gain, c, d) in enumerate(terms):
            plus, minus = chain[at : at + 2] if is_voltage else (a, b)
            rows.append(self._row(letter, gain, plus, minus, c, d, "" if at else name))
        return rows

    def _coupling(self, fields: list[str]) -> list[Row]:
        leading, options = assignments(fields[1:])
        if any(map(self._parameters.model, leading[-2:])):
            raise NotLinear(f"{fields[0]} has the model of a magnetic core.")
        inductors, value = (leading, options.pop("k")) if "k" in options else (leading[:-1], "".join(leading[-1:]))
        if not 2 <= len(inductors) <= _MAX_COUPLED or any(name[0] not in "lLxX" for name in inductors):
            raise EkmorError(f"{fields[0]} needs the names of 2 to {_MAX_COUPLED} inductors and then a coefficient.")
        coefficient = self._parameters.evaluate(value)
        self._deck.dialect.pass_over("Ignored parameters of elements", *options)
        pairs = combinations(map(self._label, inductors), 2)
        return [self._row("k", coefficient, "0", "0", *pair, fields[0]) for pair in pairs]
