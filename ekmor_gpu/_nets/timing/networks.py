"""The timing of any RC networks, with loops and with couplings between them, on the CPU's cores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import core_count, lane_kernels, native
from ekmor_gpu._nets.arrays import NetArrays
from ekmor_gpu._nets.timing.weights import host_table
from ekmor_gpu._types import Array

Levels = tuple[float, float, float]  # the lower threshold, the middle, and the upper one, as shares of a rising swing

_SETTLE, _ADD_GLITCHES, _TIME_PINS = range(3)  # the stages in kernels/cpu/timing/kernels.h
_GLITCH_UNIT = 2.0**-40  # kGlitchUnit there
# Down to this tolerance, single precision does.
_SINGLE_PRECISION_TOL = 2e-3


def itemsize_for(tol: float) -> int:
    return 4 if tol >= _SINGLE_PRECISION_TOL else 8


@dataclass(frozen=True)
class Drive:
    """Each net's driving pin, its resistance, and the whole length of its ramp. The loads are by pin."""

    drivers: Array
    ohms: Array
    ramps: Array
    loads: Array
    levels: Levels


@dataclass(frozen=True)
class Crosstalk:
    """A net is an aggressor with the resistance and the ramp of `strongest`, where its window meets its victim's."""

    tol: float
    windows: Array  # (nets, 2)
    strongest: Drive


class PinTimes(NamedTuple):
    """The last is by net: its crosstalk did not settle."""

    delays: Array
    slews: Array
    early: Array
    late: Array
    glitches: Array
    is_unsettled: Array


class Networks:
    """The arrays are on the host, and sound. The order of elimination is found once, for any number of drives."""

    def __init__(self, nets: NetArrays) -> None:
        if not native:
            raise EkmorError("timing needs the C++ kernels, which were not built. Reinstall with a C++ compiler.")
        self._count, self._nodes = len(nets.node_offsets) - 1, int(nets.node_offsets[-1])
        resistors = nets.resistor_offsets, nets.resistor_nodes, nets.resistances
        capacitors = nets.capacitor_offsets, nets.capacitor_nodes, nets.capacitances
        couplings = (
            (np.zeros(0, np.int64), np.zeros(0))
            if nets.coupling_nodes is None
            else (nets.coupling_nodes, nets.couplings)
        )
        self._native = native.Networks(nets.node_offsets, nets.pin_offsets, resistors, capacitors, *couplings)

    def moments(self, drive: Drive) -> Array:
        """The first three of each driver's load, as rows. The couplings count as grounded."""
        return self._run(drive, None, [])[1].reshape(-1, 3).T

    def timing(self, drive: Drive, crosstalk: Crosstalk | None = None, itemsize: int = 8) -> PinTimes:
        every = np.arange(self._count)
        stages = [(_ADD_GLITCHES, every)] * bool(crosstalk) + [(_TIME_PINS, every)]
        return self._run(drive, crosstalk, stages, itemsize)[0]

    def glitches_of(self, aggressors: Array, drive: Drive, crosstalk: Crosstalk, pins: Array) -> Array:
        """What each of these nets adds at each of these pins."""
        stages = [(_ADD_GLITCHES, aggressors[at : at + 1]) for at in range(len(aggressors))]
        return np.diff(self._run(drive, crosstalk, stages, watched=pins)[2], axis=0, prepend=0)

    def _run(
        self,
        drive: Drive,
        crosstalk: Crosstalk | None,
        stages: list[tuple[int, Array]],
        itemsize: int = 8,
        watched: Array | None = None,
    ) -> tuple[PinTimes, Array, Array]:
        """The times, the moments, and the glitches at the watched pins after each stage."""
        if crosstalk:
            itemsize = itemsize_for(crosstalk.tol)
        pins, windows = len(drive.loads), crosstalk.windows if crosstalk else np.zeros(0)
        times = PinTimes(
            *(np.zeros(pins * (at < 2 or bool(crosstalk))) for at in range(4)),
            np.zeros(pins, np.int64),
            np.zeros(self._count, np.uint8),
        )  # type: ignore[call-arg]
        left = tuple(np.zeros(size) for size in (self._nodes, self._nodes, self._count, 3 * self._count))
        run, seen = getattr(self._native, f"run_{8 * itemsize}"), []
        for stage, nets in [(_SETTLE, np.arange(self._count)), *stages]:
            source = crosstalk.strongest if crosstalk and stage == _ADD_GLITCHES else drive
            given = (
                np.ascontiguousarray(each, float)
                for each in (drive.ohms, source.ramps, drive.loads, windows, source.ohms)
            )
            arrays, tol = (
                (np.ascontiguousarray(drive.drivers, np.int32), *given, *left),
                crosstalk.tol if crosstalk else 0.0,
            )
            run(
                lane_kernels().name,
                core_count(),
                stage,
                nets.astype(np.int64),
                host_table(itemsize),
                drive.levels,
                tol,
                arrays,
                tuple(times),
            )
            seen += [times.glitches[watched] * _GLITCH_UNIT] if watched is not None and stage != _SETTLE else []
        return (
            times._replace(glitches=times.glitches * _GLITCH_UNIT, is_unsettled=times.is_unsettled > 0),
            left[3],
            np.array(seen),
        )
