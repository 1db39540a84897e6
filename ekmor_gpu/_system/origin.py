"""What a system, and each model of it, remembers of the circuit that it came from."""

from dataclasses import dataclass, field, replace
from typing import Any

from ekmor_gpu._circuit.kept_sources import KeptSource


@dataclass(frozen=True)
class Origin:
    """`load_options` are the arguments of `load`, and under "changes" those of each later `with_values`."""

    load_options: dict[str, Any] = field(default_factory=dict)
    pins: tuple[tuple[str, str], ...] = ()  # each pin and its port, where some share one
    kept_sources: tuple[KeptSource, ...] = ()  # the waveforms of the last inputs, which a subcircuit drives itself
    reference: str = ""  # the pin against which a circuit without ground was reduced
    merge_error: float = 0.0  # what merging those waveforms changes at the pins, as a share of their swing

    def changed(self, values: dict[str, float], scale: dict[str, float]) -> "Origin":
        changes = [*self.load_options.get("changes", ()), {"values": values, "scale": scale}]
        return replace(self, load_options=self.load_options | {"changes": changes}) if values or scale else self

    @classmethod
    def of_pickle(cls, state: dict[str, Any]) -> "Origin":
        """Takes it out of an object's state. Earlier releases kept its three fields there."""
        options, pins, sources = (state.pop(name, ()) for name in ("_load_options", "_pins", "_kept_sources"))
        return state.pop("_origin", None) or cls(dict(options), tuple(pins), tuple(sources))
