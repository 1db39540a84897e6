"""The options of one reduction, checked."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from ekmor_gpu._choices import DEFAULT_TOL, MEASURES, METHODS, MODES
from ekmor_gpu._errors import EkmorError, require_choice
from ekmor_gpu._model.errors import tolerance_for_couplings
from ekmor_gpu._system.box import Box
from ekmor_gpu._types import Band

# Where a tolerance gives up by default. A dense model of this order still takes only seconds to check.
_BLOCK_ORDER, _BLOCK_STEPS, _PER_PORT_STEPS = 1000, 40, 120

SPARSE_IS_PLAIN = "a sparse model takes only a tolerance and a band, and runs on the CPU. Leave the rest out."


@dataclass(frozen=True)
class Options:
    """The options as they were decided for one system."""

    method: str
    joint: bool  # block mode
    band: Band
    steps: int  # blocks of the basis: all of them, or with a tolerance the most allowed
    tol: float | None
    aeks_m: int
    compress: bool
    limit_is_given: bool = False
    measure: str = "column"  # or "loaded", which holds the column error too
    vary: Box | None = None

    @property
    def adapts(self) -> bool:
        """Whether the model's misses may choose expansion points."""
        return self.method == "auto"

    @property
    def mixes_ports(self) -> bool:
        """Whether floating nets are driven in the combinations of port_basis.py."""
        return self.measure == "loaded"

    def saved(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        saved = {name: value for name, value in vars(self).items() if name != "limit_is_given"}
        return saved | {"vary": self.vary and self.vary.ranges}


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
    measure: str = "auto"
    couplings_db: float | None = None
    sparse: bool = False
    vary: Box | None = None

    @property
    def asks_only_a_tolerance(self) -> bool:
        """Whether any way to reach the tolerance will do."""
        return replace(self, tol=None, couplings_db=None) == Request()

    def checked_tol(self) -> float | None:
        """Checks all options that need no system, and gives the tolerance."""
        require_choice("mode", self.mode, MODES)
        if self.sparse and not replace(self, sparse=False, measure="auto").asks_only_a_tolerance:
            raise EkmorError(SPARSE_IS_PLAIN)
        if self.sparse and self.measure == "loaded":
            raise EkmorError(SPARSE_IS_PLAIN)
        if self.vary and (self.method != "auto" or self.order_per_port is not None or self.mode == "per-port"):
            raise EkmorError("a model for a box of values is built to a tolerance, in block mode, by the method auto.")
        return self.options(1, (1.0, 1.0), self.mode, is_passive=not self.sparse).tol

    def options(self, inputs: int, band: Band, mode: str, is_passive: bool) -> Options:
        """`is_passive` says that the system's matrices are in passive form."""
        require_choice("method", self.method, METHODS)
        require_choice("measure", self.measure, MEASURES)
        method = "eks" if self.method == "auto" and self.order_per_port is not None else self.method
        joint, aeks_m, limit = mode != "per-port", _count("aeks_m", self.aeks_m), self.max_order_per_port
        measure = "loaded" if joint and is_passive and self.measure != "column" else "column"
        if self.measure == "loaded" and measure != "loaded":
            cause = "per-port mode builds each column alone" if is_passive else "its matrices are not in passive form"
            raise EkmorError(f"this model cannot be held under any load, since {cause}. Leave --measure out.")
        if self.order_per_port is not None:
            if self.tol is not None or limit is not None or self.couplings_db is not None:
                raise EkmorError(
                    "an order per port leaves nothing for a tolerance to decide. Give one of them; to cap the order"
                    " of a tolerance, use --max-order-per-port (max_order_per_port= in Python)."
                )
            steps = _count("the order per port", self.order_per_port)
            return Options(method, joint, band, steps, None, aeks_m, False, measure=measure)
        default_limit = max(_BLOCK_STEPS, _BLOCK_ORDER // inputs) if joint else _PER_PORT_STEPS
        return Options(
            method,
            joint,
            band,
            steps=default_limit if limit is None else _count("the largest order per port", limit),
            tol=self._tolerance(measure),
            aeks_m=aeks_m,
            compress=joint and bool(self.compress),
            limit_is_given=limit is not None,
            measure=measure,
            vary=self.vary,
        )

    def _tolerance(self, measure: str) -> float:
        tol = DEFAULT_TOL if self.tol is None else self.tol
        if not isinstance(tol, Real) or not 0 < float(tol) < 1:
            raise EkmorError(f"the tolerance is a relative error between 0 and 1, such as 1e-3, not {tol!r}.")
        level = self.couplings_db
        if level is None:
            return float(tol)
        if not isinstance(level, Real) or not -300 < float(level) < 0:
            raise EkmorError(f"the level of the couplings is a negative number of dB, such as -60, not {level!r}.")
        return min(float(tol), tolerance_for_couplings(float(level), measure))


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise EkmorError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)
