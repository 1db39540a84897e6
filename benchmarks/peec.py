"""Netlists as a field solver writes them, in which every inductor couples to every parallel one.

    python -m benchmarks.peec spiral|transformer|bus|pins INDUCTORS OUT.sp

A conductor is a chain of straight bars. Each bar is a bundle of filaments, a resistor and an inductor each, which
gives it skin and proximity effect. Lengths are in metres.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

MICRON = 1e-6
OXIDE_PERMITTIVITY, COPPER_RESISTIVITY = 3.9 * 8.854e-12, 1.72e-8
# Filaments across a bar's width, and through its thickness.
ACROSS, THROUGH = 5, 2


@dataclass(frozen=True)
class Structure:
    """Each conductor is the list of its corners. Its two ends are pins."""

    conductors: list[np.ndarray]
    width: float
    thickness: float
    on_silicon: bool = True  # otherwise the plane z = 0 is ground


@dataclass(frozen=True)
class Bar:
    start: np.ndarray
    end: np.ndarray
    nodes: tuple[str, str]

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.end - self.start))


def square_spiral(height: float, turns: int = 3, side: float = 200 * MICRON, pitch: float = 13 * MICRON) -> np.ndarray:
    headings = np.tile([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]], (turns, 1))
    lengths = side - pitch * np.maximum((np.arange(4 * turns) - 1) // 2, 0)
    return np.cumsum(np.vstack([[0, 0, height], headings * lengths[:, None]]), axis=0)


def parallel_wires(count: int, length: float, pitch: float, height: float) -> list[np.ndarray]:
    return [np.array([[0, at * pitch, height], [length, at * pitch, height]]) for at in range(count)]


STRUCTURES = {
    "spiral": Structure([square_spiral(9 * MICRON)], 10 * MICRON, 3 * MICRON),
    "transformer": Structure([square_spiral(9 * MICRON), square_spiral(14 * MICRON)], 10 * MICRON, 3 * MICRON),
    "bus": Structure(parallel_wires(16, 2e-3, 4 * MICRON, 6 * MICRON), 2 * MICRON, MICRON),
    "pins": Structure(parallel_wires(8, 5e-3, 5e-4, 6e-4), 2e-4, 1.5e-4, on_silicon=False),
}


def bars_of(structure: Structure, inductors: int) -> list[Bar]:
    sides = sum(len(corners) - 1 for corners in structure.conductors)
    cuts, bars = max(round(inductors / (ACROSS * THROUGH * sides)), 1), []
    for index, corners in enumerate(structure.conductors):
        points = np.vstack([*(np.linspace(a, b, cuts, endpoint=False) for a, b in pairwise(corners)), corners[-1]])
        names = [f"a{index}", *(f"n{index}_{at}" for at in range(1, len(points) - 1)), f"b{index}"]
        bars += [Bar(*ends, nodes) for ends, nodes in zip(pairwise(points), pairwise(names), strict=True)]
    return bars


def partial_inductances(structure: Structure, bars: list[Bar]) -> np.ndarray:
    """Neumann's integral between the filaments. A filament lies at its geometric mean distance from itself."""
    across, through = (np.array(list(np.ndindex(ACROSS, THROUGH))) + 0.5).T / [[ACROSS], [THROUGH]] - 0.5
    starts, ends = [], []
    for bar in bars:
        sideways = np.cross(bar.end - bar.start, [0, 0, 1]) / bar.length
        offsets = np.outer(across * structure.width, sideways) + np.outer(through * structure.thickness, [0, 0, 1])
        starts.append(bar.start + offsets)
        ends.append(bar.end + offsets)
    start, end = np.vstack(starts), np.vstack(ends)
    own_distance = 0.2235 * (structure.width / ACROSS + structure.thickness / THROUGH)
    henries = np.zeros((len(start), len(start)))
    for axis in (0, 1):
        along = np.flatnonzero(abs(end - start).argmax(axis=1) == axis)
        y, z = start[along, 1 - axis], start[along, 2]
        distance = np.maximum(np.hypot(y[:, None] - y, z[:, None] - z), own_distance)
        a, b = start[along, axis], end[along, axis]
        for sign, x in ((1, b[:, None] - a), (1, a[:, None] - b), (-1, a[:, None] - a), (-1, b[:, None] - b)):
            henries[np.ix_(along, along)] += sign * 1e-7 * (x * np.arcsinh(x / distance) - np.hypot(x, distance))
    return henries


def capacitor_lines(structure: Structure, bars: list[Bar]) -> Iterator[str]:
    width, thickness = structure.width, structure.thickness
    for index, bar in enumerate(bars):
        oxide = OXIDE_PERMITTIVITY * bar.length * (width / bar.start[2] + 0.6) / 2
        for node in bar.nodes:
            below = f"s{index}_{node}" if structure.on_silicon else "0"
            yield f"Co{index}_{node} {node} {below} {oxide:.6g}"
            if structure.on_silicon:
                # Silicon of 10 ohm cm, which relaxes in 10.5 ps.
                yield f"R{below} {below} 0 {0.5 / bar.length:.6g}\nC{below} {below} 0 {21e-12 * bar.length:.6g}"
        heading = (bar.end - bar.start) / bar.length
        for earlier, other in enumerate(bars[:index]):
            apart = (other.start + other.end - bar.start - bar.end) / 2
            if heading @ (other.end - other.start) <= 0 or abs(apart @ heading) >= bar.length / 2:
                continue
            beside, above = abs(np.cross(apart, heading)[2]), abs(apart[2])
            if above < thickness and width < beside < 2.6 * width:
                squares = thickness / (beside - width) + 0.3
            elif above > thickness and beside < width / 2:
                squares = width / (above - thickness)
            else:
                continue
            yield f"Cc{index}_{earlier} {bar.nodes[1]} {other.nodes[1]} {OXIDE_PERMITTIVITY * bar.length * squares:.6g}"


def netlist_lines(name: str, inductors: int) -> Iterator[str]:
    structure = STRUCTURES[name]
    bars = bars_of(structure, inductors)
    henries = partial_inductances(structure, bars)
    yield f"* A {name} of {len(henries)} filaments"
    yield f".subckt peec {' '.join(f'a{at} b{at}' for at in range(len(structure.conductors)))}"
    for filament, own in enumerate(henries.diagonal().tolist()):
        bar = bars[filament // (ACROSS * THROUGH)]
        ohms = COPPER_RESISTIVITY * bar.length * ACROSS * THROUGH / (structure.width * structure.thickness)
        yield f"R{filament} {bar.nodes[0]} f{filament} {ohms:.9g}\nL{filament} f{filament} {bar.nodes[1]} {own:.12g}"
    yield from capacitor_lines(structure, bars)
    roots = np.sqrt(henries.diagonal())
    for row, couplings in enumerate(henries / roots / roots[:, None]):
        yield from (f"K{row}_{at} L{row} L{at} {k:.9g}" for at, k in enumerate(couplings[:row].tolist()) if k)
    yield ".ends"


def write_peec(path: Path, name: str, inductors: int) -> Path:
    with open(path, "w") as file:
        file.writelines(f"{line}\n" for line in netlist_lines(name, inductors))
    return path


if __name__ == "__main__":
    write_peec(Path(sys.argv[3]), sys.argv[1], int(sys.argv[2]))
