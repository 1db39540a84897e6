"""The transmission lines T, O, W, P and Y, from their fields and their models."""

import re

import numpy as np

from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._errors import EkmorError, NotLinear, counted
from ekmor_gpu._readers.hints import FITTED
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import ungrouped, words
from ekmor_gpu._readers.spice.passives import multiplier
from ekmor_gpu._readers.spice.tables import Tables
from ekmor_gpu._types import Array

MAX_CONDUCTORS = 64
# In the order of an RLGC file. The last two are the skin effect and the dielectric loss.
_MATRICES = ("lo", "co", "ro", "go", "rs", "gd")
_OF_FREQUENCY = ("tablemodel", "rlgctablemodel", "fsmodel", "umodel", "smodel")
_LTRA_FLAGS = re.compile(r"(?i)\s+((no)?steplimit|nocontrol|(lin|quad|mixed)interp|trunc(nr|dontcut))\b")
# The share of the largest eigenvalue by which the rounding of a field solver's output may make another negative.
_ROUNDING = 1e-12


def read_line(text: str, parameters: Parameters, tables: Tables) -> tuple[Line, list[str]]:
    """The line, and its nodes: the near ends, their reference, the far ends and theirs."""
    name, *fields = ungrouped(words(text))
    options = dict(word.split("=", 1) for word in fields if "=" in word)
    options, nodes = (
        {key.lower(): value for key, value in options.items()},
        [word for word in fields if "=" not in word],
    )
    if name[0] in "tT":
        line, nodes = _ideal(name, options, parameters), nodes[:4] if "ic" in options else nodes
    elif name[0] in "oO":
        line, nodes = _lossy(name, "".join(nodes[4:5]), parameters), nodes[:4]
    elif name[0] in "pPyY":
        line, nodes = _of_ngspice(name, "".join(nodes[-1:]), len(nodes) // 2 - 1, options, parameters), nodes[:-1]
    else:
        line = _coupled(name, options, parameters, tables)
    if len(nodes) != (wanted := 2 * line.conductors + 2):
        raise EkmorError(f"{name} has {counted(len(nodes), 'node')}, and needs {wanted}: each end has a reference too.")
    copies = multiplier(options, parameters)
    parameters.context.dialect.pass_over("Ignored parameters of elements", *(key for key in options if key != "m"))
    _require_passive(line)
    return Line(name, line.ohms / copies, line.henries / copies, line.siemens * copies, line.farads * copies), nodes


def _single(name: str, *values: float) -> Line:
    return Line(name, *np.reshape(values, (4, 1, 1)))


def _ideal(name: str, options: dict[str, str], parameters: Parameters) -> Line:
    """HSPICE's TD is for each metre of L. Without a delay, the line is NL wavelengths long at F."""
    values = {key: parameters.evaluate(options.pop(key)) for key in options.keys() & {"z0", "zo", "td", "f", "nl", "l"}}
    ohms = values.get("z0", values.get("zo", 0.0))
    if "td" in values:
        seconds = values["td"] * values.get("l", 1.0)
    else:
        seconds = values.get("nl", 0.25) / values["f"] if values.get("f") else 0.0
    if not (ohms > 0 and seconds > 0):
        raise EkmorError(f"{name} is a transmission line, and needs a positive Z0= and TD=, or F= in the place of TD.")
    return _single(name, 0.0, seconds * ohms, 0.0, seconds / ohms)


def _model(name: str, model: str, kind: str, parameters: Parameters) -> tuple[dict[str, str], Parameters]:
    found = parameters.model(model.strip("\"'"))
    if not found or found[0].kind != kind:
        raise EkmorError(
            f"{name} is a transmission line, and {model or 'its model'} is no .model of the kind {kind.upper()}."
        )
    return found[0].values, found[1]


def _lossy(name: str, model: str, parameters: Parameters) -> Line:
    """The other parameters of LTRA only steer a simulator's convolution."""
    values, scope = _model(name, model, "ltra", parameters)
    values = {key: _LTRA_FLAGS.sub("", text) for key, text in values.items()}
    length = _length(name, values.get("len"), "LEN", scope)
    return _single(name, *(length * scope.evaluate(values.get(key, "0"), "storage") for key in "rlgc"))


def _of_ngspice(name: str, model: str, count: int, options: dict[str, str], parameters: Parameters) -> Line:
    """TXL has one conductor. CPL lists the upper triangles of its matrices, row by row."""
    values, scope = _model(name, model, "txl" if name[0] in "yY" else "cpl", parameters)
    count, own = _conductors(name, [str(count)] * 2, scope), options.pop("len", None) or options.pop("length", None)
    length = _length(name, own, "LEN", parameters) if own else _length(name, values.get("length"), "LENGTH", scope)
    matrices = (
        _symmetric(name, key, words(values.get(key, "")), count, scope, np.triu_indices(count)) for key in "rlgc"
    )
    return Line(name, *(length * matrix for matrix in matrices))


def _length(name: str, text: str | None, key: str, scope: Parameters) -> float:
    if text is None or (length := scope.evaluate(text)) <= 0:
        raise EkmorError(f"{name} needs a positive length, as {key}=.")
    return length


def _coupled(name: str, options: dict[str, str], parameters: Parameters, tables: Tables) -> Line:
    if kinds := options.keys() & set(_OF_FREQUENCY):
        raise EkmorError(f"{name} has a frequency-dependent model, by {min(kinds).upper()}. {FITTED}")
    if not options.keys() & {"rlgcmodel", "rlgcfile", "n"}:
        raise NotLinear(f"{name} is a switch, or a W line without N= and RLGCMODEL=.")
    if "rlgcfile" in options:
        scope, (stated, *numbers) = (
            parameters,
            [word for row in tables(options.pop("rlgcfile")) for word in row] or ["0"],
        )
        count = _conductors(name, [stated, options.pop("n", stated)], scope)
        size = count * (count + 1) // 2
        entries = {key: numbers[at * size : (at + 1) * size] for at, key in enumerate(_MATRICES)}
    else:
        values, scope = _model(name, options.pop("rlgcmodel", ""), "w", parameters)
        if values.get("modeltype", "rlgc").lower() != "rlgc":
            raise EkmorError(f"{name} has a frequency-dependent model, of the type {values['modeltype']}. {FITTED}")
        stated = values.get("n", options.get("n", "1"))
        count = _conductors(name, [stated, options.pop("n", stated)], scope)
        entries = {key: ungrouped(words(text)) for key, text in values.items() if key not in ("n", "modeltype")}
    if varying := [key for key in _MATRICES[4:] if any(map(scope.evaluate, entries.get(key, ())))]:
        raise EkmorError(f"{name} has a frequency-dependent model, as {varying[0].title()} is not zero. {FITTED}")
    if grounds := [key for key in entries if re.fullmatch(r"(ro|rs|l)gnd", key) and scope.evaluate(entries[key][0])]:
        raise EkmorError(f"{name} has a lossy reference, by {grounds[0]}. Add that to each entry of Ro or Lo instead.")
    if not entries.get("co"):
        raise EkmorError(f"{name} has no Co in its model. A W line needs its capacitances.")
    scope.context.dialect.pass_over("Ignored parameters of models", *sorted(entries.keys() - set(_MATRICES)))
    length = _length(name, options.pop("l", None), "L", parameters)
    matrices = (
        _symmetric(name, key, entries.get(key, []), count, scope, np.tril_indices(count))
        for key in ("ro", "lo", "go", "co")
    )
    return Line(name, *(length * matrix for matrix in matrices))


def _conductors(name: str, stated: list[str], scope: Parameters) -> int:
    of_model, own = map(scope.evaluate, stated)
    if own != of_model:
        raise EkmorError(f"{name} has N={own:g} conductors, but its model has {of_model:g}.")
    if own not in range(1, MAX_CONDUCTORS + 1):
        raise EkmorError(f"{name} has N={own:g}. A line has from 1 to {MAX_CONDUCTORS} conductors.")
    return int(own)


def _symmetric(
    name: str, key: str, entries: list[str], count: int, scope: Parameters, places: tuple[Array, Array]
) -> Array:
    """From the entries of one triangle."""
    lower = np.zeros((count, count))
    if len(entries) not in (0, len(places[0])):
        raise EkmorError(f"{name} has {counted(len(entries), 'value')} of {key.title()}, and needs {len(places[0])}.")
    lower[places] = [scope.evaluate(text, "storage") for text in entries] or 0.0
    return lower + lower.T - np.diag(lower.diagonal())


def _require_passive(line: Line) -> None:
    for what, matrix in zip("RLGC", (line.ohms, line.henries, line.siemens, line.farads), strict=True):
        if (sizes := np.linalg.eigvalsh(matrix))[0] < -_ROUNDING * abs(sizes).max():
            raise EkmorError(f"{line.name} would make energy: its {what} is not positive definite. Check its values.")
    if not (line.ohms.diagonal() + line.henries.diagonal()).all():
        raise EkmorError(f"{line.name} has a conductor without resistance or inductance. Check its model.")
