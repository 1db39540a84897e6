"""The options of one reduction, checked."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ekmor_gpu._choices import METHODS, MODES
from ekmor_gpu._errors import EkmorError, require_choice
from ekmor_gpu._types import Band

DEFAULT_TOL = 1e-2
BLOCK_INPUTS = 64


@dataclass(frozen=True)
class Recipe:
    method: str
    joint: bool  # block mode
    band: Band
    steps: int  # blocks of the basis: all of them, or with a tolerance the most allowed
    tol: float | None
    aeks_m: int
    compress: bool


def make_recipe(
    inputs: int,
    method: str,
    mode: str,
    band: Band,
    order_per_port: int | None,
    tol: float | None,
    max_order_per_port: int | None,
    aeks_m: int,
    compress: bool,
) -> Recipe:
    require_choice("method", method, METHODS)
    require_choice("mode", mode, MODES)
    joint = mode == "block" or (mode == "auto" and inputs <= BLOCK_INPUTS)
    aeks_m = _count("aeks_m", aeks_m)
    if order_per_port is not None:
        if tol is not None or max_order_per_port is not None:
            raise EkmorError(
                "an order per port leaves nothing for a tolerance to decide. Give one of them; to cap the order"
                " of a tolerance, use --max-order-per-port (max_order_per_port= in Python)."
            )
        return Recipe(method, joint, band, _count("the order per port", order_per_port), None, aeks_m, False)
    tol = DEFAULT_TOL if tol is None else tol
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise EkmorError(f"the tolerance is a relative error between 0 and 1, such as 1e-3, not {tol!r}.")
    if max_order_per_port is None:
        max_order_per_port = max(40, 1000 // inputs) if joint else 120
    steps = _count("the largest order per port", max_order_per_port)
    return Recipe(method, joint, band, steps, float(tol), aeks_m, joint and bool(compress))


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise EkmorError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)
