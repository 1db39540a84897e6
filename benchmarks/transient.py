"""`ekmor tran` against stepping the full model, and ngspice on an exported model against its grid."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

import ekmor_gpu as ek
from benchmarks.common import EKMOR, data_folder, judge, run, show_machine, timed
from ekmor_gpu._analysis.transient.probes import probes_of
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._load import read_netlist

# ngspice takes many minutes on the grid. Stopping it makes the ratio a lower bound.
PATIENCE = 45.0


def step_full_model(path: Path) -> np.ndarray:
    """The trapezoidal rule with one SciPy factorization. It gives the swing about DC, which needs no second one."""
    circuit = read_netlist(path, labelled="vileh")
    window = circuit.transient
    stimulus = stimulus_of(circuit, probes_of(circuit, None, []), window, [])
    t, m = np.arange(round(window.stop / window.step) + 1) * window.step, stimulus.matrices
    pulses = [np.interp(t, *shape.corners(window.step, window.stop)) for shape in stimulus.shapes]
    u = np.column_stack([*pulses, np.zeros((len(t), 2))])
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


def in_ngspice(folder: Path) -> None:
    ek.generate_grid(folder / "grid.sp", 10_000, loads=8, inductive=True)
    text = (folder / "grid.sp").read_text()
    loads, network = "".join(re.findall(r"(?m)^I.*\n", text)), re.sub(r"(?m)^[I.].*\n", "", text)
    (folder / "network.sp").write_text(network)
    pins = re.findall(r"(?m)^I\S+ (\S+)", loads)
    model = ek.reduce(ek.load(folder / "network.sp", pins), tol=1e-3)
    ek.export(model, folder / "rom.sp", keep_dc=True)
    control = f".control\ntran 10p 5n\nwrdata v.txt v({pins[0]})\nquit\n.endc\n.end\n"
    (folder / "bench.cir").write_text(f"* reduced\n.include rom.sp\nX1 {' '.join(pins)} rom\n{loads}{control}")
    reduced = run("ngspice", "-b", "bench.cir", cwd=folder, repeats=3)[0]
    volts = np.interp(np.linspace(0, 5e-9, 501), *np.loadtxt(folder / "v.txt").T)
    swing = step_full_model(folder / "grid.sp")[:, 0]
    print(f"generated grid, {model.report.full_order:,} unknowns -> {model.order} states:", end=" ")
    print(f"ngspice is within {abs(volts - volts[0] - swing).max() / np.ptp(swing):.1e} of the full model's swing")
    (folder / "bench.cir").write_text(network + loads + control)
    try:
        full, how = run("ngspice", "-b", "bench.cir", cwd=folder, timeout=PATIENCE)[0], ""
    except subprocess.TimeoutExpired:
        full, how = PATIENCE, "stopped unfinished after "
    judge(f"ngspice on the grid ({how}{full:.0f} s) over the model ({reduced:.2f} s)", full / reduced, at_least=50)


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        against_stepping(Path(scratch))
        in_ngspice(Path(scratch))
