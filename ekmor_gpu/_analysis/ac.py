"""A circuit's exact response over a band, and the peaks of its ports' impedances."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import find_peaks

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._export.formats import format_of, is_touchstone, write_touchstone
from ekmor_gpu._export.network import NetworkParameters, check_reference
from ekmor_gpu._files import PathLike, write_csv
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.driver import sharp_poles
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._system.frequencies import checked_band
from ekmor_gpu._types import Array, Band

# As in a model's Touchstone file. Each is a factorization, so a large circuit gets fewer.
_POINTS_PER_DECADE, _IF_LARGE, _LARGE_SIZE = 20, 8, 50_000
# A peak stands this many times above its valleys, and so many of them fit on a plot.
_PROMINENCE, _MOST_PEAKS = 1.02, 6
# A top is flat, so this share of the distance between its neighbours finds its height to six digits.
_TOP_PRECISION = 1e-3
_SOLVES_PER_UPDATE = 16


class Peak(NamedTuple):
    port: str
    hz: float
    ohms: float


def check_sweep_output(path: PathLike, system: DescriptorSystem | None, parameter: str | None, z0: float) -> None:
    check_reference(z0)
    shape = (len(system.output_names), len(system.input_names)) if system else None
    if Path(path).suffix.lower() == ".csv":
        if parameter and shape and shape[0] != shape[1]:
            raise EkmorError(
                "S, Y and Z need ports, and this system's outputs are not its inputs. Leave --parameter out."
            )
        return
    if not is_touchstone(path):
        raise EkmorError(f"{path} cannot hold a sweep. End it in .sNp (N ports), .ts or .csv.")
    format_of(path, shape=shape)


class AcSweep:
    """`hz` are the frequencies that are written. Without a count of `points`, they hold the tops of the peaks.

    `impedances` has each port's own |Z| while the others are open, at all frequencies in `solved_hz`. It is None where
    there is no impedance matrix.
    """

    def __init__(self, system: DescriptorSystem, band: Band | None, points: int | None, shown: bool) -> None:
        self.band = checked_band(system.band if band is None else band)
        self.system = system = system._up_to(self.band[1])
        density = _POINTS_PER_DECADE if system.order <= _LARGE_SIZE else _IF_LARGE
        asked = np.unique(np.geomspace(*self.band, points)) if points else lattice(self.band, density)
        self._shape = len(system.output_names), len(system.input_names)
        require_memory(
            64 * len(asked) * self._shape[0] * self._shape[1], "the response", "Choose fewer ports or --points"
        )
        self._solver, self._known = ExactResponse(system._matrices), dict[float, Array]()
        self.solved_hz = np.union1d(asked, resonances(sharp_poles(system, self.band), self.band))
        with progress_bar("ac", len(self.solved_hz), "solve", shown) as advance:
            for some in np.array_split(self.solved_hz, -(-len(self.solved_hz) // _SOLVES_PER_UPDATE)):
                advance(len(self.response(some)))
        self.impedances: Array | None = None
        self.peaks: list[Peak] = []
        if self._shape[0] == self._shape[1]:
            self._z = NetworkParameters(system, "z", 1.0, self.response)
            with suppress(EkmorError):
                self.peaks = self._peaks(self._own_impedances(self.solved_hz))
                self.solved_hz = np.union1d(self.solved_hz, [peak.hz for peak in self.peaks])
                self.impedances = self._own_impedances(self.solved_hz)
        self.hz = asked if points else self.solved_hz

    def response(self, hz: Array) -> Array:
        """The exact response, (frequencies, outputs, inputs). No frequency is solved twice."""
        if new := [each for each in hz.tolist() if each not in self._known]:
            self._known.update(zip(new, self._solver(np.array(new)), strict=True))
        return np.array([self._known[each] for each in hz.tolist()]).reshape(len(hz), *self._shape)

    def _own_impedances(self, hz: Array) -> Array:
        return abs(self._z.at(hz).diagonal(0, 1, 2))

    def _peaks(self, impedances: Array) -> list[Peak]:
        """The highest, each once, though many ports may show it."""
        hz, levels = self.solved_hz, np.log(impedances + np.finfo(float).tiny)
        tops = [
            (at, port) for port, own in enumerate(levels.T) for at in find_peaks(own, prominence=np.log(_PROMINENCE))[0]
        ]
        chosen: list[tuple[int, int]] = []
        for at, port in sorted(tops, key=levels.__getitem__, reverse=True):
            if len(chosen) < _MOST_PEAKS and all(abs(at - other) > 1 for other, _ in chosen):
                chosen.append((at, port))
        peaks = [self._top(port, hz[at - 1 : at + 2], float(impedances[at, port])) for at, port in chosen]
        return sorted(peaks, key=lambda peak: -peak.ohms)

    def _top(self, port: int, around: Array, sampled: float) -> Peak:
        peak, (low, high) = Peak(self.system.input_names[port], float(around[1]), sampled), around[::2]
        # A lossless resonance has no top, and cannot be solved on its pole.
        with suppress(EkmorError):
            found = minimize_scalar(
                lambda share: -self._own_impedances(np.array([low + share * (high - low)]))[0, port],
                bounds=(0, 1),
                options={"xatol": _TOP_PRECISION},
            )
            if -found.fun > sampled:
                return Peak(peak.port, float(low + found.x * (high - low)), float(-found.fun))
        return peak

    def highest(self) -> Peak:
        """The largest impedance in the band, which may be at one of its ends."""
        assert self.impedances is not None
        at, port = np.unravel_index(self.impedances.argmax(), self.impedances.shape)
        return Peak(self.system.input_names[port], float(self.solved_hz[at]), float(self.impedances[at, port]))

    def spans_above(self, ohms: float) -> list[Band]:
        """The bands in which some port's impedance is higher. Their ends are interpolated, on log axes."""
        assert self.impedances is not None
        x, y = np.log(self.solved_hz), np.log(self.impedances.max(axis=1) / ohms + np.finfo(float).tiny)
        at = np.flatnonzero(np.diff(y > 0))
        crossings = x[at] - y[at] * (x[at + 1] - x[at]) / (y[at + 1] - y[at])
        edges = np.exp(np.r_[x[:1][y[:1] > 0], crossings, x[-1:][y[-1:] > 0]]).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def save(self, path: PathLike, parameter: str | None, z0: float) -> None:
        system = self.system
        if is_touchstone(path):
            write_touchstone(system, Path(path), parameter, z0, self.hz, self.response)
            return
        letter, matrices = "H", self.response(self.hz)
        if parameter or system.drives:
            letter = (parameter or "z").upper()
            matrices = NetworkParameters(system, letter.lower(), z0, self.response).at(self.hz)
        pairs = [f"{letter}({seen},{driven})" for seen in system.output_names for driven in system.input_names]
        table = np.c_[self.hz, np.ascontiguousarray(matrices).reshape(len(self.hz), -1).view(float)]
        write_csv(path, [("hz", *(f"{part} {pair}" for pair in pairs for part in ("re", "im"))), *table.tolist()])
