"""HSPICE decks put a remark after a star, on any line. A star also multiplies."""

import re

_PIECE = re.compile(r"""'[^']*'?|"[^"]*"?|[({]|[)}]|(?<=\s)\*""")
# Two words in a row, an apostrophe, or a mark that no factor starts with.
_PROSE = re.compile(
    r"\s*(?:\*\*|\*\s*[^\W\d]\w*\s+\w|[\w.]+[\s,:]+[^\W\d]\w*+(?![\w.]*\s*[=(])|[^\w\s(){}'\"+*.-]|-[-\s]|\w+'\w)"
)
# Before their first parameter, these statements hold only names.
_OF_NAMES = re.compile(r"[xtow]|\.(subckt|macro|ends|eom|inc|lib|global)", re.I)
# These have readers that try the product first.
_OF_VALUES = "rclviefghb"
# A statement may have thousands of lines, and no bracket stays open for more than a few.
_LINES_BACK = 20


def without_remark(line: str, earlier: list[str]) -> str:
    """One line of a statement, of which `earlier` came before. A star in brackets or quotes always multiplies."""
    statement = " ".join([*earlier[:1], *earlier[max(len(earlier) - _LINES_BACK, 1) :], line])
    if statement[0].lower() in _OF_VALUES:
        return line
    depth, start = 0, len(statement) - len(line)
    for piece in _PIECE.finditer(statement):
        depth += (piece[0] in "({") - (piece[0] in ")}")
        if piece[0] == "*" and depth <= 0 and piece.start() >= start:
            has_no_value = "=" not in statement[: piece.start()] and _OF_NAMES.match(statement)
            if has_no_value or _PROSE.match(statement, piece.end()):
                return statement[start : piece.start()].rstrip()
    return line


def last_factor(text: str) -> tuple[str, str] | None:
    """The text without a last word that stands after a star of its own, and that word."""
    match = re.fullmatch(r"(.*\S)\s+\*\s*([^\W\d]\w*)", text)
    return (match[1], match[2].lower()) if match else None
