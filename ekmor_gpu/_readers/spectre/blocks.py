"""Spectre's blocks in braces, a statement at a time."""

import re
from collections.abc import Callable

from ekmor_gpu._errors import EkmorError

_BRACE = re.compile(r"(?<!\\)[{}]")
_BRANCH = re.compile(r"(\}\s*else\s*)?(?:if\s*\((.*)\))?\s*\{")
# These change nothing in the nominal circuit, and the two others only run the analyses within them many times.
_SKIPPED = re.compile(r"(?:\S+\s+)?(statistics|altergroup|paramset)\b")
_REPEATING = re.compile(r"\S+\s+(sweep|montecarlo)\b[^{}]*\{")


class Blocks:
    """An `if` becomes SPICE's. Any other becomes a command of its name, which the reader passes over with a note."""

    def __init__(self, value: Callable[[str], str]) -> None:
        self._value, self._closings, self._skipped_depth = value, list[str](), 0

    @property
    def is_open(self) -> bool:
        return bool(self._closings or self._skipped_depth)

    def translated(self, statement: str) -> str | None:
        """None for a statement that is read as it would be outside any block."""
        braces = _BRACE.findall(statement)
        skipped = _SKIPPED.match(statement) if braces else None
        if self._skipped_depth or skipped:
            is_first, self._skipped_depth = (
                not self._skipped_depth,
                self._skipped_depth + 2 * braces.count("{") - len(braces),
            )
            return f".{skipped[1]}" if skipped and is_first else ""
        if not braces:
            return None
        if repeating := _REPEATING.fullmatch(statement):
            self._closings.append("")
            return f".{repeating[1]}"
        if statement == "}" and self._closings:
            return self._closings.pop()
        branch = _BRANCH.fullmatch(statement)
        if branch and branch[1] and self._closings[-1:] == [".endif"]:
            return f".elseif ({self._value(branch[2])})" if branch[2] else ".else"
        if branch and branch[2] and not branch[1]:
            self._closings.append(".endif")
            return f".if ({self._value(branch[2])})"
        what = "a function" if statement.startswith("real") else f"the block at '{statement[:40]}'"
        raise EkmorError(f"{what} is not read. An if is, where its braces end their lines, as in `}} else {{`.")
