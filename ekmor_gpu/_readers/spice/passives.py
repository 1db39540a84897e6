"""The value of a resistor, capacitor or inductor, from its fields and its model."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from ekmor_gpu._errors import EkmorError, NotLinear
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.expressions import Parameters, Use
from ekmor_gpu._readers.spice.lines import assignments, ungrouped, words
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._readers.spice.options import Settings

_VALUE_NAMES = {"r": ("r", "res", "resistance"), "c": ("c", "cap", "capacitance"), "l": ("l", "ind", "inductance")}
_THERMAL = {"tc", "tc1", "tc2", "tce"}
_FIELDS = {"m", "scale", "temp", "dtemp", "rser", "rpar", "cpar", "lser", "model", "ic", "l", "w", *_THERMAL}
_MODEL_FIELDS = {
    "r": {"rsh", "narrow", "short", "defw", "defl", "r", "res", "tnom", "temp", *_THERMAL},
    "c": {"cj", "cjsw", "narrow", "short", "del", "defw", "defl", "di", "thick", "c", "cap", "tnom", "temp", *_THERMAL},
    "l": {"l", "ind", "tnom", "temp", *_THERMAL},
}
_SYNONYMS = {"dw": "narrow", "dlr": "short", "tc1r": "tc1", "tc2r": "tc2", "cox": "cj", "capsw": "cjsw", "w": "defw"}
_SYNONYMS |= {"tref": "tnom", "t_measured": "tnom", "t_abs": "temp", "resistance": "res", "capacitance": "cap"}
# Noise, ratings, tolerances, part numbers and layout.
_WITHOUT_EFFECT = {"noisy", "noise", "tol", "pwr", "v", "irms", "ipk", "mfg", "pn", "type", "lvl", "x", "y", "bv_max"}
_WITHOUT_EFFECT |= {"kf", "af", "ef", "wf", "lf", "dev", "lot"}
_NONLINEAR = {"q", "flux", "vc1", "vc2", "il1", "il2", "hc", "bs", "br", "poly", "c0", "c1", "c2"}
_NOT_HONOURED = {"ac", "rac", "rs", "rlshunt", "age", "nt", "c", "cap", "shrink"}
_DETACHED_SUFFIX = re.compile(r"(meg|mil|[tgkmu\u00b5\u03bcnpfa])(f|h|ohms?|\u03c9|\u2126)?", re.I)
_PERMITTIVITY, _OXIDE = 8.854187817e-12, 3.9


@dataclass
class Passive:
    value: float
    scale: float  # what its model, its scale= and its temperature have made of the value that is written
    copies: float
    parasitics: dict[str, float]  # rser, lser, rpar and cpar, as far as they are given
    initial: float | None


def multiplier(options: dict[str, str], parameters: Parameters) -> float:
    copies = parameters.evaluate(options["m"]) if "m" in options else 1.0
    if copies <= 0:
        raise EkmorError(f"m={copies:g} must be positive.")
    return copies


def one_value(fields: list[str], parameters: Parameters, use: Use = "other") -> float:
    """A word that starts with * may begin a comment."""
    try:
        if len(fields) > 1 and number(fields[1]) is not None:
            raise EkmorError(f"'{' '.join(fields)[:60]}' is more than one value. A decimal mark is a point.")
        return parameters.evaluate(" ".join(fields), use)
    except EkmorError:
        comment = next((at for at, word in enumerate(fields) if word[0] == "*" and at), 0)
        if not comment:
            raise
        return one_value(fields[:comment], parameters, use)


class PassiveReader:
    """For one element. `rest` is what follows its nodes."""

    def __init__(self, kind: str, name: str, rest: list[str], parameters: Parameters, settings: Settings) -> None:
        self._kind, self._name, self._parameters, self._settings = kind, name, parameters, settings
        self._dialect = parameters.context.dialect
        self._use: Use = "other" if kind == "r" else "storage"
        self._leading, self._fields = assignments([word for word in rest if word.lower() != "noiseless"])
        if kind == "l" and "r" in self._fields:
            self._fields["rser"] = self._fields.pop("r")
        self._given = next((key for key in (*_VALUE_NAMES[kind], "value") if key in self._fields), None)
        self._model: dict[str, str] = {}
        self._model_scope, self._model_is_first = parameters, True

    def read(self) -> Passive:
        fields, evaluate = self._fields, self._parameters.evaluate
        if fields or len(self._leading) > 1 or number(self._leading[0]) is None:
            self._take_model()
            self._check(fields.keys() - _FIELDS - {self._given}, fields, self._parameters, "parameters of elements")
        if self._given or self._leading:
            value = one_value(words(fields[self._given]) if self._given else self._leading, self._parameters, self._use)
            of_model = self._model_multiplier()
        else:
            value, of_model = self._from_model(), 1.0
        own = evaluate(fields.get("scale", "1")) * self._temperature_factor() if fields or self._model else 1.0
        parasitics: dict[str, float] = {
            key: evaluate(fields[key], "other" if key[0] == "r" else "storage")
            for key in ("rser", "lser", "rpar", "cpar")
            if key in fields
        }
        initial = evaluate(fields["ic"], "current") if "ic" in fields and self._kind != "r" else None
        return Passive(
            value * of_model * own, of_model * own, multiplier(fields, self._parameters), parasitics, initial
        )

    def _take_model(self) -> None:
        """Leaves only the value among the leading words."""
        leading, parameters = self._leading, self._parameters
        name = self._fields.get("model") or next(filter(parameters.model, leading), "") or self._undefined_model()
        self._model_is_first = name not in leading[1:]
        self._leading = [word for word in leading if word != name]
        if self._given:
            self._dialect.pass_over("Ignored words beside a value", *self._leading)
        if found := parameters.model(name):
            (kind, values), self._model_scope = found
            if kind not in _VALUE_NAMES[self._kind]:
                self._dialect.pass_over("Models of another kind than their elements", name)
            synonyms = _SYNONYMS if self._kind == "l" else _SYNONYMS | {"l": "defl"}
            self._model = {synonyms.get(key, key): value for key, value in values.items()}
            unknown = {key for key in self._model if key != "level" or self._of_model(key) > 1}
            self._check(unknown - _MODEL_FIELDS[self._kind], self._model, found[1], "parameters of models")
        elif name:
            self._dialect.pass_over("Models that are not defined, so that their elements have plain values", name)

    def _undefined_model(self) -> str:
        """Extractors write the class of a device beside its value."""
        if len(self._leading) != (1 if self._given else 2):
            return ""
        is_name = [bool(re.fullmatch(r"[^\W\d][\w.$]*", word)) for word in self._leading]
        names = [word for word, flag in zip(self._leading, is_name, strict=True) if flag]
        name = next((word for word in reversed(names) if not self._parameters.knows(word)), "")
        if name.lower() == "poly":
            raise NotLinear(f"{self._name} is a polynomial.")
        if name and name != self._leading[0] and _DETACHED_SUFFIX.fullmatch(name):
            raise EkmorError(f"{self._name} has a blank between its value and the suffix {name}. Remove the blank.")
        return name

    def _check(self, unknown: Iterable[str], values: dict[str, str], scope: Parameters, what: str) -> None:
        for key in sorted(set(unknown) - _WITHOUT_EFFECT):
            if key not in _NONLINEAR | _NOT_HONOURED:
                self._dialect.pass_over(f"Ignored {what}", key)
            elif number(values[key]) != 0 and key in _NONLINEAR:
                raise NotLinear(f"{self._name} has the parameter {key}, which makes it nonlinear.")
            elif key in _NOT_HONOURED and scope.evaluate(values[key]) != (key == "shrink"):
                raise EkmorError(f"{self._name} has the parameter {key}, which is not supported. Give a plain value.")

    def _of_model(self, key: str, default: float = 0.0) -> float:
        return self._model_scope.evaluate(self._model[key], self._use) if key in self._model else default

    def _model_multiplier(self) -> float:
        if (factor := self._of_model(self._kind, 1.0)) == 1:
            return 1.0
        if self._kind == "r" and not self._model_is_first:
            return factor if self._dialect.meets(differences.DEFAULT_VALUE) else 1.0
        return 1.0 if self._dialect.meets(differences.MULTIPLIER) else factor

    def _from_model(self) -> float:
        model, kind = self._model, self._kind
        if kind == "r" and "rsh" in model and ("l" in self._fields or "defl" in model or not {"r", "res"} & set(model)):
            length, width = self._size(2.0, 10e-6)
            return self._of_model("rsh") * length / width * self._model_multiplier()
        if kind == "c" and "cap" not in model and {"cj", "cjsw", "thick"} & set(model):
            length, width = self._size(1.0, 0.0)
            by_oxide = _PERMITTIVITY * self._of_model("di", _OXIDE) / (self._of_model("thick") or inf)
            farads = self._of_model("cj", by_oxide) * length * width + self._of_model("cjsw") * 2 * (length + width)
            return farads * self._model_multiplier()
        if long_name := next((key for key in _VALUE_NAMES[kind][1:] if key in model), None):
            return self._of_model(long_name) * self._model_multiplier()
        if kind in model:
            return self._of_model(kind)
        raise EkmorError(f"{self._name} has no value. Give one after its nodes.")

    def _size(self, sides: float, default_length: float) -> tuple[float, float]:
        """The length and width that etching leaves. NARROW and SHORT count for so many `sides`."""
        length, width = (
            self._parameters.evaluate(self._fields[key]) * self._settings.scale
            if key in self._fields
            else self._of_model(f"def{key}", default)
            for key, default in (("l", default_length), ("w", 10e-6))
        )
        narrow, short = (self._of_model(key, 2 * self._of_model("del")) for key in ("narrow", "short"))
        if "narrow" in self._model and narrow and self._dialect.meets(differences.NARROW):
            sides, short = 1.0, narrow
        length, width = length - sides * short, width - sides * narrow
        if not (length > 0 and width > 0):
            raise EkmorError(f"{self._name} has no length or no width left. Check l=, w= and its model.")
        return length, width

    def _temperature_factor(self) -> float:
        own, shared = _coefficients(self._fields, self._parameters), _coefficients(self._model, self._model_scope)
        if not any((coefficients := shared | own).values()):
            return 1.0
        fields, settings, evaluate = self._fields, self._settings, self._parameters.evaluate
        warm = self._of_model("temp") if "temp" in self._model else settings.temperature
        warm = evaluate(fields["temp"]) if "temp" in fields else warm + evaluate(fields.get("dtemp", "0"))
        is_warm_given = "temp" in fields or "temp" in self._model or "temp" in settings.given
        if is_warm_given != ("tnom" in self._model or "tnom" in settings.given):
            self._dialect.meets(differences.ROOM)
        rise = warm - self._of_model("tnom", settings.nominal)
        try:
            if exponential := coefficients.pop(0, 0.0):
                return 1.01 ** (exponential * rise)
            return 1 + sum(coefficient * rise**power for power, coefficient in coefficients.items())
        except OverflowError:
            raise EkmorError(f"{self._name} has no finite value at this temperature. Check its coefficients.") from None


def _coefficients(values: dict[str, str], scope: Parameters) -> dict[int, float]:
    """By the power of the rise in temperature. TCE, the exponential one, stands at 0."""
    texts = dict(enumerate(ungrouped(words(values.get("tc", ""))), 1))
    texts |= {power: values[key] for power, key in enumerate(("tce", "tc1", "tc2")) if key in values}
    return {power: scope.evaluate(text) for power, text in texts.items()}
