"""Awkward but ordinary transient decks, from a seed."""

from dataclasses import dataclass

import numpy as np

STOP = 1e-8


@dataclass
class Deck:
    elements: str
    printed: list
    rows: int

    def text(self):
        return f"* deck\n{self.elements}.tran {STOP / self.rows} {STOP}\n.print tran {' '.join(self.printed)}\n"


def random_deck(seed):
    """Stages of R, L and C, joined by a line, a resistor or a controlled source. Nothing feeds back."""
    random, lines, printed = np.random.default_rng(seed), [], []

    def around(low, high):
        return f"{10 ** random.uniform(low, high):.4g}"

    def add(kind, *fields):
        lines.append(" ".join([f"{kind}{len(lines)}", *map(str, fields)]))
        return f"{kind}{len(lines) - 1}"

    def waveform(size):
        delay, edge = f"{random.uniform(0.03, 0.5) * STOP:.5g}", random.choice([f"{1e-9 * STOP:g}", around(-12, -9.5)])
        return random.choice(
            [
                f"PULSE(0 {size} {delay} {edge} {edge} {around(-11, -10)} {STOP})",
                f"PULSE({-size / 3} {size} {delay} {edge} {around(-11, -9.5)} {around(-9.5, -9)} 2.7n)",
                f"PWL(0 0 {delay} 0 {float(delay) + float(edge):.13g} {size} {0.8 * STOP} {size / 2})",
                f"SIN(0 {size} {around(8, 9.3)} {delay})",
                f"EXP(0 {size} {delay} {around(-11, -9)} {0.7 * STOP} {around(-10, -9)})",
            ]
        )

    def stage(name):
        nodes = [f"{name}{at}" for at in range(random.integers(2, 7))]
        add("R", nodes[0], 0, around(1.3, 3.5))
        for at, node in enumerate(nodes[1:], 1):
            other = nodes[random.integers(at)]
            if random.random() < 0.35:
                add("L", other, other := f"{node}_l", around(-9.5, -8))
            add("R", other, node, around(0, 2.7))
            if random.random() < 0.8:
                add("C", node, random.choice([0, 0, nodes[0]]), around(-13, -11.3))
        add("R", nodes[-1], 0, around(1.5, 4))
        return nodes

    def drive(node):
        if random.random() < 0.5:
            add("I", 0, node, waveform(0.01))
        else:
            add("V", source := f"s{len(lines)}", 0, waveform(1.0))
            add("R", source, node, around(1, 2.3))

    nodes = stage("a")
    drive(nodes[0])
    for name in "bcd"[: random.integers(1, 4)]:
        last, nodes = nodes[-1], stage(name)
        kind, inner = random.choice(list("EFGHTTR")), f"{name}_in"
        if kind in "FH":
            sensor = add("V", last, f"{name}_sensed", 0)
            add("R", f"{name}_sensed", 0, around(2, 3))
        if kind == "T":
            add("T", last, 0, nodes[0], 0, f"Z0={around(1.4, 2.1)}", f"TD={around(-9.7, -8.8)}")
        elif kind == "R":
            add("R", last, nodes[0], around(0, 3))
        elif kind in "EH":
            add(kind, inner, 0, *([last, 0, around(-1, 1.5)] if kind == "E" else [sensor, around(1, 3)]))
            add("R", inner, nodes[0], around(1, 2))
            printed.append(f"v({inner})")
        else:
            add(kind, 0, nodes[0], *([last, 0, around(-3, -1)] if kind == "G" else [sensor, around(-1, 1)]))
        if random.random() < 0.3:
            drive(random.choice(nodes))
    printed = [*printed[-1:] * random.integers(2), f"v({nodes[-1]})"]
    return Deck("\n".join(lines) + "\n", printed, int(random.choice([7, 20, 100, 500])))
