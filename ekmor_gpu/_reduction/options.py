"""The options of one reduction, checked."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ekmor_gpu._choices import METHODS, MODES
from ekmor_gpu._errors import EkmorError, require_choice
from ekmor_gpu._types import Band

DEFAULT_TOL = 1e-2
# A named method holds its whole basis in block mode, so above this it goes port by port unless told otherwise.
BLOCK_INPUTS = 64


@dataclass(frozen=True)
class Options:
    method: str
    joint: bool  # block mode
    band: Band
    steps: int  # blocks of the basis: all of them, or with a tolerance the most allowed
    tol: float | None
    aeks_m: int
    compress: bool
    limit_is_given: bool = False

    @property
    def fixed_steps(self) -> int | None:
        return None if self.tol else self.steps

    def saved(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {name: value for name, value in vars(self).items() if name != "limit_is_given"}


@dataclass(frozen=True)
class Request:
    """The options as the user gave them."""

    method: str = "auto"
    mode: str = "auto"
    order_per_port: int | None = None
    tol: float | None = None
    max_order_per_port: int | None = None
    aeks_m: int = 3
    compress: bool = True

    def options(self, inputs: int, band: Band) -> Options:
        require_choice("method", self.method, METHODS)
        require_choice("mode", self.mode, MODES)
        method = "eks" if self.method == "auto" and self.order_per_port is not None else self.method
        joint = self.mode == "block" or (self.mode == "auto" and (method == "auto" or inputs <= BLOCK_INPUTS))
        aeks_m, limit = _count("aeks_m", self.aeks_m), self.max_order_per_port
        if self.order_per_port is not None:
            if self.tol is not None or limit is not None:
                raise EkmorError(
                    "an order per port leaves nothing for a tolerance to decide. Give one of them; to cap the order"
                    " of a tolerance, use --max-order-per-port (max_order_per_port= in Python)."
                )
            return Options(method, joint, band, _count("the order per port", self.order_per_port), None, aeks_m, False)
        tol = DEFAULT_TOL if self.tol is None else self.tol
        if not isinstance(tol, Real) or not 0 < float(tol) < 1:
            raise EkmorError(f"the tolerance is a relative error between 0 and 1, such as 1e-3, not {tol!r}.")
        default_limit = max(40, 1000 // inputs) if joint else 120
        steps = default_limit if limit is None else _count("the largest order per port", limit)
        return Options(method, joint, band, steps, float(tol), aeks_m, joint and bool(self.compress), limit is not None)


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise EkmorError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)
