"""What a reduction did, and how far its result can be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any

from ekmor_gpu._model.errors import STATED_Q, coupling_floor_db
from ekmor_gpu._notes import kinds_of, with_kinds

# Format 1 of the model file has no such fields in its report, so a file keeps them beside it.
_LATER_FIELDS = ("measure", "promise", "coupling_floor_db", "all_loaded_error", "loaded_error", "simulator_gain")


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a reduction did, and how far its model can be trusted."""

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
    measure: str | None = None  # what the error is: "loaded" or "column"
    promise: str = ""  # the same in plain words
    coupling_floor_db: float | None = None  # couplings down to this level hold within 1 dB
    all_loaded_error: float | None = None  # of a sparse model, with the same current at every port
    loaded_error: float | None = None  # of a sparse model, under the worst passive load
    simulator_gain: float | None = None  # a simulator's estimated time on the circuit over its time on the model
    stable: bool
    stability_method: str
    passive: bool | None  # None when the outputs are not the inputs' ports
    passivity_method: str
    times: dict[str, float] = field(default_factory=dict)  # seconds, by phase
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()}

    def _unmeasured(self, why: str) -> "Report":
        unknown: dict[str, Any] = dict.fromkeys(("error", "converged", "measure", "coupling_floor_db"))
        return replace(self, error_method="not measured", promise="", notes=(*self.notes, why), **unknown)

    def _saved(self) -> dict[str, Any]:
        """The entries of a model file's header."""
        values = self.to_dict()
        promise = {name: values.pop(name) for name in _LATER_FIELDS}
        return {"report": values, "promise": promise, "note_kinds": kinds_of(self.notes)}

    @classmethod
    def _from_saved(cls, header: dict[str, Any]) -> "Report":
        values = header["report"]
        fields: dict[str, Any] = {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}
        fields["notes"] = with_kinds(fields.get("notes", ()), header.get("note_kinds"))
        if "promise" in header:
            fields |= header["promise"]
        elif fields.get("tol"):
            # Files without a promise are from releases that had only the column error.
            fields |= promise_fields("column", max(fields["tol"], fields["error"]))
        return cls(**fields)


def promise_fields(measure: str, error: float) -> dict[str, Any]:
    """The fields of a report that say what an error of this measure means to a user."""
    floor, share = coupling_floor_db(error, measure), f"{100 * error:.2g}%"
    if floor >= 0:
        promise = "None: the error is too large."
    elif measure == "loaded":
        promise = (
            f"Under any passive load, S holds to {error / 2:.2g} at any reference impedance, and R, L, C and Q to about"
            f" {share}, up to a Q of {STATED_Q:,}. Couplings under {floor:.0f} dB are not held to 1 dB."
        )
    else:
        promise = (
            f"With ideal sources at the inputs, each output holds to {share} of the largest that its input causes. A"
            f" load may bring out more. Couplings under {floor:.0f} dB of that largest are not held to 1 dB."
        )
    return {"measure": measure, "promise": promise, "coupling_floor_db": floor}
