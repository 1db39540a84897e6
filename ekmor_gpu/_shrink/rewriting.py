"""New lines for a netlist, and changes to its devices' lines, in SPICE's syntax or in Spectre's."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ekmor_gpu._readers.spectre.translation import KEY, WORD
from ekmor_gpu._readers.spice.lines import assignments, words
from ekmor_gpu._types import Array

SPICE_WORD = re.compile(r"(?m)^[ \t]*\*.*|(?<!\S)(?:\$\s|;|//).*|(^[ \t]*\+)|(\S+)")
SPECTRE_WORD = re.compile(rf"(?m)^[ \t]*\*.*|(?<!\S)//.*|(^[ \t]*\+)|({WORD})")
_MASTERS = {"R": "resistor r", "C": "capacitor c", "L": "inductor l"}


@dataclass(frozen=True)
class Syntax:
    is_spectre: bool
    spelled: Callable[[str], str]  # a node's name

    def element_lines(self, prefix: str, chosen: Array, elements: Array, names: dict[int, str]) -> Iterator[str]:
        for number, (a, b, value) in zip(chosen.tolist(), elements[chosen].tolist(), strict=True):
            yield self.element_line(prefix[0], f"{prefix}{number + 1}", names[a], names[b], value)

    def element_line(self, letter: str, name: str, one: str, other: str, value: float) -> str:
        nodes = f"{self.spelled(one)} {self.spelled(other)}"
        middle = f"({nodes}) {_MASTERS[letter]}=" if self.is_spectre else f"{nodes} "
        return f"{name} {middle}{value:.10g}"

    def parameters_line(self, written: str, in_spice: str, numbers: dict[str, float]) -> str:
        """The lines that define some parameters as one line, with these numbers in the place of their own values."""
        if self.is_spectre:
            head, *pairs = KEY.split(re.sub(r"//.*|\\\s*\n|\n\s*\+", " ", written))
        else:
            head, *fields = words(in_spice)
            pairs, given = assignments(fields)
            pairs += [word for pair in given.items() for word in pair]
        each = zip(pairs[::2], pairs[1::2], strict=True)
        return " ".join([head.strip(), *(f"{name}={numbers.get(name.lower(), text.strip())}" for name, text in each)])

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
