"""Seeded circuits that are hard on a reduction. The tests use them too."""

import numpy as np

KINDS = ("rc", "rlc", "singular", "floating", "cutsets")


def random_network(seed: int, kind: str, nodes: int = 30, ports: int = 3) -> tuple[str, list[str]]:
    """The elements of a connected network, and nodes to take as ports.

    rc, rlc: a capacitor to ground at every node. singular: nodes without one, and floating capacitors.
    floating: no DC path to ground. cutsets: nodes between inductors, and loops of them.
    """
    random, lines = np.random.default_rng(seed), list[str]()

    def add(letter: str, a: object, b: object, low: float, high: float) -> str:
        name = f"{letter}{len(lines)}"
        lines.append(f"{name} {a} {b} {np.exp(random.uniform(np.log(low), np.log(high))):.6g}")
        return name

    def nearby(node: int) -> str:
        return f"n{random.integers(max(node - 8, 0), node)}"

    inductors = []
    for node in range(nodes):
        if kind in ("rc", "rlc") or random.random() < 0.6 or not node:
            add("C", f"n{node}", 0, 1e-14, 1e-12)
        elif random.random() < 0.5:
            add("C", f"n{node}", nearby(node), 1e-14, 1e-12)
        if kind != "floating" and (random.random() < 0.1 or not node):
            add("R", f"n{node}", 0, 10, 1e3)
        for _ in range((1 + (random.random() < 0.4)) * bool(node)):
            if kind in ("rc", "floating") or random.random() < 0.75:
                add("R", f"n{node}", nearby(node), 1, 100)
            elif kind == "cutsets" and random.random() < 0.6:
                inductors.append(add("L", f"n{node}", other := nearby(node), 1e-11, 1e-9))
                if random.random() < 0.2:
                    add("L", f"n{node}", other, 1e-11, 1e-9)
            else:
                inner = f"m{len(lines)}"
                inductors.append(add("L", f"n{node}", inner, 1e-11, 1e-9))
                add("R", inner, nearby(node), 0.5, 20)
                if kind == "rlc":
                    add("C", inner, 0, 1e-14, 1e-13)
    for first, second in list(zip(inductors[::2], inductors[1::2], strict=False))[::2]:
        add("K", first, second, 0.1, 0.6)
    return "\n".join(lines) + "\n", [f"n{node}" for node in random.choice(nodes, ports, replace=False)]


def rlc_line(sections: int, ohms: float = 0.02) -> tuple[str, list[str]]:
    """A 50-ohm line of 1 nH sections with an open far end, and its two ends. Its Q is in the hundreds."""
    lines = ["Rleak n0 0 1e4", "Cin n0 0 0.2p"]
    for at in range(sections):
        lines += [f"R{at} n{at} m{at} {ohms}", f"L{at} m{at} n{at + 1} 1n", f"C{at} n{at + 1} 0 0.4p"]
    return "\n".join(lines) + "\n", ["n0", f"n{sections}"]
