"""`NetModels.timing`: small nets through their models, large ones through their networks."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError, EkmorWarning
from ekmor_gpu._linalg.arrays import namespace, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._nets import flat
from ekmor_gpu._nets.arrays import items_of
from ekmor_gpu._nets.flat import FlatModels
from ekmor_gpu._nets.general import general_timing
from ekmor_gpu._nets.kept import kept_networks
from ekmor_gpu._nets.timing.networks import Drive, Networks, itemsize_for
from ekmor_gpu._nets.timing.trees import conditions_of, real_array

# An edge's spectrum falls off from this over its slew.
_KNEE = 0.35
_NAMES = ("driver_ohms", "input_slews", "pin_loads")


@dataclass(frozen=True)
class Timing:
    """Each pin's delay from the middle of the input ramp to its own middle, and its slew, in seconds."""

    delays: Any
    slews: Any


class ModelTimer:
    """It keeps what a later call can use again."""

    def __init__(self, models: FlatModels, general: Mapping[int, ReducedModel], top_hz: float, tol: float) -> None:
        self._itemsize = itemsize_for(tol)
        self._models, self._general, self._top_hz = models, general, top_hz

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_large"}

    @cached_property
    def _large(self) -> tuple[Any, Any, Networks] | None:
        """The nets that have networks, their pins, and the networks."""
        if not len(self._models.resistor_values):
            return None
        kept, nets = kept_networks(self._models)
        pins = items_of(self._models.pin_offsets[kept], self._models.pin_counts[kept])
        return kept, pins, Networks(nets._moved(to_host), namespace(kept))

    def timing(self, given: tuple[Any, Any, Any], drivers: Any, thresholds: tuple[float, float]) -> tuple[Any, Any]:
        models, xp = self._models, namespace(self._models.errors)
        counts = len(models.errors), len(models.errors), len(models.pin_ports)
        arrays = [self._checked(*each) for each in zip(_NAMES, given, counts, strict=True)]
        leading = conditions_of(_NAMES, [array.shape[:-1] for array in arrays])
        rows = [
            (xp.zeros((*leading, count)) + array).reshape(prod(leading), count)
            for array, count in zip(arrays, counts, strict=True)
        ]
        found = xp.zeros((2, prod(leading), counts[2]))
        for at in range(prod(leading)):
            found[0, at], found[1, at] = self._timed(rows[0][at], rows[1][at], rows[2][at], drivers, thresholds)
        self._warn_of_fast_ramps(arrays[1])
        return found[0].reshape(*leading, counts[2]), found[1].reshape(*leading, counts[2])

    def _checked(self, name: str, given: Any, count: int) -> Any:
        xp, values = namespace(self._models.errors), real_array(name, given)
        values = xp.asarray(to_host(values) if xp is np else values, float)
        # A column with an entry for each is no set of conditions.
        values = (
            values.reshape(-1) if not values.ndim or values.shape == (count, 1) != (values.shape[0], count) else values
        )
        if values.shape[-1] not in (1, count) or not to_host((xp.isfinite(values) & ~(values < 0)).all()):
            item = "pin" if name == "pin_loads" else "net"
            raise EkmorError(f"{name} must be one number or {count:,}, one for each {item}, and none may be negative.")
        return values

    def _timed(
        self, ohms: Any, slews: Any, loads: Any, drivers: Any, thresholds: tuple[float, float]
    ) -> tuple[Any, Any]:
        models, large = self._models, self._large
        is_skipped = models.resistor_counts > 0
        for net in self._general:
            is_skipped[net] = True
        with guarded():
            delays, pin_slews = flat.timing(models, drivers, ohms, slews, loads, thresholds, is_skipped)
        for net, model in self._general.items():
            own = slice(*models.pin_offsets[net : net + 2])
            delays[own], pin_slews[own] = general_timing(
                model, int(drivers[net]), ohms[net], slews[net], loads[own], thresholds
            )
        if large:
            (nets, pins, networks), (low, high) = large, thresholds
            drive = Drive(drivers[nets], ohms[nets], slews[nets] / (high - low), loads[pins], (low, 0.5, high))
            delays[pins], pin_slews[pins] = networks.timing(drive, itemsize=self._itemsize)[:2]
        return delays, pin_slews

    def _warn_of_fast_ramps(self, slews: Any) -> None:
        """A step is no ramp: it asks for the net's own response, whose edges the band was chosen for."""
        if to_host(((slews > 0) & (slews * self._top_hz < _KNEE)).any()):
            caution = (
                f"a ramp is faster than the band of the models, which ends at {self._top_hz:g} Hz and holds slews from"
                f" {_KNEE / self._top_hz:.2g} s on. Reduce the nets over a wider band."
            )
            warnings.warn(caution, EkmorWarning, stacklevel=4)
