"""A generator of multi-layer power grids."""

import re
from collections.abc import Iterator
from math import isqrt

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, atomic_write
from ekmor_gpu._types import Array

MAX_NODES = 1_000_000_000
_PAD_PITCH = 24


def generate_grid(
    path: PathLike,
    nodes: int,
    *,
    layers: int = 3,
    loads: int | None = None,
    inductive: bool = False,
    seed: int = 0,
    rail_to_rail: bool = False,
) -> None:
    """Write the SPICE netlist of a 1 V power grid with about `nodes` nodes.

    The lowest layer is a square mesh that carries the pulsed loads (by default on one node in 50).
    Each further layer is a mesh of four times the pitch and lower resistance, joined by vias. Pads
    feed the top layer, through package inductors if `inductive`. Every node has a capacitor.
    With `rail_to_rail`, a ground mesh lies beside it, and the loads and the capacitors lie between the two.
    """
    if not (4 <= nodes <= MAX_NODES and 1 <= layers <= 12 and seed >= 0):
        raise EkmorError(f"a grid needs 4 to {MAX_NODES:,} nodes, 1 to 12 layers and a seed of 0 or more.")
    side = max(isqrt(int(nodes / sum(16.0**-layer for layer in range(layers))) - 1) + 1, 2)
    loads = max(side * side // 50, 1) if loads is None else loads
    if not 1 <= loads <= side * side:
        raise EkmorError(f"this grid has room for 1 to {side * side:,} loads, not {loads:,}.")
    with atomic_write(path) as stream:
        for text in _sections(side, layers, loads, inductive, np.random.default_rng(seed)):
            stream.write((_with_ground_mesh(text) if rail_to_rail else text).encode())


def _with_ground_mesh(text: str) -> str:
    """Each wire and pad gets a twin, whose nodes have an s before their names."""
    twins = (re.sub(r" (n\d|pad|pkg)", r" s\1", wire) for wire in re.findall(r"(?m)^[RLV].*", text))
    twins = (f"{twin[0]}s{twin[1:-1]}{0 if twin[0] == 'V' else twin[-1]}\n" for twin in twins)
    return re.sub(r"(?m)^([CI]\S+) (\S+) 0 ", r"\1 \2 s\2 ", text) + "".join(twins)


def _sections(side: int, layers: int, loads: int, inductive: bool, random: np.random.Generator) -> Iterator[str]:
    yield f"* generated power grid: {side} x {side} nodes on the lowest of {layers} layers\n"
    for layer in range(layers):
        pitch = 4**layer
        for y in range(0, side, pitch):
            yield _row(layer, y, range(0, side, pitch), side, random.uniform(0.5, 1.5, (4, side)))
    pitch = 4 ** (layers - 1)
    places = range(0, side, pitch * max(_PAD_PITCH // pitch, 1))
    for x, y in ((x, y) for x in places for y in places):
        pad, fed = f"pad_{x}_{y}", f"pkg_{x}_{y}" if inductive else f"pad_{x}_{y}"
        yield f"V{pad} {pad} 0 1\nR{pad} {fed} n{layers - 1}_{x}_{y} 0.05\n"
        if inductive:
            yield f"L{pad} {pad} {fed} {random.uniform(20, 60):.4g}p\n"
    names = [f"n0_{at % side}_{at // side}" for at in np.sort(random.choice(side * side, loads, replace=False))]
    for name in names:
        peak, delay = random.uniform(1, 5), 100 * random.integers(10)
        yield f"I{name} {name} 0 10u pulse(10u {peak:.3g}m {delay}p 100p 100p 100p 2n)\n"
    printed = " ".join(f"v({name})" for name in names[:: -(-loads // 8)])
    yield f".tran 10p 5n\n.print tran {printed}\n.end\n"


def _row(layer: int, y: int, columns: range, side: int, spread: Array) -> str:
    pitch, ohms, lines = columns.step, 0.5 / 3**layer, []
    along, across, via, farads = spread.tolist()
    for x in columns:
        node = f"n{layer}_{x}_{y}"
        lines.append(f"C{node} {node} 0 {farads[x]:.4g}p\n")
        if x + pitch < side:
            lines.append(f"Rx{node} {node} n{layer}_{x + pitch}_{y} {ohms * along[x]:.4g}\n")
        if y + pitch < side:
            lines.append(f"Ry{node} {node} n{layer}_{x}_{y + pitch} {ohms * across[x]:.4g}\n")
        if layer:
            lines.append(f"Rv{node} {node} n{layer - 1}_{x}_{y} {0.1 * via[x]:.4g}\n")
    return "".join(lines)
