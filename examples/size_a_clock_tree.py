"""Sizes a clock tree's wires for the least skew, once by RCTrees and once by Elmore's delay. ngspice judges both.

It needs PyTorch, Matplotlib and ngspice. Give the name of the plot to draw.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import ekmor_gpu as ek

DRIVER_OHMS, SLEW, OHMS_A_MICRON, FARADS_A_MICRON, FRINGE_A_MICRON = 10.0, 8e-12, 1.5, 0.06e-15, 0.08e-15

# A binary tree of 32 sinks, whose wires and loads are all unequal.
random, nodes = np.random.default_rng(1), np.arange(63)
parents, sinks = (nodes - 1) // 2, nodes[31:]
microns = torch.tensor(300 * 0.75 ** np.floor(np.log2(nodes + 1)) * random.uniform(0.4, 1.6, 63) * (nodes > 0))
loads = torch.tensor(random.uniform(2e-15, 30e-15, 63) * (nodes >= 31))
is_child = torch.tensor(1.0 * (parents[:, None] == nodes))
paths, trees = torch.linalg.inv(torch.eye(63) - is_child), ek.RCTrees(parents, sinks)


def values(widths):
    """Each wire has half its capacitance at either end."""
    wires = microns * (FARADS_A_MICRON * widths + FRINGE_A_MICRON) / 2
    return OHMS_A_MICRON * microns / widths + DRIVER_OHMS * torch.tensor(nodes == 0), loads + wires + wires @ is_child


def by_ekmor(ohms, farads):
    return trees.timing(ohms, farads, SLEW).delays


def by_elmore(ohms, farads):
    return (paths @ (ohms * (farads @ paths)))[sinks]


def sized(delays):
    """Widths stay between a third and three times the usual."""
    free = torch.zeros(63, dtype=torch.float64, requires_grad=True)
    search = torch.optim.LBFGS([free], max_iter=150, line_search_fn="strong_wolfe")

    def loss():
        search.zero_grad()
        spread = (1e12 * delays(*values(3 ** free.tanh()))).var()
        spread.backward()
        return spread

    search.step(loss)
    return 3 ** free.detach().tanh()


def by_ngspice(ohms, farads):
    lines = ["* clock tree", f"V1 n-1 0 PWL(0 0 {SLEW / 0.8} 1)", ".tran 0.1p 0.5n"]
    lines += [f"R{at} n{at} n{parents[at]} {ohms[at]}\nC{at} n{at} 0 {farads[at]}" for at in nodes]
    lines += [f".meas tran t{at} when v(n{at})=0.5" for at in sinks]
    with tempfile.TemporaryDirectory() as folder:
        (deck := Path(folder, "tree.sp")).write_text("\n".join([*lines, ".end\n"]))
        printed = subprocess.run(["ngspice", "-b", deck], capture_output=True, text=True, check=True).stdout
    found = dict(line.replace(" ", "").split("=") for line in printed.splitlines() if line.count("=") == 1)
    return np.array([float(found[f"t{at}"]) for at in sinks]) - SLEW / 1.6


figure = Figure(figsize=(7, 3.6), layout="constrained")
axes = figure.subplots()
print(f"unsized: a skew of {1e12 * np.ptp(by_ngspice(*values(torch.ones(63)))):.2f} ps in ngspice")
for name, delays in (("Elmore", by_elmore), ("RCTrees", by_ekmor)):
    arrivals = 1e12 * by_ngspice(*values(sized(delays)))
    print(label := f"sized by {name}: a skew of {np.ptp(arrivals):.2f} ps in ngspice")
    axes.plot(arrivals - arrivals.mean(), "o", label=label)
axes.set(xlabel="sink", ylabel="arrival less the mean (ps)")
figure.legend(loc="outside upper center", ncols=2, fontsize="small")
figure.savefig(sys.argv[1] if sys.argv[1:] else "clock_skew.png", dpi=100)
