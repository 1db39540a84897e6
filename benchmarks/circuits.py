"""Seeded circuits that are hard on a reduction. The tests use them too."""

import numpy as np

import ekmor_gpu as ek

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


def plane(cells: int, ports: int, seed: int = 0) -> tuple[str, list[str]]:
    """A square plane of LC cells behind one regulator, and sites for decaps. Its hundreds of resonances overlap."""
    side, lines = round(cells**0.5), ["Rreg n0_0 reg 1m", "Lreg reg 0 1n"]
    for x, y in np.ndindex(side, side):
        lines.append(f"C{x}_{y} n{x}_{y} 0 10p")
        for way, end in (("x", (x + 1, y)), ("y", (x, y + 1))):
            if max(end) < side:
                middle = f"{way}{x}_{y}"
                lines += [f"R{middle} n{x}_{y} {middle} 0.2", f"L{middle} {middle} n{end[0]}_{end[1]} 20p"]
    sites = np.sort(np.random.default_rng(seed).permutation(side * side)[:ports])
    return "\n".join(lines) + "\n", [f"n{site // side}_{site % side}" for site in sites]


def resonant_network(seed: int, nodes: int) -> tuple[str, list[str], float, float]:
    """An RC network with one branch of Q from 300 to 2e7 near a port, its ports, and the branch's frequency and Q."""
    random = np.random.default_rng(seed)
    elements, ports = random_network(seed, "rc", nodes, 2)
    hz, q, ohms = np.exp(random.uniform(np.log([1e6, 300, 1]), np.log([1e10, 2e7, 100])))
    node, omega = f"n{min(int(ports[0][1:]) + random.integers(3), nodes - 1)}", 2 * np.pi * hz
    if seed % 2:
        # A crystal to ground, which is `ohms` at resonance and open elsewhere.
        z = ohms * q
        elements += f"Rq {node} q1 {ohms}\nLq q1 q2 {z / omega}\nCq q2 0 {1 / (z * omega)}\n"
    else:
        # A tank in a leak to ground, which is a hundred times `ohms` at resonance and a short elsewhere.
        z = 100 * ohms / q
        elements += f"Rs {node} q1 {ohms}\nRq q1 0 {z * q}\nLq q1 0 {z / omega}\nCq q1 0 {1 / (z * omega)}\n"
    return elements, ports, hz, q


def stiff_structure(modes: int = 175, seed: int = 0) -> ek.DescriptorSystem:
    """A dense model of a chain of unequal masses and springs with 1% damping, in positions and velocities.

    Its stiffnesses span six decades. Two forces go in, and two positions elsewhere come out.
    """
    random = np.random.default_rng(seed)
    masses, springs = random.uniform(0.5, 2, modes), 1e4 * 10 ** random.uniform(0, 6, modes + 1)
    K = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    squares, shapes = np.linalg.eigh(K / np.sqrt(np.outer(masses, masses)))
    turn = np.linalg.qr(random.normal(size=(modes, modes)))[0]
    stiffness, damping = (turn @ np.diag(each) @ turn.T for each in (squares, 0.02 * np.sqrt(squares)))
    A = np.block([[np.zeros((modes, modes)), np.eye(modes)], [-stiffness, -damping]])
    places = turn @ shapes[[modes // 5, modes // 2]].T
    B, L = np.vstack([0 * places, places]), np.hstack([places.T, 0 * places.T])
    return ek.DescriptorSystem(None, A, B, L, band=(0.1, 1e3))


def post_layout(stages: int, fingers: int = 2, segments: int = 8, seed: int = 0) -> str:
    """A subcircuit `chain in out vdd vss` of inverters, as an extractor writes it.

    Wires couple to their neighbours, and the supplies are rails that a strap feeds every ten stages.
    """
    random, lines, devices = np.random.default_rng(seed), list[str](), list[str]()

    def add(letter: str, a: str, b: str, value: float) -> None:
        lines.append(f"{letter}{len(lines)} {a} {b} {value * random.uniform(0.5, 1.5):.5g}")

    for stage in range(stages + 1):
        wire = [f"w{stage}.n{at}" for at in range(segments + 1)]
        wire[0], wire[-1] = "in" if stage == 0 else wire[0], "out" if stage == stages else wire[-1]
        for at in range(segments):
            add("R", wire[at], wire[at + 1], 6)
            add("C", wire[at + 1], "vss", 1e-16)
            if 0 < stage < stages and at:
                add("C", wire[at], f"w{stage - 1}.n{at}", 3e-17)
        if stage == stages:
            break
        for rail, model, width in (("vdd", "pch", 2), ("vss", "nch", 1)):
            taps = [f"{rail}.n{stage}_{at}" for at in range(segments + 1)]
            add("R", taps[0], f"{rail}.n{stage - 1}_{segments}" if stage % 10 else rail, 0.3)
            for at in range(segments):
                add("R", taps[at], taps[at + 1], 0.05)
            for finger in range(fingers):
                drain, gate, source = (f"{net}.t{len(devices)}" for net in (f"w{stage + 1}", f"w{stage}", rail))
                for terminal, node, ohms in (
                    (drain, f"w{stage + 1}.n0", 12),
                    (gate, wire[-1], 90),
                    (source, taps[finger], 12),
                ):
                    add("R", terminal, node, ohms)
                devices.append(f"M{len(devices)} {drain} {gate} {source} {taps[-1]} {model} w={width}u l=0.13u")
    return "\n".join(["* a chain of inverters", ".subckt chain in out vdd vss", *devices, *lines, ".ends", ""])
