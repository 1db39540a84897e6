"""From a netlist's text to statements: comments out, continuations joined, words split."""

import re
from dataclasses import dataclass

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT
from ekmor_gpu._circuit.names import Names
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import native
from ekmor_gpu._readers.spice.remarks import without_remark
from ekmor_gpu._types import Array

_COMMENT_LINE = ("*", "$", ";", "#", "//")
# PSpice's $N_0001 is a node, and a path in quotes may hold anything.
_INLINE_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|;|(?<!\S)//|(?<=[\d.])//|(?<!\S)\$(?![NGD]_)""")
_BLOCK_COMMENT = re.compile(rb"(?m)^[ \t]*[*$;#].*|[;$] .*|((?<![^\s])/\*(?s:.*?)(?:\*/|\Z))")
_GROUPING = re.compile(r"""[(){}'",=]""")
_PIECE = re.compile(r"""\s+|[(){},]|"[^"]*"|'[^']*'|[^\s(){},'"]+|.""")


@dataclass(slots=True)
class Statement:
    text: str
    file: int
    line: int
    last_line: int = 0  # of its continuations
    may_be_title: bool = False


def split_file(
    text: bytes, file: int, nodes: Names, labels: Names, labelled: str, names_all: bool
) -> tuple[Array, list[Statement]]:
    """The plain elements that the native scanner read, and all other statements. See Deck for the last arguments."""
    # One byte is found many times faster than two.
    if b"/" in text and b"/*" in text:
        text = _BLOCK_COMMENT.sub(lambda match: b" " + b"\n" * match[1].count(b"\n") if match[1] else match[0], text)
    if native:
        raw, lines = native.scan(text, file, nodes, labels, labelled, names_all)
        plain = raw.view(ELEMENT) if len(raw) else np.zeros(0, ELEMENT)
    else:
        stripped = enumerate((line.strip(" \t") for line in text.decode().split("\n")), 1)
        lines = [(number, line) for number, line in stripped if line and not line.startswith(_COMMENT_LINE)]
        plain = np.zeros(0, ELEMENT)
    groups: list[tuple[list[int], list[str]]] = []
    continued = False
    for number, line in lines:
        line = without_comment(line)
        joins, continued = continued or line.startswith("+"), line.endswith((" \\", "\\\\"))
        line = line.rstrip("\\") if continued else line
        if "*" in line:
            line = without_remark(line, groups[-1][1] if joins and groups else [])
        if joins and groups:
            groups[-1][0].append(number)
            groups[-1][1].append(line.removeprefix("+"))
        elif line:
            groups.append(([number], [line]))
    return plain, [Statement(" ".join(parts), file, numbers[0], numbers[-1]) for numbers, parts in groups]


def without_comment(line: str) -> str:
    if ";" in line or "$" in line or "//" in line:
        for match in _INLINE_COMMENT.finditer(line):
            before = line[: match.start()]
            names_node = match[0] == "$" and line[0].isalpha() and len(before.split()) < 3
            if not match[1] and not (names_node and line[match.end() : match.end() + 1].strip()):
                return before.strip()
    return line.strip()


def words(text: str) -> list[str]:
    """Split at blanks and commas outside brackets and quotes. `name = value` becomes one word."""
    if not _GROUPING.search(text):
        return text.split()
    found, current, depth = [], [], 0
    pieces = _PIECE.findall("=".join(part.strip() for part in text.split("=")))
    for piece in pieces:
        depth = max(depth + (piece in "({") - (piece in ")}"), 0)
        if depth or not (piece == "," or piece.isspace()):
            current.append(piece)
        elif current:
            found.append("".join(current))
            current = []
    return [*found, "".join(current)] if current else found


_ASSIGNMENT = re.compile(r"([^\W\d][\w.]*(?:\([\w, ]*\))?)=(?!=)(.*)", re.DOTALL)


def assignments(fields: list[str]) -> tuple[list[str], dict[str, str]]:
    """The leading words, and the name=value pairs. Words after a pair belong to its expression."""
    leading: list[str] = []
    values: dict[str, list[str]] = {}
    current = leading
    for word in fields:
        word = word[7:] if word.lower().startswith("params:") else word
        if "=" in word and (match := _ASSIGNMENT.fullmatch(word)):
            current = values[match[1].lower()] = [match[2]]
        elif word and word.lower() != "param:":
            current.append(word)
    return leading, {name: " ".join(parts) for name, parts in values.items()}


def ungrouped(fields: list[str]) -> list[str]:
    """Node lists may stand in parentheses."""
    return [part for word in fields for part in (words(word[1:-1]) if word[0] + word[-1] == "()" else [word])]


def node_values(command: str) -> list[tuple[str, str, str]]:
    """The two nodes and the value of each v(a)=1, v(a,b)=1 or `a 1` of .ic."""
    found, fields = [], words(re.sub(r"(?i)\b([vi])\s+\(", r"\1(", command))[1:]
    while fields:
        target, has_value, value = fields.pop(0).partition("=")
        if not has_value and not fields:
            raise EkmorError(f"{target[:60]} has no value. Write v(node)=volts.")
        nodes = [*words(target[2:-1] if target[:2].lower() == "v(" else target), "0", "0"]
        found.append((nodes[0], nodes[1], value if has_value else fields.pop(0)))
    return found
