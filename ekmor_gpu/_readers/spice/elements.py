"""One element statement, as rows of the element table."""

import re
from itertools import combinations

from ekmor_gpu._circuit.circuit import Row
from ekmor_gpu._circuit.waveforms import Waveform
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import Statement, assignments, ungrouped, words
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._readers.spice.sources import read_source

LINEAR_ONLY = "Only linear elements (R, C, L, K, V, I, E, F, G, H) can be reduced"
_UNSUPPORTED = dict.fromkeys("mqjz", "transistor") | dict.fromkeys("tuo", "transmission line")
_UNSUPPORTED |= {"d": "diode", "b": "behavioural source", "s": "switch", "w": "switch or transmission line"}
_VALUE_NAMES = {"r": ("r", "res", "resistance"), "c": ("c", "cap", "capacitance"), "l": ("l", "ind", "inductance")}
_IGNORED = {"ic", "l", "w", "noisy", "noise", "tol", "pwr", "v", "irms", "ipk", "mfg", "pn", "type", "lvl", "x", "y"}
_UNDERSTOOD = {"m", "scale", "tc", "tc1", "tc2", "temp", "dtemp", "rser", "rpar", "cpar", "lser", "model"}
_NONLINEAR = re.compile(r"(value|vol|cur|table|laplace|pwl|poly|freq|delay|pole|opamp|vcr|vccap)\b", re.I)
_MAX_COUPLED = 1000


