"""Seeded random networks, before and after, against dense solves that share no code with the product."""

import re

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from support import oracle

import ekmor_gpu as ek

pytestmark = pytest.mark.usefixtures("kernels")


def random_netlist(seed, with_devices):
    """Five nets with loops and couplings. Transistors, or else cells of an undefined subcircuit, are the terminals."""
    random, lines = np.random.default_rng(seed), []
    nets = [[f"n{net}_{at}" for at in range(random.integers(1, 70))] for net in range(5)]
    for net in nets:
        for at in range(1, len(net)):
            for other in set(random.integers(max(at - 4, 0), at, 1 + (random.random() < 0.2))):
                lines.append(f"R{len(lines)} {net[at]} {net[other]} {10 ** random.uniform(-1, 2):.6g}")
        for node in net:
            far = random.choice(["0", "0", random.choice(nets[random.integers(5)])])
            lines.append(f"C{len(lines)} {node} {far} {10 ** random.uniform(-18, -15):.6g}")
    for at in range(12):
        nodes = " ".join(random.choice(nets[net]) for net in (at % 2, 2, 3 + at % 2, 4))
        lines.append(f"M{at} {nodes} nch w=0.5u l=0.15u" if with_devices else f"X{at} {nodes} cell")
    return "\n".join(["* random", *lines, ""])


class Network:
    def __init__(self, text):
        rows = [line.split() for line in text.splitlines()[1:]]
        ends = [node for row in rows for node in row[1 : 3 if row[0][0] in "RC" else 5]]
        index = {node: at for at, node in enumerate(dict.fromkeys(["0", *ends]))}
        self.G, self.C = np.zeros((2, len(index), len(index)))
        self.values = [float(row[3]) for row in rows if row[0][0] in "RC"]
        for name, a, b, value, *_ in (row for row in rows if row[0][0] in "RC"):
            matrix, weight = (self.G, 1 / float(value)) if name[0] == "R" else (self.C, float(value))
            matrix[index[a], index[b]] += weight
            matrix[index[b], index[a]] += weight
        self.terminals = np.array([index[node] for row in rows if row[0][0] in "MX" for node in row[1:5]])
        self.net = connected_components(self.G)[1]
        self.are_joined = self.net[self.terminals, None] == self.net[self.terminals]
        self.charging = (self.C * (self.net[:, None] != self.net)).sum(axis=1)

    def between_nets(self):
        """Farads between the nets of each two terminals, and to ground."""
        member = self.net[np.r_[0, self.terminals], None] == self.net
        return (member @ self.C @ member.T) * ~(member[:, None] == member).all(axis=2)

    def ohms_and_delays(self):
        """From each terminal to each other of its net."""
        ohms, delays = np.zeros((2, *self.are_joined.shape))
        laplacian = np.diag(self.G.sum(axis=1)) - self.G
        for row, driver in enumerate(self.terminals):
            free = np.flatnonzero((self.net == self.net[driver]) & (np.arange(len(self.net)) != driver))
            Z = np.zeros_like(laplacian)
            Z[np.ix_(free, free)] = np.linalg.inv(laplacian[np.ix_(free, free)])
            ohms[row], delays[row] = Z.diagonal()[self.terminals], (Z @ self.charging)[self.terminals]
        return ohms, delays


@pytest.mark.parametrize("mode", ["devices", "own nodes", "cells"])
@pytest.mark.parametrize("seed", range(25))
def test_random_networks(write, tmp_path, seed, mode):
    text = random_netlist(seed, mode != "cells")
    report = ek.shrink(write(text), tmp_path / "small.sp", keep_terminals=mode == "own nodes")
    before, after = Network(text), Network((tmp_path / "small.sp").read_text())
    assert (len(before.net) - 1, len(after.net) - 1) == report.nodes and min(after.values) > 0
    assert len(after.values) == report.resistors[1] + report.capacitors[1] < len(before.values)
    assert (after.are_joined == before.are_joined).all()
    assert np.allclose(after.between_nets(), before.between_nets(), rtol=1e-8, atol=1e-30)
    changes = [abs(new - old).max() for new, old in zip(after.ohms_and_delays(), before.ohms_and_delays(), strict=True)]
    assert changes[0] == pytest.approx(report.resistance_change, rel=1e-5, abs=1e-6)
    assert changes[1] == pytest.approx(report.elmore_change, rel=1e-5, abs=1e-20)
    assert report.error <= 0.01 and re.fullmatch(r"n\d_\d+", report.elmore_net)
    if mode != "devices":
        assert changes[0] < 1e-6 and changes[1] < 1e-20 and len(set(after.terminals)) == len(set(before.terminals))


def test_a_looser_setting_gives_fewer_nodes(write, tmp_path):
    path = write(random_netlist(1, True))
    nodes = [ek.shrink(path, tmp_path / "small.sp", tol=tol).nodes[1] for tol in (1e-4, 1e-2, 0.3)]
    assert nodes[0] > nodes[1] > nodes[2]


def test_a_slow_line_keeps_enough_nodes_for_its_waveform(write, tmp_path):
    sections = "".join(f"R{at} n{at} n{at + 1} 10\nC{at} n{at + 1} 0 1f\n" for at in range(300))
    path = write(f"* t\nV1 n0 0 pwl(0 0 10p 1)\n{sections}.tran 10p 1n\n.print tran v(n300) v(n30)\n")
    report = ek.shrink(path, tmp_path / "small.sp")
    assert report.nodes[1] < 60 and abs(ek.tran(tmp_path / "small.sp").volts - ek.tran(path).volts).max() < 0.01


def test_a_grid_with_all_its_loads(grid, tmp_path):
    path = grid(6000, loads=1500)
    text = re.sub(r"(?m)^(C.* \S+)p$", r"\1f", path.read_text())
    # An extractor cuts each wire into pieces, and those are what can go.
    text = re.sub(r"(?m)^(Rx\S+) (\S+) (\S+) (\S+)$", r"\1 \2 m\1 \4\n\1b m\1 \3 \4\nC\1 m\1 0 0.2f", text)
    path.write_text(text)
    report = ek.shrink(path, tmp_path / "small.sp")
    before, after = (ek.load(each, port_count=20) for each in (path, tmp_path / "small.sp"))
    assert report.nodes[1] < 0.75 * report.nodes[0]
    assert all(new <= old for old, new in (report.resistors, report.capacitors))
    assert before.input_names == after.input_names
    assert oracle.error_of(after, before, [0, 1e9, 3e10]) < 0.01
