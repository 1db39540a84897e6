"""HSPICE decks put a remark after a star, on any line. A star also multiplies."""

import re
from collections.abc import Callable, Iterator

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.syntax import parse

_WORD = re.compile(r"(?<![\w.])[^\W\d][\w.!#$]*(?<![.!])")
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


def splits_at_stars(text: str) -> Iterator[tuple[str, str]]:
    """What stands before and after each star that follows a blank, outside brackets and quotes."""
    depth = 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] in "({") - (piece[0] in ")}")
        if piece[0] == "*" and depth <= 0 and text[: piece.start()].strip() and text[piece.end() :][:1] != "*":
            yield text[: piece.start()].rstrip(), text[piece.end() :].strip()


def is_remark(text: str, is_defined: Callable[[str], bool]) -> bool:
    """Its words decide, and not its punctuation: it has some, and its first is no name of the netlist's.

    Where the text is an expression with a number or a known name in it, that first word is a misspelling instead.
    """
    text = next(splits_at_stars(text), (text,))[0]
    names = [word.lower() for word in _WORD.findall(text)]
    if not names or is_defined(names[0]) or text[0] in "({'":
        return False
    try:
        parse(text)
    except EkmorError:
        return True
    return not any(map(is_defined, names)) and not re.search(r"(?<![\w.])[\d.]|\(", text)
