"""Parameters, and the values of expressions among them."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._errors import EkmorError, NotLinear, counted, suggest
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.dialect import Dialect, Difference
from ekmor_gpu._readers.spice.numbers import ambiguity, number
from ekmor_gpu._readers.spice.remarks import is_remark, splits_at_stars
from ekmor_gpu._readers.spice.syntax import Tree, parse

MAX_CALLS = 100_000
REMARKS = "Words after a star that name no parameter, so that they were read as a remark"
_VARIABLES = ("time", "hertz", "freq")

# What a value is for. It decides whether 2a is two atto, or two amperes.
Use = Literal["storage", "current", "other"]
_USES: tuple[Use, ...] = ("storage", "current", "other")
# Text that is yet to be evaluated, or a value for each of _USES.
Given = str | tuple[float, ...]

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"||": lambda a, b: bool(a or b), "&&": lambda a, b: bool(a and b), "==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge, "%": math.fmod},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
}
_OF_ONE = "sqrt exp log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
# With the fewest and the most arguments.
_DISTRIBUTIONS = ("gauss", "agauss", "unif", "aunif", "mc")
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(math, name), 1, 1) for name in _OF_ONE.split()},
    **{"abs": (abs, 1, 1), "ln": (math.log, 1, 1), "log": (math.log, 1, 1), "arctan": (math.atan, 1, 1)},
    **{"int": (math.trunc, 1, 1), "nint": (round, 1, 1), "round": (lambda x: math.floor(x + 0.5), 1, 1)},
    **{"sqr": (lambda x: x * x, 1, 1), "sgn": (lambda x: (x > 0) - (x < 0), 1, 1)},
    **{"atan2": (math.atan2, 2, 2), "hypot": (math.hypot, 2, 2), "pow": (math.pow, 2, 2)},
    **{"pwr": (lambda x, y: abs(x) ** y, 2, 2), "pwrs": (lambda x, y: math.copysign(abs(x) ** y, x), 2, 2)},
    **{"min": (min, 2, math.inf), "max": (max, 2, math.inf)},
    "limit": (lambda x, low, high=None: x if high is None else min(max(x, low), high), 2, 3),
    # Outside a Monte Carlo run, a distribution has its nominal value.
    **dict.fromkeys(_DISTRIBUTIONS, (lambda nominal, *spread: nominal, 1, 4)),
}
# Where the arguments make simulators differ, and what the others compute then.
_OTHER_READINGS: dict[str, tuple[Difference, Callable[..., bool], Callable[..., float]]] = {
    "log": (differences.LOG, lambda x: x != 1, math.log10),
    "pwr": (differences.PWR, lambda x, y: x < 0, _FUNCTIONS["pwrs"][0]),
    "pow": (differences.POW, lambda x, y: y % 1 != 0, lambda x, y: math.pow(x, math.trunc(y))),
    "nint": (differences.NINT, lambda x: abs(x) % 2 == 0.5, lambda x: x + math.copysign(0.5, x)),
}
_SUFFIXES = {"x": differences.MEGA_X, "fraction": differences.INNER_SUFFIX}


class Model(NamedTuple):
    kind: str
    values: dict[str, str]


@dataclass
class Context:
    """What all scopes of one netlist share."""

    dialect: Dialect
    constants: dict[str, float] = field(default_factory=lambda: {"pi": math.pi})
    top_level_wins: bool | None = None  # by the option parhier
    met: list[Difference] = field(default_factory=list)  # in the evaluation that is under way
    calls: int = 0

    def meets(self, difference: Difference) -> bool:
        self.met.append(difference)
        return self.dialect.differs(difference)


@lru_cache(4096)
def _literal(text: str) -> tuple[float | None, tuple[str, float] | None]:
    value = number(text, atto=True)
    return value, None if value is None else ambiguity(text)


class Parameters:
    """One scope. Definitions are evaluated when first used, so their order in the file does not matter."""

    def __init__(
        self,
        definitions: dict[str, Given],
        functions: Mapping[str, tuple[list[str], str]],
        outer: "Parameters | Context",
    ) -> None:
        self.definitions, self._functions, self.models = definitions, functions, dict[str, Model]()
        self.context: Context = outer.context if isinstance(outer, Parameters) else outer
        self._scopes: list[Parameters] = [self, *(outer._scopes if isinstance(outer, Parameters) else ())]
        self._known: dict[tuple[str, Use], tuple[float, tuple[Difference, ...]]] = {}
        self._open: set[str] = set()

    def redefine(self, definitions: Mapping[str, Given]) -> None:
        if definitions:
            self.definitions.update(definitions)
            self._known.clear()

    def has_used(self, name: str) -> bool:
        return any((name, use) in self._known for use in _USES)

    def knows(self, name: str) -> bool:
        return any(name.lower() in scope.definitions for scope in self._scopes)

    def model(self, name: str) -> tuple[Model, "Parameters"] | None:
        """With the scope that defines it."""
        name = name.lower()
        return next(((scope.models[name], scope) for scope in self._scopes if name in scope.models), None)

    def evaluate(self, text: str, use: Use = "other") -> float:
        value, doubt = _literal(text)
        if value is not None and (not doubt or doubt[0] == "a"):
            # On an element itself, only farads and henries come in atto.
            return doubt[1] if doubt and use != "storage" else value
        return float(self.linear(text, use))

    def for_every_use(self, text: str, name: str) -> tuple[float, ...]:
        """For the parameter `name` of an instance."""
        found = float(self._whole(text, "other", name))
        if not {differences.AMPERES, differences.ATTO} & set(self.context.met):
            self._note_differences()
            return (found,) * len(_USES)
        return tuple(float(self._whole(text, use, name)) for use in _USES)

    def linear(self, text: str, use: Use = "other") -> Linear | float:
        """The expression may hold voltages and currents."""
        value = self._whole(text, use)
        self._note_differences()
        return value

    def _note_differences(self) -> None:
        for difference in self.context.met:
            self.context.dialect.meets(difference)

    def _whole(self, text: str, use: Use, name: str = "") -> Any:
        self.context.calls, self.context.met = 0, []
        try:
            try:
                value = self._value(self._parsed(text), {}, use, name)
            except RecursionError:
                self._evaluate_in_file_order(use)
                value = self._value(self._parsed(text), {}, use, name)
        except RecursionError:
            raise EkmorError(f"{text[:80]} is nested too deeply, or calls itself. Simplify it.") from None
        except (ArithmeticError, ValueError, TypeError) as error:
            raise EkmorError(f"{text[:80]} has no value: {error}. Check the expression.") from None
        if not all(map(math.isfinite, [value.constant, *value.gains.values()] if type(value) is Linear else [value])):
            raise EkmorError(f"{text[:80]} is NaN or infinite. Values must be finite.")
        return value

    def _parsed(self, text: str) -> Tree:
        """What follows a star of its own is a factor if it can be one, and else a remark."""
        for before, after in splits_at_stars(text) if "*" in text else ():
            if is_remark(after, self._is_defined):
                self.context.dialect.pass_over(REMARKS, after.lower())
                return parse(before)
            if re.match(r"[\d.]", after) and f" *{after}" in text:
                self.context.dialect.pass_over("Read as products, though the star could begin a remark", text)
        return parse(text)

    def _is_defined(self, word: str) -> bool:
        is_known = word in (*self.context.constants, *_VARIABLES, *_FUNCTIONS, "v", "i", "if")
        return is_known or any(
            (word in scope.definitions and word not in scope._open) or word in scope._functions
            for scope in self._scopes
        )

    def of_tree(self, tree: Tree) -> float:
        """The value of a part of an expression."""
        try:
            value = float(self._value(tree, {}, "other"))
        except (ArithmeticError, ValueError, TypeError) as error:
            raise EkmorError(f"a part of the expression has no value: {error}. Check it.") from None
        self._note_differences()
        return value

    def _evaluate_in_file_order(self, use: Use) -> None:
        """A long chain of definitions then needs no deep recursion."""
        for scope in reversed(self._scopes):
            for name in scope.definitions:
                with suppress(EkmorError, ArithmeticError, ValueError, TypeError, RecursionError):
                    scope._own(name, use)
        self.context.met = []

    def _value(self, tree: Tree, bound: dict[str, Any], use: Use, name: str = "") -> Any:
        """`name` is that of the parameter which the tree defines, if any."""
        if tree[0] == "number":
            return self._number(tree[1], use, name)
        if tree[0] == "name":
            return bound[tree[1]] if tree[1] in bound else self._lookup(tree[1], use)
        if tree[0] == "signal":
            return Linear({tree[1]: 1.0})
        if tree[0] == "call":
            return self._call(tree[1], tree[2], bound, use)
        value = self._value(tree[1], bound, use, name)
        for sign, operand in tree[2]:
            other = self._value(operand, bound, use, name)
            value = _OPERATORS[sign](value, other) if sign in _OPERATORS else self._power(sign, value, other)
            value = value if type(value) is Linear else float(value)
        return value

    def _number(self, text: str, use: Use, name: str) -> float:
        value, doubt = _literal(text)
        assert value is not None
        if doubt is None:
            return value
        if doubt[0] != "a":
            return doubt[1] if self.context.meets(_SUFFIXES[doubt[0]]) else value
        # Where the use does not tell, the way in which it is written does.
        if use == "current" or (use == "other" and (text[-1] == "A" or name.startswith("i"))):
            return value if self.context.meets(differences.AMPERES) else doubt[1]
        return doubt[1] if self.context.meets(differences.ATTO) else value

    def _power(self, sign: str, base: Any, exponent: Any) -> float:
        if sign == "^" and self.context.meets(differences.CARET):
            return (base > 0.5) != (exponent > 0.5)
        is_unsigned = base < 0 and exponent % 2 != 0 and self.context.meets(differences.NEGATIVE_POWER)
        return math.pow(abs(base) if is_unsigned else base, exponent)

    def _lookup(self, name: str, use: Use) -> float:
        # In `r={2*r}`, the second r is the outer one.
        owners = [scope for scope in self._scopes if name in scope.definitions and name not in scope._open]
        if not owners:
            if name in self.context.constants:
                return self.context.constants[name]
            raise self._undefined(name)
        value, top = owners[0]._own(name, use), self._scopes[-1]
        if len(owners) > 1 and owners[-1] is top and self.context.top_level_wins is not False:
            with suppress(EkmorError):
                if (other := top._own(name, use)) != value:
                    return other if self.context.top_level_wins or self.context.meets(differences.SHADOWING) else value
        return value

    def _own(self, name: str, use: Use) -> float:
        met = self.context.met
        if (name, use) in self._known:
            met += self._known[name, use][1]
            return self._known[name, use][0]
        given, first = self.definitions[name], len(met)
        self._open.add(name)
        try:
            value = (
                self._value(self._parsed(given), {}, use, name) if isinstance(given, str) else given[_USES.index(use)]
            )
        finally:
            self._open.discard(name)
        self._known[name, use] = value, tuple(dict.fromkeys(met[first:]))
        return value

    def _undefined(self, name: str) -> EkmorError:
        if any(name in scope._open for scope in self._scopes):
            return EkmorError(f"the parameter {name} is defined in terms of itself. Break the cycle.")
        if name in ("nan", "inf", "infinity"):
            return EkmorError("a value is NaN or infinite. Values must be finite.")
        if name in _VARIABLES:
            return NotLinear(f"a value depends on {name}, and must be constant.")
        hint = suggest(name, [known for scope in self._scopes for known in scope.definitions][:500])
        return EkmorError(f"{name} is neither a number nor a parameter.{hint or ' Define it with .param.'}")

    def _call(self, name: str, arguments: list[Tree], bound: dict[str, Any], use: Use) -> Any:
        if name in ("if", "ternary_fcn") and len(arguments) == 3:
            return self._value(arguments[1 if self._value(arguments[0], bound, use) else 2], bound, use)
        defined = next((scope._functions[name] for scope in self._scopes if name in scope._functions), None)
        if defined is None and name not in _FUNCTIONS:
            raise EkmorError(f"the function {name} is unknown. Define it with .func.")
        fewest, most = (len(defined[0]),) * 2 if defined else _FUNCTIONS[name][1:]
        if not fewest <= len(arguments) <= most:
            fault = "too few" if len(arguments) < fewest else "too many"
            wanted = counted(fewest, "argument") + " or more" * (most > fewest)
            raise EkmorError(f"the function {name} has {fault} arguments: it takes {wanted}, not {len(arguments)}.")
        values = [self._value(argument, bound, use) for argument in arguments]
        if defined is None:
            return float(self._built_in(name, list(map(float, values))))
        self.context.calls += 1
        if self.context.calls > MAX_CALLS:
            raise EkmorError(f"an expression makes more than {MAX_CALLS:,} function calls. Simplify it.")
        return self._value(parse(defined[1]), dict(zip(defined[0], values, strict=True)), use)

    def _built_in(self, name: str, values: list[float]) -> float:
        if name in _DISTRIBUTIONS:
            self.context.dialect.pass_over("Distributions, which have their nominal values", name)
        if name in _OTHER_READINGS:
            difference, matters, other = _OTHER_READINGS[name]
            if matters(*values) and self.context.meets(difference):
                return other(*values)
        return _FUNCTIONS[name][0](*values)
