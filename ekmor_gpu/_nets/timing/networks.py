"""The timing of any RC networks, with loops and with couplings between them, on the CPU's cores or on a GPU."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ekmor_gpu._backends.cuda.device import current_device
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import like, to_host
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.native import core_count, lane_kernels, native, require_native
from ekmor_gpu._nets.arrays import NetArrays
from ekmor_gpu._nets.timing.device_stages import DeviceStages
from ekmor_gpu._nets.timing.weights import host_table
from ekmor_gpu._types import Array

Levels = tuple[float, float, float]  # the lower threshold, the middle, and the upper one, as shares of a rising swing

_SETTLE, _ADD_GLITCHES, _TIME_PINS = range(3)  # the stages in kernels/timing/plan.h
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
    """The arrays are on the host, and sound. The order of elimination is found once, for any number of drives.

    The work is done where `xp` has its arrays. The results are on the side of the drive's loads.
    """

    def __init__(self, nets: NetArrays, xp: Any = np, tests_device: bool = True) -> None:
        require_native("timing")
        self._count, self._nodes = len(nets.node_offsets) - 1, int(nets.node_offsets[-1])
        resistors = nets.resistor_offsets, nets.resistor_nodes, nets.resistances
        capacitors = nets.capacitor_offsets, nets.capacitor_nodes, nets.capacitances
        couplings = (
            (np.zeros(0, np.int64), np.zeros(0))
            if nets.coupling_nodes is None
            else (nets.coupling_nodes, nets.couplings)
        )
        plan = native.Networks(nets.node_offsets, nets.pin_offsets, resistors, capacitors, *couplings)
        self._xp = xp
        with guarded():
            self._run_stage: Any = partial(_on_the_host, plan) if xp is np else DeviceStages(plan.arrays(), xp).run
        if xp is not np and tests_device:
            _self_test(xp, current_device())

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
        xp, pins, seen = self._xp, len(drive.loads), []
        windows, tol = (crosstalk.windows, crosstalk.tol) if crosstalk else (np.zeros(0), 0.0)
        with guarded():
            times = [xp.zeros(size) for size in (pins, pins, pins * bool(crosstalk), pins * bool(crosstalk))]
            glitches, is_unsettled = xp.zeros(pins, np.int64), xp.zeros(self._count, np.int32)
            left = tuple(xp.zeros(size) for size in (self._nodes, self._nodes, self._count, 3 * self._count))

            def placed(array: Any, kind: type = float) -> Any:
                return xp.ascontiguousarray(xp.asarray(array, kind))

            def given_by(source: Drive) -> tuple[Any, ...]:
                values = drive.ohms, source.ramps, drive.loads, windows, source.ohms
                return placed(drive.drivers, np.int32), *map(placed, values), *left

            own, switching = given_by(drive), given_by(crosstalk.strongest) if crosstalk else ()
            for stage, nets in [(_SETTLE, np.arange(self._count)), *stages]:
                given = switching if stage == _ADD_GLITCHES else own
                answers = *times, glitches, is_unsettled, xp.zeros(self._count, np.int32)
                self._run_stage(stage, placed(nets, np.int64), itemsize, drive.levels, tol, given, answers)
                if watched is not None and stage != _SETTLE:
                    seen.append(to_host(glitches[xp.asarray(watched)]) * _GLITCH_UNIT)
            *found, moments = (
                like(drive.loads, each) for each in (*times, glitches * _GLITCH_UNIT, is_unsettled > 0, left[3])
            )
        return PinTimes(*found), moments, np.array(seen)


def _on_the_host(plan: Any, stage: int, nets: Array, itemsize: int, *arguments: Any) -> None:
    run = getattr(plan, f"run_{8 * itemsize}")
    run(lane_kernels().name, core_count(), stage, nets, host_table(itemsize), *arguments)


@cache
def _self_test(xp: Any, device: int) -> None:
    """Once for each device: two equal nodes, with as much capacitance between them as each has to ground.

    Their modes have time constants of 1 and 3, so a step at one gives the other (exp(-t / 3) - exp(-t)) / 2.
    """
    each, ones = np.arange(3), np.ones(2)
    resistors = {"resistor_offsets": 0 * each, "resistor_nodes": np.zeros(0, np.int32), "resistances": ones[:0]}
    capacitors = {"capacitor_offsets": each, "capacitor_nodes": np.array([0, -1] * 2, np.int32), "capacitances": ones}
    nets = NetArrays(
        node_offsets=each, pin_offsets=each, coupling_nodes=each[:2], couplings=ones[:1], **resistors, **capacitors
    )
    drive, networks = Drive(np.zeros(2, np.int32), ones, 0 * ones, 0 * ones, (0.1, 0.5, 0.9)), Networks(nets, xp, False)
    found = [networks.timing(drive, Crosstalk(tol, np.zeros((2, 2)), drive)) for tol in (1e-2, 1e-3)]
    still_to_rise = [(np.exp(-times.delays / 3) + np.exp(-times.delays)) / 2 for times in found]
    if not np.allclose(still_to_rise, 0.5, 1e-2) or not np.allclose([times.glitches for times in found], 3**-1.5, 1e-2):
        raise EkmorError("the GPU failed its self-test for the timing of networks. Use the cpu back end.")
