"""New lines for a netlist, and changes to its devices' lines, in SPICE's syntax or in Spectre's."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ekmor_gpu._readers.spectre.translation import WORD
from ekmor_gpu._types import Array

SPICE_WORD = re.compile(r"(?m)^[ \t]*\*.*|(?<!\S)(?:\$\s|;|//).*|(^[ \t]*\+)|(\S+)")
SPECTRE_WORD = re.compile(rf"(?m)^[ \t]*\*.*|(?<!\S)//.*|(^[ \t]*\+)|({WORD})")
_MASTERS = {"R": "resistor r", "C": "capacitor c"}


@dataclass(frozen=True)
class Syntax:
    is_spectre: bool
    spelled: Callable[[str], str]  # a node's name

    def element_lines(self, prefix: str, chosen: Array, elements: Array, names: dict[int, str]) -> Iterator[str]:
        for number, (a, b, value) in zip(chosen.tolist(), elements[chosen].tolist(), strict=True):
            nodes = f"{self.spelled(names[a])} {self.spelled(names[b])}"
            middle = f"({nodes}) {_MASTERS[prefix[0]]}=" if self.is_spectre else f"{nodes} "
            yield f"{prefix}{number + 1} {middle}{value:.10g}"

    def renamed(self, text: str, nodes: list[str | None]) -> str:
        """A device's lines, with the words after its name replaced where a new one is given."""
        new = [None, *(node and self.spelled(node) for node in nodes)][::-1]
        word = SPECTRE_WORD if self.is_spectre else SPICE_WORD
        return word.sub(lambda match: (new.pop() if match[2] and new else None) or match[0], text)


def with_values(text: str, values: dict[str, float]) -> str:
    """A device's lines with these parameters set. One that it lacks goes before its first."""
    code = r"(?im)^[ \t]*\*.*|(?<!\S)(?:\$\s|;|//).*|(?<![^\s+])"
    left = dict(values)

    def replaced(match: re.Match[str]) -> str:
        key = (match[1] or "").lower()
        return f"{match[1]}={left.pop(key):.10g}" if key in left else match[0]

    text = re.sub(code + r"(\w+)\s*=\s*\S+", replaced, text)
    first = next(match.start() for match in re.finditer(code + r"(\w+)\s*=", text) if match[1])
    return text[:first] + "".join(f"{key}={value:.10g} " for key, value in left.items()) + text[first:]
