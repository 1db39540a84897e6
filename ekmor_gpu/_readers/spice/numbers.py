"""SPICE numbers: scale suffixes followed by unit letters."""

import re
from math import isfinite

from ekmor_gpu._errors import EkmorError

_POWERS = {"t": 12, "g": 9, "meg": 6, "x": 6, "k": 3, "m": -3, "u": -6, "\u00b5": -6, "\u03bc": -6}
_POWERS |= {"n": -9, "p": -12, "f": -15, "a": -18, "r": 0, "mil": 0, "": 0}
# The digits after the suffix are LTspice's 4k7.
UNSIGNED = r"(\d+\.?\d*|\.\d+)(?:[ed]([+-]?\d+))?(meg|mil|[tgxkmu\u00b5\u03bcnpfar]?)(\d*)([a-z\u03c9\u2126]*)"
_NUMBER = re.compile(rf"([+-]?){UNSIGNED}")


def number(text: str, atto: bool = False) -> float | None:
    """None if the text is no number. A lone `a` means amperes unless `atto`."""
    match = _NUMBER.fullmatch(text.lower()) if len(text) < 400 else None
    if not match:
        return None
    sign, digits, exponent, suffix, fraction, unit = match.groups()
    if fraction and (exponent or "." in digits or not suffix):
        return None
    if suffix == "a" and not (unit[:1] in ("f", "h") or (atto and not unit)):
        suffix = ""
    if unit in ("e", "d") and not suffix:
        return None
    value = float(f"{sign}{digits}{'.' + fraction if fraction else ''}e{int(exponent or 0) + _POWERS[suffix]}")
    if not isfinite(value):
        raise EkmorError(f"{text} is too large. Check its exponent.")
    return value * 25.4e-6 if suffix == "mil" else value


def ambiguity(text: str) -> tuple[str, float] | None:
    """For a number that not all simulators read alike: "a", "x" or "fraction", and its value without that part."""
    match = _NUMBER.fullmatch(text.lower())
    if not match:
        return None
    if match[5]:
        return "fraction", number(text[: match.start(5)]) or 0.0
    is_ambiguous = match[4] == "x" or (match[4] == "a" and not match[6])
    return (match[4], number(text[: match.start(4)]) or 0.0) if is_ambiguous else None
