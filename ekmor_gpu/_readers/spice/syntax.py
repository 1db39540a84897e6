"""Expressions as trees, by operator precedence."""

import re
from functools import lru_cache
from typing import Any

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.numbers import UNSIGNED, number

# ("number", text), ("name", name), ("signal", signal), ("call", name, trees) or ("chain", tree, [(operator, tree)]).
Tree = tuple[Any, ...]
_SIGNAL = r"[vi]\s*\([^()]*\)"
_TOKEN = re.compile(rf"{_SIGNAL}|{UNSIGNED}|[^\W\d][\w.!#$]*(?<!!)|\*\*|[<>=!]=|&&|\|\||\S", re.I)
_LEVELS = ("||", "&&", "== !=", "< > <= >=", "+ -", "* / %", "", "** ^")
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS, 2) for operator in operators.split()}
_UNARY = 8
_CLOSING = {"(": ")", "{": "}", "'": "'", '"': '"'}


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, [match[0] for match in _TOKEN.finditer(text)][::-1]

    def whole(self) -> Tree:
        tree = self._expression(0)
        self._expect("")
        return tree

    def _peek(self) -> str:
        return self._tokens[-1] if self._tokens else ""

    def _take(self) -> str:
        return self._tokens.pop() if self._tokens else ""

    def _expect(self, token: str) -> None:
        if self._take() != token:
            raise EkmorError(f"{self._text[:80]} is neither a number nor an expression. Check its spelling.")

    def _expression(self, floor: int) -> Tree:
        first, rest = self._operand(), []
        while self._peek() in _PRECEDENCE and _PRECEDENCE[self._peek()] > floor:
            operator = self._take()
            rest.append((operator, self._expression(_PRECEDENCE[operator])))
        tree = ("chain", first, rest) if rest else first
        if self._peek() == "?" and not floor:
            self._take()
            chosen = self._expression(0)
            self._expect(":")
            return ("call", "if", [tree, chosen, self._expression(0)])
        return tree

    def _operand(self) -> Tree:
        token = self._take()
        if token in _CLOSING:
            tree = self._expression(0)
            self._expect(_CLOSING[token])
            return tree
        if token in ("+", "-", "!"):
            return ("chain", ("number", "0"), [("==" if token == "!" else token, self._expression(_UNARY))])
        if number(token) is not None:
            return ("number", token)
        if re.fullmatch(_SIGNAL, token, re.I):
            return ("signal", (token[0].lower(), *token[token.index("(") + 1 : -1].replace(",", " ").split()))
        if not re.match(r"[^\W\d]", token):
            self._expect("a value")
        if self._peek() != "(":
            return ("name", token.lower())
        arguments: list[Tree] = []
        self._take()
        while self._peek() != ")":
            if arguments:
                self._expect(",")
            arguments.append(self._expression(0))
        self._take()
        return ("call", token.lower(), arguments)


@lru_cache(4096)
def parse(text: str) -> Tree:
    return _Parser(text).whole()
