"""What follows the nodes of an independent source."""

import re
from typing import NamedTuple

from ekmor_gpu._circuit.waveforms import Shape, Waveform, initial_value, make_waveform
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import words

_SHAPES = {"pulse": "pulse", "pu": "pulse", "pwl": "pwl", "sin": "sin", "sine": "sin", "exp": "exp"}
# They play no part in a reduction, so they are refused only by a transient simulation.
_OTHER_SHAPES = {"sffm", "am", "pat", "trnoise", "trrandom", "lfsr", "file", "pwlfile", "repeat"}
_OPTIONS = {"m", "rser", "cpar", "td", "r", "distof1", "distof2", "portnum", "z0", "acphase", "acmag"}
_KEYWORDS = {"dc", "ac", *_SHAPES, *_OTHER_SHAPES, *_OPTIONS}
_EXPRESSION = re.compile(r"""[{'"]""")


class Source(NamedTuple):
    dc: float
    waveform: Waveform | None
    options: dict[str, str]


def read_source(text: str, parameters: Parameters) -> Source:
    groups: dict[str, list[str]] = {}
    current = groups[""] = []
    for word in _tokens(text):
        key, is_named, value = word.partition("=")
        if key.lower() in _KEYWORDS and (is_named or key.lower() not in ("m", "td", "r") or _is_repeat(key, groups)):
            current = groups[key.lower()] = [value] if value else []
        elif word[0] == "*":
            break
        else:
            current.append(word)
    options = {key: values[0] if values else "0" for key, values in groups.items() if key in _OPTIONS}
    waveform = None
    if other := _OTHER_SHAPES.intersection(groups):
        waveform = Waveform(0.0, 1.0, Shape(min(other), ()))
    elif key := next((key for key in groups if key in _SHAPES), ""):
        delay = parameters.evaluate(options.get("td", "0"))
        repeat = parameters.evaluate(options["r"]) if "r" in options else None
        waveform = make_waveform(_SHAPES[key], _values(groups[key], parameters), delay, repeat)
    level = groups.get("dc") or groups[""]
    if level:
        return Source(parameters.evaluate(" ".join(level)), waveform, options)
    return Source(initial_value(waveform) if waveform else 0.0, waveform, options)


def _is_repeat(key: str, groups: dict[str, list[str]]) -> bool:
    """HSPICE ends a PWL with a lone R, but elsewhere r is a parameter."""
    return key.lower() == "r" and bool(groups.get("pwl")) and len(groups["pwl"]) % 2 == 0


def _values(fields: list[str], parameters: Parameters) -> list[float]:
    return [parameters.evaluate(word) for word in fields]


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