class ElementReader:
    def __init__(self, deck: Deck, parameters: Parameters, temperature: tuple[float, float]) -> None:
        self._deck, self._temperature, self._nominal = deck, *temperature
        self._parameters = parameters
        self.waveforms: list[Waveform] = []
        self._sources: dict[tuple[Parameters, str, float], tuple[float, int, float]] = {}

    def rows(self, statement: Statement, parameters: Parameters) -> list[Row]:
        self._statement, self._parameters = statement, parameters
        kind, fields = statement.text[0].lower(), statement.text.split(None, 3)
        name = fields[0]
        if kind in _UNSUPPORTED:
            raise EkmorError(f"{name} is a {_UNSUPPORTED[kind]}. {LINEAR_ONLY}: remove it, and make its nodes ports.")
        if kind not in "rclkviefgh":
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

    def _row(self, kind: str, value: float, a: str, b: str, c: int = -1, d: int = -1, name: str = "") -> Row:
        nodes, statement = self._deck.nodes, self._statement
        label = self._deck.labels.add(name) if name and kind in "vleh" else -1
        return (value, nodes.add(a), nodes.add(b), c, d, label, statement.line, statement.file, ord(kind))

    def _label(self, name: str) -> int:
        if self._statement.may_be_title and not re.match(r"[vl]\w*\d", name, re.I) and self._deck.labels.find(name) < 0:
            raise EkmorError(f"{name} is not an element.")
        return self._deck.labels.add(name)

    def _value(self, fields: list[str], atto: bool = False) -> float:
        try:
            if len(fields) > 1 and number(fields[1]) is not None:
                raise EkmorError(f"'{' '.join(fields)[:60]}' is more than one value. A decimal mark is a point.")
            return self._parameters.evaluate(" ".join(fields), atto)
        except EkmorError:
            comment = next((at for at, word in enumerate(fields) if word[0] == "*" and at), 0)
            if not comment:
                raise
            return self._value(fields[:comment], atto)

    def _multiplier(self, options: dict[str, str]) -> float:
        copies = self._parameters.evaluate(options.get("m", "1"))
        if copies <= 0:
            raise EkmorError(f"m={copies:g} must be positive.")
        return copies

    def _passive(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        leading, options = assignments([word for word in rest if word.lower() != "noiseless"])
        models = [word for word in (*leading, options.get("model", "")) if word.lower() in self._deck.models]
        model = self._deck.models[models[0].lower()][1] if models else {}
        leading = [word for word in leading if word not in models]
        given = next((key for key in (*_VALUE_NAMES[kind], "value") if key in options), None)
        if unknown := set(options) - _IGNORED - _UNDERSTOOD - {given}:
            raise EkmorError(f"{name} has the parameter {min(unknown)}, which is not supported. Give a plain value.")
        evaluate = self._parameters.evaluate
        if given or leading:
            value = self._value(words(options[given]) if given else leading, atto=kind != "r")
            if evaluate(model.get(kind, "1")) != 1:
                raise EkmorError(f"simulators disagree on {kind.upper()}= in the model of {name}. Give a plain value.")
        else:
            value = self._model_value(kind, name, model, options)
        if options or model:
            value *= evaluate(options.get("scale", "1")) * self._temperature_factor(model | options)
        copies = self._multiplier(options)
        parts = {key: evaluate(options[key]) for key in ("rser", "lser", "rpar", "cpar") if key in options}
        branches = [(key[0], size, a, b) for key, size in parts.items() if key.endswith("par") and size]
        for key in ("rser", "lser"):
            if parts.get(key):
                branches.append((key[0], parts[key], f"{name}#{key}", b))
                b = f"{name}#{key}"
        return [
            self._row(letter, size * copies if letter == "c" else size / copies, one, other, name="" if at else name)
            for at, (letter, size, one, other) in enumerate([(kind, value, a, b), *branches])
        ]

    def _model_value(self, kind: str, name: str, model: dict[str, str], options: dict[str, str]) -> float:
        evaluate = self._parameters.evaluate
        if kind == "r" and "rsh" in model and "l" in options:
            length = evaluate(options["l"]) - 2 * evaluate(model.get("short", "0"))
            width = evaluate(options.get("w", model.get("defw", "10u"))) - 2 * evaluate(model.get("narrow", "0"))
            if width > 0:
                return evaluate(model["rsh"]) * length / width
        for key in _VALUE_NAMES[kind]:
            if key in model:
                return evaluate(model[key])
        raise EkmorError(f"{name} has no value. Give one after its nodes.")

    def _temperature_factor(self, options: dict[str, str]) -> float:
        evaluate = self._parameters.evaluate
        listed = [*ungrouped(words(options.get("tc", ""))), "0", "0"]
        linear, square = evaluate(options.get("tc1", listed[0])), evaluate(options.get("tc2", listed[1]))
        warm = (
            evaluate(options["temp"]) if "temp" in options else self._temperature + evaluate(options.get("dtemp", "0"))
        )
        rise = warm - (evaluate(options["tnom"]) if "tnom" in options else self._nominal)
        return 1 + linear * rise + square * rise * rise

    def _independent(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        key = (self._parameters, " ".join(rest), kind == "i")
        if key not in self._sources:
            source = read_source(key[1], self._parameters)
            factor = self._multiplier(source.options) if kind == "i" else 1.0
            if source.waveform:
                self.waveforms.append(source.waveform if factor == 1 else source.waveform.times(factor))
            series = self._parameters.evaluate(source.options.get("rser", "0"))
            self._sources[key] = (source.dc * factor, len(self.waveforms) - 1 if source.waveform else -1, series)
        value, waveform, series = self._sources[key]
        if series and kind == "v":
            inner = f"{name}#rser"
            return [self._row(kind, value, inner, b, waveform, name=name), self._row("r", series, a, inner)]
        return [self._row(kind, value, a, b, waveform, name=name)]

    def _controlled(self, kind: str, name: str, a: str, b: str, rest: list[str]) -> list[Row]:
        rest = rest[1:] if rest[0].lower() in ("vcvs", "vccs", "ccvs", "cccs") else rest
        leading, options = assignments(rest)
        is_polynomial = "".join(leading[:2]).lower().replace(" ", "").startswith("poly(1)")
        if is_polynomial:
            leading = leading[1 if "(" in leading[0] else 2 :]
        elif (len(leading) != (3 if kind in "eg" else 2) and any(map(_NONLINEAR.match, rest))) or set(options) - {"m"}:
            raise EkmorError(f"{name} is not given by a constant gain. {LINEAR_ONLY}: write its control and gain.")
        count = 2 if kind in "eg" else 1
        leading[:1] = ungrouped(leading[:1])
        controls, values = leading[:count], leading[count:]
        if not values:
            raise EkmorError(f"{name} is incomplete: it needs its nodes, its control and a gain.")
        if is_polynomial and len(values) > 1:
            if any(self._parameters.evaluate(word) for word in (values[0], *values[2:])):
                raise EkmorError(f"{name} is a polynomial that is not a plain gain. {LINEAR_ONLY}.")
            values = values[1:2]
        gain = self._value(values) * (self._multiplier(options) if kind in "fg" else 1)
        c, d = map(self._deck.nodes.add, controls) if kind in "eg" else (self._label(controls[0]), -1)
        return [self._row(kind, gain, a, b, c, d, name)]

    def _coupling(self, fields: list[str]) -> list[Row]:
        leading, options = assignments(fields[1:])
        inductors, value = (leading, options["k"]) if "k" in options else (leading[:-1], "".join(leading[-1:]))
        if not 2 <= len(inductors) <= _MAX_COUPLED or any(name[0] not in "lLxX" for name in inductors):
            raise EkmorError(f"{fields[0]} needs the names of 2 to {_MAX_COUPLED} inductors and then a coefficient.")
        coefficient = self._parameters.evaluate(value)
        return [self._row("k", coefficient, "0", "0", *pair) for pair in combinations(map(self._label, inductors), 2)]
