"""What follows the nodes of a controlled source: a gain, a polynomial of first degree, or a linear expression."""

import re
from typing import NamedTuple

from ekmor_gpu._circuit.linear import Linear, Signal
from ekmor_gpu._errors import EkmorError, NotLinear
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import assignments, ungrouped
from ekmor_gpu._readers.spice.passives import one_value

_NONLINEAR = re.compile(r"(table|laplace|pwl|freq|delay|pole|opamp|vcr|vccap|chebyshev)\b", re.I)
_CHANGING = {"min", "max", "abs", "td", "laplace", "tbl", "table", "r", "p", "rpar", "cpar", "rser", "tc1", "tc2"}
_EXPRESSIONS = {"value": None, "vol": True, "v": True, "cur": False, "i": False}  # whether it gives a voltage


class Control(NamedTuple):
    is_voltage: bool
    value: Linear | float
    options: dict[str, str]


def read_control(kind: str, name: str, rest: list[str], parameters: Parameters) -> Control:
    rest = rest[1:] if rest[0].lower() in ("vcvs", "vccs", "ccvs", "cccs") else rest
    if rest and re.match(r"value($|\{)", rest[0], re.I):
        rest = [f"value={''.join(rest[:2])[5:]}", *rest[2:]]
    leading, options = assignments(rest)
    count, given = 2 if kind in "eg" else 1, next((key for key in _EXPRESSIONS if key in options), None)
    if options.keys() & _CHANGING or (len(leading) != count + 1 and any(map(_NONLINEAR.match, leading))):
        raise NotLinear(f"{name} is not given by a constant gain.")
    is_voltage = kind in "eh" if not given or given == "value" else bool(_EXPRESSIONS[given])
    if given and not leading:
        value = parameters.linear(options[given], "other" if is_voltage else "current")
    elif given or kind == "b":
        raise NotLinear(f"{name} is not given by a constant gain, or by V= or I= and a linear expression.")
    else:
        value = _polynomial(name, leading, count, parameters)
    return with_options(is_voltage, value, name, {key: options[key] for key in options if key != given}, parameters)


def with_options(
    is_voltage: bool, value: Linear | float, name: str, options: dict[str, str], parameters: Parameters
) -> Control:
    if options.keys() & _CHANGING:
        raise NotLinear(f"{name} is not given by a constant gain.")
    parameters.context.dialect.pass_over("Ignored parameters of elements", *options.keys() - {"m", "scale"})
    return Control(is_voltage, value * parameters.evaluate(options.get("scale", "1")), options)


def _polynomial(name: str, leading: list[str], count: int, parameters: Parameters) -> Linear:
    """Each control takes `count` words."""
    controls, poly = 1, None
    if leading and re.match(r"poly($|\()", leading[0], re.I):
        taken = 1 if "(" in leading[0] else 2
        poly = re.fullmatch(r"poly\(\s*([1-9]\d{0,5})\s*\)", "".join(leading[:taken]), re.I)
        controls, leading = (int(poly[1]), leading[taken:]) if poly else (1, leading)
    names: list[str] = []
    while leading and len(names) < count * controls:
        names, leading = names + ungrouped(leading[:1]), leading[1:]
    if not leading or len(names) != count * controls:
        raise EkmorError(f"{name} is incomplete: it needs its nodes, its control and a gain.")
    signals: list[Signal] = [("iv"[count - 1], *names[at : at + count]) for at in range(0, len(names), count)]
    if not poly or len(leading) == controls == 1:
        return Linear({signals[0]: one_value(leading, parameters)})
    constant, *gains = map(parameters.evaluate, leading)
    if any(gains[controls:]):
        raise NotLinear(f"{name} is a polynomial that is not a plain gain.")
    return sum((Linear({signal: gain}) for signal, gain in zip(signals, gains, strict=False)), Linear({}, constant))
