"""Seeded passive circuits over the values and bands that designers use, and loads to attach to them."""

from dataclasses import dataclass

import numpy as np

FAMILIES = ("rlc", "rlck", "floating", "gigaohm", "filter", "rc")


@dataclass(frozen=True)
class RandomCircuit:
    """A netlist's elements, its pins and its band. `ohms` and `omega` are the scales of its values."""

    elements: str
    pins: list[str]
    band: tuple[float, float]
    ohms: float
    omega: float


class _Builder:
    def __init__(self, seed: int) -> None:
        self.random, self.lines, self.inductors = np.random.default_rng(seed), list[str](), list[str]()
        self.ohms, self.omega = self.spread(10, 2), self.spread(2 * np.pi * 3e7, 2.5)

    def spread(self, middle: float, decades: float) -> float:
        return float(middle * 10 ** self.random.uniform(-decades, decades))

    def add(self, letter: str, a: str, b: str, share: float = 1.0) -> None:
        """An element within a decade of `share` times the circuit's own scale."""
        scale = {"R": self.ohms, "L": self.ohms / self.omega, "C": 1 / (self.ohms * self.omega)}[letter]
        self.lines.append(f"{letter}{len(self.lines)} {a} {b} {self.spread(share * scale, 1):.9g}")
        if letter == "L":
            self.inductors.append(f"L{len(self.lines) - 1}")

    def coil(self, a: str, b: str) -> None:
        """An inductor with a Q from under one to some thousands."""
        inner = f"m{len(self.lines)}"
        self.add("L", a, inner)
        self.add("R", inner, b, self.spread(0.03, 1))

    def couple(self) -> None:
        for first, second in zip(self.inductors[::2], self.inductors[1::2], strict=False):
            self.lines.append(f"K{len(self.lines)} {first} {second} {1 - self.spread(0.03, 1.5):.6g}")


def random_circuit(seed: int, nodes: int | None = None, pins: int | None = None) -> RandomCircuit:
    """The seed chooses the family too. A `filter` has a pin behind an inductor, and `floating` has no DC path."""
    build, family = _Builder(seed), FAMILIES[seed % len(FAMILIES)]
    random = build.random
    nodes = nodes or int(random.integers(2, 7) if family == "filter" else random.integers(4, 40))
    share_of_coils = {"rc": 0.0, "filter": 0.9}.get(family, 0.4) * min(1, 40 / nodes)
    for node in range(nodes):
        is_bare_pin = family == "filter" and not node
        if not is_bare_pin and (random.random() < 0.8 or node < 2):
            build.add("C", f"n{node}", "0", min(1, 10 / nodes))
        if node and (random.random() < share_of_coils or (family, node) == ("filter", 1)):
            build.coil(*random.permutation([f"n{node}", f"n{node - 1}"]))
        elif node:
            build.add("R", f"n{node}", f"n{random.integers(max(node - 6, 0), node)}", 0.1)
        if node > 2 and random.random() < 0.25:
            build.add("C" if random.random() < 0.5 else "R", f"n{node}", f"n{random.integers(max(node - 9, 1), node)}")
    if family == "gigaohm":
        build.lines.append(f"Rleak n{nodes - 1} 0 {build.spread(1e10, 1):.6g}")
    elif family != "floating" and random.random() < 0.85:
        build.add("R", f"n{nodes - 1}", "0", build.spread(100, 2))
    if family == "rlck":
        build.couple()
    others = random.choice(np.arange(1, nodes), (pins or int(random.integers(1, min(nodes, 4) + 1))) - 1, replace=False)
    high = build.spread(build.omega / (2 * np.pi), 1.3)
    band = max(high / build.spread(3e4, 3.5), 1.0), high
    return RandomCircuit(
        "\n".join(build.lines) + "\n", [f"n{at}" for at in (0, *others)], band, build.ohms, build.omega
    )


def random_loads(circuit: RandomCircuit, seed: int) -> np.ndarray:
    """For each pin, the ohms, henries and farads of a series load. Its Q may be far above one."""
    random = np.random.default_rng(seed)
    ohms, reactances, susceptances = circuit.ohms * 10 ** random.uniform(-2.5, 2.5, (3, len(circuit.pins)))
    return np.column_stack([ohms, reactances / 30 / circuit.omega, 30 / (susceptances * circuit.omega)])
