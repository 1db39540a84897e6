"""The transfer function of a LAPLACE source, as a ratio of polynomials in s."""

import re
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ekmor_gpu._circuit.linear import Linear
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import assignments, ungrouped, words
from ekmor_gpu._readers.spice.syntax import Tree, parse

# The coefficients of a longer polynomial no longer determine its roots in double precision.
MAX_DEGREE = 20
_PSPICE = re.compile(r"laplace\s*\{([^{}]*)\}\s*=?\s*(\{.*\})(.*)", re.I)
_ONE = Polynomial([1.0])


class Ratio(NamedTuple):
    numerator: Polynomial
    denominator: Polynomial = _ONE


class Laplace(NamedTuple):
    """The source's value is `ratio` of its `control`."""

    control: Linear
    ratio: Ratio
    options: dict[str, str]


def read_laplace(kind: str, name: str, rest: list[str], parameters: Parameters) -> Laplace | None:
    """In HSPICE's form with two lists of coefficients, or in PSpice's or LTspice's with an expression in s."""
    if kind not in "eg":
        return None
    leading, options = assignments(rest)
    if match := _PSPICE.fullmatch(" ".join(rest)):
        control, ratio = Linear.of(parameters.linear(match[1])), _ratio(name, parse(match[2]), parameters)
        leading, options = assignments(words(match[3]))
        parameters.context.dialect.pass_over("Ignored parameters of elements", *leading)
    elif "laplace" in options and len(nodes := ungrouped(leading)) == 2:
        control, ratio = Linear({("v", *nodes): 1.0}), _ratio(name, parse(options.pop("laplace")), parameters)
    elif len(leading) > 3 and leading[0].lower() == "laplace":
        nodes = ungrouped(leading[1:2])
        nodes, lists = (nodes, leading[2:]) if len(nodes) == 2 else (leading[1:3], leading[3:])
        control, ratio = Linear({("v", *nodes): 1.0}), _listed(name, lists, parameters)
    else:
        return None
    if not ratio.denominator.coef.any() or not np.isfinite(np.r_[ratio.numerator.coef, ratio.denominator.coef]).all():
        raise EkmorError(f"{name} has no finite transfer function. Check its denominator.")
    return Laplace(control, _limited(name, ratio), options)


def _listed(name: str, fields: list[str], parameters: Parameters) -> Ratio:
    """Each list starts with the constant term."""
    parts = [part for word in fields for part in ([word] if word[0] in "{'(" else re.split(r"(/)", word)) if part]
    if parts.count("/") != 1 or "/" in (parts[0], parts[-1]):
        raise EkmorError(f"{name} needs the coefficients of its numerator, a slash, and those of its denominator.")
    at = parts.index("/")
    return Ratio(*(Polynomial([parameters.evaluate(word) for word in side]) for side in (parts[:at], parts[at + 1 :])))


def _limited(name: str, ratio: Ratio) -> Ratio:
    ratio = Ratio(ratio.numerator.trim(), ratio.denominator.trim())
    if max(ratio.numerator.degree(), ratio.denominator.degree()) > MAX_DEGREE:
        raise EkmorError(f"{name} is of a degree above {MAX_DEGREE}. Split it into sources of lower degree.")
    return ratio


def _holds_s(tree: Tree) -> bool:
    if tree[0] == "chain":
        return _holds_s(tree[1]) or any(_holds_s(operand) for _, operand in tree[2])
    return any(map(_holds_s, tree[2])) if tree[0] == "call" else tree == ("name", "s")


def _ratio(name: str, tree: Tree, parameters: Parameters) -> Ratio:
    if not _holds_s(tree):
        return Ratio(Polynomial([parameters.of_tree(tree)]))
    if tree[0] == "name":
        return Ratio(Polynomial([0.0, 1.0]))
    if tree[0] == "call" and tree[1] in ("pow", "pwr") and len(tree[2]) == 2:
        tree = ("chain", tree[2][0], [("**", tree[2][1])])
    if tree[0] == "call":
        raise _not_rational(name, f"{tree[1]}() of s")
    value = _ratio(name, tree[1], parameters)
    for sign, operand in tree[2]:
        with np.errstate(all="ignore"):
            value = _limited(name, _combined(name, value, sign, _ratio(name, operand, parameters)))
    return value


def _combined(name: str, left: Ratio, sign: str, right: Ratio) -> Ratio:
    (a, b), (c, d) = left, right
    if sign in ("+", "-"):
        c = c if sign == "+" else -c
        return Ratio(a + c, b) if b == d else Ratio(a * d + c * b, b * d)
    if sign in ("*", "/"):
        return Ratio(a * c, b * d) if sign == "*" else Ratio(a * d, b * c)
    if sign not in ("**", "^"):
        raise _not_rational(name, f"the operator {sign}")
    if c.degree() or d.degree() or (power := c.coef[0] / d.coef[0]) not in range(-MAX_DEGREE, MAX_DEGREE + 1):
        raise _not_rational(name, "a power that is not a small whole number")
    return Ratio(a ** int(power), b ** int(power)) if power >= 0 else Ratio(b ** int(-power), a ** int(-power))


def _not_rational(name: str, cause: str) -> EkmorError:
    return EkmorError(f"{name} is not a ratio of polynomials in s, as it has {cause}. Fit one to it, and give that.")


def natural_rate(ratio: Ratio) -> float:
    """The s in whose units the first and the last coefficient are equal, so that the states are of like size."""
    for polynomial in reversed(ratio):
        if len(powers := np.flatnonzero(polynomial.coef)) > 1:
            first, last = powers[[0, -1]]
            return float(abs(polynomial.coef[first] / polynomial.coef[last]) ** (1 / (last - first)))
    return 1.0
