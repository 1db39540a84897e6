"""`ekmor tran` against stepping the full model, at all nodes, and on a circuit that does not reduce."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

import ekmor_gpu as ek
from benchmarks.circuits import random_network, rlc_line
from benchmarks.common import EKMOR, data_folder, judge, run, show_machine, timed
from ekmor_gpu._analysis.transient.probes import probes_of
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._load import read_source

ALL_NODES = """
import sys, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
ek.tran_all_nodes(sys.argv[1], backend="cpu").save(sys.argv[2])
print(peak_bytes())
"""


def step_full_model(path: Path) -> np.ndarray:
    """The trapezoidal rule with one SciPy factorization. It gives the swing about DC, which needs no second one."""
    circuit = read_source(str(path))
    window = circuit.transient
    stimulus = stimulus_of(circuit, probes_of(circuit, None, []), window, [])
    t, m = np.arange(round(window.stop / window.step) + 1) * window.step, stimulus.dynamics.matrices
    u = np.column_stack([np.interp(t, *stimulus.inputs.corners(column)) for column in range(m.B.shape[1])])
    factor, forward = splu((2 / window.step * m.E - m.A).tocsc()), 2 / window.step * m.E + m.A
    x, swing = np.zeros(m.size), np.zeros((len(t), m.L.shape[0]))
    for at in range(1, len(t)):
        x = factor.solve(forward @ x + m.B @ (u[at] + u[at - 1] - 2 * u[0]))
        swing[at] = m.L @ x
    return swing


def against_stepping(folder: Path) -> None:
    path = data_folder() / "ibmpg/ibmpg2t.spice.xz"
    ours = run(*EKMOR, "tran", path, "-o", folder / "v.csv", "--backend", "cpu", repeats=3)[0]
    full, swing = timed(lambda: step_full_model(path))
    volts = np.loadtxt(folder / "v.csv", delimiter=",", skiprows=1)[:, 1:]
    print(f"ibmpg2t: the two differ by {abs(volts - volts[0] - swing).max():.1e} V")
    judge(f"stepping ({full:.1f} s) over ekmor tran ({ours:.1f} s)", full / ours, at_least=5)


def all_nodes(folder: Path) -> None:
    seconds, peak = run(sys.executable, "-c", ALL_NODES, data_folder() / "ibmpg/ibmpg2t.spice.xz", folder / "all.csv")
    judge("all nodes of ibmpg2t, seconds", seconds, at_most=15)
    judge("  GB", int(peak) / 1e9, at_most=2)


def without_a_small_model(folder: Path) -> None:
    path = data_folder() / "spice/xyce_cab_dak_sig_o_simple.cir"
    judge("a cable that does not reduce, seconds", run(*EKMOR, "tran", path, "-o", folder / "v.csv")[0], at_most=5)


def small_decks(folder: Path) -> None:
    """Of 10,000 rows each. The time is that of the call."""
    clock, mesh = "V1 s 0 PULSE(0 1 0 20p 20p 0.4n 1n)\nRs s n0 20\n", random_network(1, "rlc", 600)[0]
    line = "O1 n5 0 far 0 m\n.model m ltra r=40 l=250n c=100p len=0.2\nRf far 0 200\nCf far 0 1p\n"
    for name, elements in (("a mesh", mesh), ("a ladder", rlc_line(300)[0]), ("a mesh and a lossy line", mesh + line)):
        (folder / "deck.sp").write_text(f"* t\n{clock}{elements}.tran 10p 100n\n.print tran v(n5)\n")
        seconds, found = timed(lambda: ek.tran(folder / "deck.sp"))
        assert found.converged
        judge(f"100 clock periods on {name}, {found.full_order} unknowns, seconds", seconds, at_most=2)


def lumped_line(folder: Path) -> None:
    elements = f"* t\nV1 s 0 PULSE(0 1 0 0.1n 0.1n 1n 1u)\nRs s n0 30\n{rlc_line(3000)[0]}"
    (folder / "line.sp").write_text(f"{elements}.tran 10p 50n\n.print tran v(n3000)\n.end\n")
    ours, theirs = run(*EKMOR, "tran", folder / "line.sp")[0], run("ngspice", "-b", folder / "line.sp")[0]
    judge(f"3,000 sections: ngspice ({theirs:.1f} s) over ekmor tran ({ours:.1f} s)", theirs / ours, at_least=1)


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        small_decks(Path(scratch))
        lumped_line(Path(scratch))
        against_stepping(Path(scratch))
        all_nodes(Path(scratch))
        without_a_small_model(Path(scratch))
