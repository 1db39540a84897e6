"""What follows the nodes of an independent source."""

import re
from itertools import pairwise
from typing import NamedTuple

from ekmor_gpu._circuit.waveforms import MOST_VALUES, Shape, Waveform, initial_value, make_waveform
from ekmor_gpu._errors import EkmorError, NotLinear
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.expressions import Parameters, Use
from ekmor_gpu._readers.spice.lines import words
from ekmor_gpu._readers.spice.passives import multiplier
from ekmor_gpu._readers.spice.tables import MissingTable, Tables

_SHAPES = {"pu": "pulse", "sine": "sin"} | {name: name for name in MOST_VALUES}
# They play no part in a reduction, so they are refused only by a transient simulation.
_OTHER_SHAPES = {"pat", "trnoise", "trrandom", "lfsr", "file", "pwlfile", "repeat"}
# With the most values that each takes.
_WITHOUT_EFFECT = {"ac": 2, "distof1": 2, "distof2": 2, "acphase": 1, "acmag": 1, "tran": 0}
_OPTIONS = {"m", "rser", "cpar", "td", "r", "portnum", "z0"}
_KEYWORDS = {"dc", *_SHAPES, *_OTHER_SHAPES, *_OPTIONS, *_WITHOUT_EFFECT}
_EXPRESSION = re.compile(r"""[{'"]""")


class Source(NamedTuple):
    dc: float
    waveform: Waveform | None
    series: float  # ohms
    parallel: float  # farads
    copies: float = 1.0  # of a current, which `dc` and `waveform` hold already


def read_source(text: str, parameters: Parameters, is_current: bool, tables: Tables) -> Source:
    groups, dialect = _groups(text, parameters), parameters.context.dialect
    _read_points(groups, parameters, tables)
    use: Use = "current" if is_current else "other"
    options = {key: values[0] if values else "0" for key, values in groups.items() if key in _OPTIONS}
    level, waveform = groups.get("dc") or groups[""], None
    if other := _OTHER_SHAPES.intersection(groups):
        waveform = Waveform(0.0, 1.0, Shape(min(other), ()))
        if not level:
            dialect.pass_over("Waveforms whose DC value was taken as zero", min(other).upper())
    elif shapes := [key for key in groups if key in _SHAPES]:
        waveform = _waveform(_SHAPES[shapes[0]], groups[shapes[0]], options, parameters, use)
        dialect.pass_over("Ignored fields of sources", *shapes[1:])
    dc = parameters.evaluate(" ".join(level), use) if level else initial_value(waveform) if waveform else 0.0
    if not options:
        return Source(dc, waveform, 0.0, 0.0)
    copies = multiplier(options, parameters)
    used = {"m"} | ({"td", "r"} if "pwl" in groups else set()) | (set() if is_current else {"rser", "cpar"})
    dialect.pass_over("Ignored fields of sources", *sorted(options.keys() - used))
    if is_current:
        return Source(dc * copies, waveform and waveform.times(copies), 0.0, 0.0, copies)
    series, parallel = parameters.evaluate(options.get("rser", "0")), parameters.evaluate(options.get("cpar", "0"))
    return Source(dc, waveform, series / copies, parallel * copies)


def _groups(text: str, parameters: Parameters) -> dict[str, list[str]]:
    """The words after each keyword. Those before the first are under ""."""
    groups: dict[str, list[str]] = {}
    current = groups[""] = []
    ignored = []
    for word in _tokens(text):
        key, is_named, value = word.partition("=")
        if key.lower() in _KEYWORDS and (is_named or key.lower() not in ("m", "td", "r") or _is_repeat(key, groups)):
            current = groups[key.lower()] = [value] if value else []
        elif word[0] == "*":
            break
        elif is_named and key.isidentifier() and value[:1] != "=":
            ignored.append(key)
        elif key.lower() == "load" and any(groups.values()) and not parameters.knows(key):
            raise NotLinear("a source with the flag `load` depends on its voltage.")
        else:
            current.append(word)
    for key in groups.keys() & {*_WITHOUT_EFFECT, *_OPTIONS}:
        ignored += groups[key][_WITHOUT_EFFECT.get(key, 1) :]
        ignored += [word for word in groups[key] if word.isidentifier() and not parameters.knows(word)]
    if groups.get("dc"):
        ignored += groups[""]
    parameters.context.dialect.pass_over("Ignored fields of sources", *ignored)
    return groups


def _read_points(groups: dict[str, list[str]], parameters: Parameters, tables: Tables) -> None:
    """Puts the points of a PWL source's file in the place of its name. A reduction can do without the file."""
    for key in [key for key in ("file", "pwlfile") if len(groups.get(key, ())) == 1 and not groups.get("pwl")]:
        try:
            rows = tables(groups[key][0])
        except MissingTable:
            parameters.context.dialect.pass_over("Files of waveforms that were not found", groups[key][0])
            continue
        if not rows or any(len(row) % 2 for row in rows):
            raise EkmorError(f"each row of {groups[key][0]} needs a time and a value.")
        groups["pwl"] = [word for row in rows for word in row]
        del groups[key]


def _waveform(kind: str, fields: list[str], options: dict[str, str], parameters: Parameters, use: Use) -> Waveform:
    dialect, values = parameters.context.dialect, [parameters.evaluate(word, use) for word in fields]
    if kind == "pwl":
        is_relative = [word[0] == "+" and at > 0 for at, word in enumerate(fields[::2])]
        goes_back = any(later < earlier for earlier, later in pairwise(values[::2]))
        if any(is_relative) and (goes_back or dialect.meets(differences.PLUS_TIME)):
            for at in range(2, len(values), 2):
                values[at] += values[at - 2] * is_relative[at // 2]
        repeat = parameters.evaluate(options["r"]) if "r" in options else None
        return make_waveform(kind, values, parameters.evaluate(options.get("td", "0")), repeat)
    dialect.pass_over("Ignored fields of sources", *fields[MOST_VALUES[kind] :])
    zeros = [at for at in {"pulse": (5,), "exp": (2, 4)}.get(kind, ()) if values[at : at + 1] == [0]]
    keeps_zeros = not (zeros and dialect.meets(differences.ZERO_TIME))
    return make_waveform(kind, values[: MOST_VALUES[kind]], keeps_zeros=keeps_zeros)


def _is_repeat(key: str, groups: dict[str, list[str]]) -> bool:
    """HSPICE ends a PWL with a lone R, but elsewhere r is a parameter."""
    return key.lower() == "r" and bool(groups.get("pwl")) and len(groups["pwl"]) % 2 == 0


def _tokens(text: str) -> list[str]:
    if not _EXPRESSION.search(text) and "=" not in text:
        return text.replace("(", " ").replace(")", " ").replace(",", " ").split()
    tokens = []
    for word in words(text):
        head, opened, inner = word.partition("(")
        if opened and (not head or head.lower() in _KEYWORDS):
            tokens += [head, *_tokens(inner.removesuffix(")"))]
        else:
            tokens.append(word)
    return [token for token in tokens if token]
