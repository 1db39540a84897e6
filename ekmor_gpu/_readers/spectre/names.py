"""Spectre's names and numbers, in which case counts, as SPICE's, in which it does not."""

import re
from collections.abc import Iterable
from math import e, pi

from ekmor_gpu._circuit.names import GROUND_NAMES
from ekmor_gpu._readers.design import unescaped

_SCALES = {"P": 15, "T": 12, "G": 9, "M": 6, "K": 3, "k": 3, "_": 0, "%": -2, "c": -2}
_SCALES |= {"m": -3, "u": -6, "n": -9, "p": -12, "f": -15, "a": -18, "": 0}
_TERM = re.compile(r"(\d+\.?\d*|\.\d+)(?:[eE]([+-]?\d+)|([PTGMKk_%cmunpfa]?))[A-Za-z]*|([A-Za-z_]\w*)(\s*\()?")
_PLAIN = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?")
_CONSTANTS = {"M_PI": pi, "M_TWO_PI": 2 * pi, "M_E": e}
_MEANS_MORE_IN_SPICE = re.compile(r"""[\s(){},=;$'"*\\]|/(?=/)""")


class Spellings:
    """Names of one kind. A name keeps its spelling unless an earlier one differs from it only in case."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self.in_spice: dict[str, str] = {}
        self._in_spectre = {name.lower(): name for name in reserved}
        self.ignores_case, self._first_spellings = False, dict[str, str]()

    def __call__(self, written: str) -> str:
        bare = unescaped(written)
        first = self._first_spellings.setdefault(bare.lower(), bare)
        bare = first if self.ignores_case and bare not in self.in_spice else bare
        if bare not in self.in_spice:
            name = _MEANS_MORE_IN_SPICE.sub("_", bare)
            while name.lower() in self._in_spectre:
                name += "_"
            self.in_spice[bare], self._in_spectre[name.lower()] = name, written
        return self.in_spice[bare]

    def in_spectre(self, name: str) -> str:
        return self._in_spectre.get(name.lower()) or escaped(name)


def node_spellings() -> Spellings:
    """In Spectre only node 0 is ground, until `global` names another."""
    return Spellings(name for name in (*GROUND_NAMES, "ground") if name != "0")


def escaped(name: str) -> str:
    return re.sub(r"[^\w!]", r"\\\g<0>", name)


def value_in_spice(text: str, parameters: Spellings) -> str:
    """A plain number, or an expression in braces."""

    def term(match: re.Match[str]) -> str:
        digits, exponent, scale, name, call = match.groups()
        if digits:
            return repr(float(f"{digits}e{exponent or _SCALES[scale]}"))
        return match[0] if call else repr(_CONSTANTS[name]) if name in _CONSTANTS else parameters(name)

    value = _TERM.sub(term, text.strip())
    return value if _PLAIN.fullmatch(value) else f"{{{value}}}"
