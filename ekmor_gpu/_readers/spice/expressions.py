"""Parameters and their expressions, evaluated by operator precedence."""

import math
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._readers.spice.numbers import UNSIGNED, number

MAX_CALLS = 100_000

Tree = tuple[Any, ...]
_TOKEN = re.compile(rf"{UNSIGNED}|[^\W\d][\w.!#$]*(?<!!)|\*\*|[<>=!]=|&&|\|\||\S")
_BINARY: dict[str, tuple[int, Callable[[float, float], Any]]] = {
    "||": (2, lambda a, b: bool(a or b)),
    "&&": (3, lambda a, b: bool(a and b)),
    "==": (4, operator.eq),
    "!=": (4, operator.ne),
    "<": (5, operator.lt),
    ">": (5, operator.gt),
    "<=": (5, operator.le),
    ">=": (5, operator.ge),
    "+": (6, operator.add),
    "-": (6, operator.sub),
    "*": (7, operator.mul),
    "/": (7, operator.truediv),
    "%": (7, math.fmod),
    "**": (9, math.pow),
    "^": (9, math.pow),
}
_UNARY = 8
_CLOSING = {"(": ")", "{": "}", "'": "'", '"': '"'}
_SHARED = "sqrt exp log log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh floor ceil pow hypot"
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(math, name) for name in _SHARED.split()} | {
    "abs": abs,
    "ln": math.log,
    "arctan": math.atan,
    "min": min,
    "max": max,
    "int": math.trunc,
    "nint": round,
    "round": lambda x: math.floor(x + 0.5),
    "sqr": lambda x: x * x,
    "sgn": lambda x: (x > 0) - (x < 0),
    "pwr": lambda x, y: math.copysign(abs(x) ** y, x),
    "limit": lambda x, low, high=None: x if high is None else min(max(x, low), high),
}
# Outside a Monte Carlo run, a distribution has its nominal value.
_FUNCTIONS |= dict.fromkeys(("gauss", "agauss", "unif", "aunif", "mc"), lambda nominal, *spread: nominal)
_CONSTANTS = {"pi": math.pi}


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, [match[0] for match in _TOKEN.finditer(text.lower())][::-1]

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
        while self._peek() in _BINARY and _BINARY[self._peek()][0] > floor:
            precedence, apply = _BINARY[self._take()]
            rest.append((apply, self._expression(precedence)))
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
            apply = {"+": operator.add, "-": operator.sub, "!": operator.eq}[token]
            return ("chain", ("number", 0.0), [(apply, self._expression(_UNARY))])
        if (value := number(token, atto=True)) is not None:
            return ("number", value)
        if not re.match(r"[^\W\d]", token):
            self._expect("a value")
        if self._peek() != "(":
            return ("name", token)
        arguments: list[Tree] = []
        self._take()
        while self._peek() != ")":
            if arguments:
                self._expect(",")
            arguments.append(self._expression(0))
        self._take()
        return ("call", token, arguments)


@lru_cache(4096)
def _parse(text: str) -> Tree:
    return _Parser(text).whole()


class Parameters:
    """Definitions are evaluated when first used, so their order in the file does not matter."""

    def __init__(
        self,
        definitions: dict[str, str | float],
        functions: dict[str, tuple[list[str], str]],
        outer: "Parameters | None" = None,
    ) -> None:
        self._definitions, self._functions, self._outer = definitions, functions, outer
        self._open: set[str] = set()
        self._calls = 0
        if len(definitions) > 100:
            # In file order, a long chain of definitions needs no deep recursion.
            for name in definitions:
                with suppress(EkmorError):
                    self.evaluate(name)

    def evaluate(self, text: str, atto: bool = False) -> float:
        if (value := number(text, atto)) is not None:
            return value
        self._calls = 0
        try:
            value = self._value(_parse(text), {})
        except RecursionError:
            raise EkmorError(f"{text[:80]} is nested too deeply, or calls itself. Simplify it.") from None
        except (ArithmeticError, ValueError, TypeError) as error:
            raise EkmorError(f"{text[:80]} has no value: {error}. Check the expression.") from None
        if not math.isfinite(value):
            raise EkmorError(f"{text[:80]} is NaN or infinite. Values must be finite.")
        return value

    def _scopes(self) -> list["Parameters"]:
        return [self, *(self._outer._scopes() if self._outer else ())]

    def _value(self, tree: Tree, bound: dict[str, float]) -> float:
        if tree[0] == "number":
            return tree[1]
        if tree[0] == "name":
            return bound[tree[1]] if tree[1] in bound else self._lookup(tree[1])
        if tree[0] == "call":
            return self._call(tree[1], tree[2], bound)
        value = self._value(tree[1], bound)
        for apply, operand in tree[2]:
            value = float(apply(value, self._value(operand, bound)))
        return value

    def _lookup(self, name: str) -> float:
        scopes = self._scopes()
        # In `r={2*r}`, the second r is the outer one.
        owner = next((scope for scope in scopes if name in scope._definitions and name not in scope._open), None)
        if owner is None:
            if name in _CONSTANTS:
                return _CONSTANTS[name]
            if any(name in scope._open for scope in scopes):
                raise EkmorError(f"the parameter {name} is defined in terms of itself. Break the cycle.")
            if name in ("nan", "inf", "infinity"):
                raise EkmorError("a value is NaN or infinite. Values must be finite.")
            hint = suggest(name, [known for scope in scopes for known in scope._definitions][:500])
            raise EkmorError(f"{name} is neither a number nor a parameter.{hint or ' Define it with .param.'}")
        value = owner._definitions[name]
        if isinstance(value, str):
            owner._open.add(name)
            try:
                plain = number(value, atto=not name.startswith("i"))
                value = owner._definitions[name] = owner._value(_parse(value), {}) if plain is None else plain
            finally:
                owner._open.discard(name)
        return value

    def _call(self, name: str, arguments: list[Tree], bound: dict[str, float]) -> float:
        if name in ("if", "ternary_fcn") and len(arguments) == 3:
            return self._value(arguments[1 if self._value(arguments[0], bound) else 2], bound)
        defined = next((scope._functions[name] for scope in self._scopes() if name in scope._functions), None)
        if defined is None and name not in _FUNCTIONS:
            if name in ("v", "i"):
                raise EkmorError("a value depends on a voltage or a current. Only linear elements can be reduced.")
            raise EkmorError(f"the function {name} is unknown. Define it with .func.")
        values = [self._value(argument, bound) for argument in arguments]
        if defined is None:
            return float(_FUNCTIONS[name](*values))
        self._calls += 1
        if self._calls > MAX_CALLS:
            raise EkmorError(f"an expression makes more than {MAX_CALLS:,} function calls. Simplify it.")
        if len(values) != len(defined[0]):
            raise EkmorError(f"the function {name} takes {len(defined[0])} arguments, not {len(values)}.")
        return self._value(_parse(defined[1]), dict(zip(defined[0], values, strict=True)))
