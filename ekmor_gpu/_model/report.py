"""What a reduction did, and how far its result can be trusted."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Report:
    method: str
    mode: str
    backend: str
    solver: str
    full_order: int
    order: int
    band: tuple[float, float]  # Hz
    points: tuple[float, ...]  # the finite expansion points, in rad/s
    tol: float | None = None
    error: float | None = None  # relative; None when an order was asked for
    error_method: str = "not measured"
    converged: bool | None = None
    stable: bool
    stability_method: str
    passive: bool | None  # None when the outputs are not the inputs' ports
    passivity_method: str
    times: dict[str, float] = field(default_factory=dict)  # seconds, by phase
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()}

    @classmethod
    def _from_dict(cls, values: dict[str, Any]) -> "Report":
        fields: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
        return cls(**fields)
