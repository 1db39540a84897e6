"""Seeded RC nets with loops, bare nodes, couplings and zero ohms, and their exact admittance."""

import numpy as np

import ekmor_gpu as ek


def random_net(seed, nodes):
    """The counts of its nodes and pins, and its resistors and capacitors as rows of two nodes and a value."""
    random = np.random.default_rng(seed)
    pins = int(random.integers(1, min(nodes, 5) + 1))
    order = random.permutation(nodes)
    resistors = [(order[at], order[random.integers(at)], 10 ** random.uniform(0, 3)) for at in range(1, nodes)]
    resistors += [(*random.integers(nodes, size=2), 300.0) for _ in range(nodes // 5)]
    resistors += [(nodes - 1, nodes - 2, 0.0)] * (nodes > pins + 2) + [(0, -1, 1e5)] * (seed % 5 == 4)
    capacitors = [
        (node, -1, 10 ** random.uniform(-17, -14)) for node in range(nodes) if not node or random.random() < 0.7
    ]
    capacitors += [(*random.integers(nodes, size=2), 2e-16) for _ in range(nodes // 6)]
    return nodes, pins, np.array(resistors).reshape(-1, 3), np.array(capacitors)


def as_arrays(nets, move=np.asarray):
    def offsets(counts):
        return move(np.r_[0, np.cumsum(list(counts))])

    nodes, pins, resistors, capacitors = zip(*nets, strict=True)
    return ek.NetArrays(
        node_offsets=offsets(nodes),
        pin_offsets=offsets(pins),
        resistor_offsets=offsets(map(len, resistors)),
        resistor_nodes=move(np.vstack(resistors)[:, :2].astype(int)),
        resistances=move(np.vstack(resistors)[:, 2]),
        capacitor_offsets=offsets(map(len, capacitors)),
        capacitor_nodes=move(np.vstack(capacitors)[:, :2].astype(int)),
        capacitances=move(np.vstack(capacitors)[:, 2]),
    )


def admittance(net, hz):
    """By dense solves of the nodal equations, with a branch current for each zero ohm."""
    nodes, pins, resistors, capacitors = net

    def incidence(rows):
        unit = np.eye(nodes + 1, nodes)
        return unit[rows[:, 0].astype(int)] - unit[rows[:, 1].astype(int)]

    wires, shorts = resistors[resistors[:, 2] > 0], incidence(resistors[resistors[:, 2] == 0])
    G = incidence(wires).T / wires[:, 2] @ incidence(wires)
    C = incidence(capacitors).T * capacitors[:, 2] @ incidence(capacitors)
    Y = np.array([np.block([[G + 2j * np.pi * f * C, shorts.T], [shorts, np.zeros((len(shorts),) * 2)]]) for f in hz])
    return Y[:, :pins, :pins] - Y[:, :pins, pins:] @ np.linalg.solve(Y[:, pins:, pins:], Y[:, pins:, :pins])
