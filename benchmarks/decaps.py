"""`ekmor decap` on IBM's grids, judged by SciPy's stepping of the deck with the written lines included."""

import json
import lzma
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import splu

from benchmarks.common import EKMOR, data_folder, judge, run, show_machine
from ekmor_gpu._analysis.transient.all_nodes import watched_pairs
from ekmor_gpu._analysis.transient.probes import Probes
from ekmor_gpu._analysis.transient.stimulus import stimulus_of
from ekmor_gpu._load import read_source


def worst_by_stepping(path: Path, steps: int = 2000) -> float:
    """By the trapezoidal rule."""
    circuit = read_source(str(path))
    pairs, window = watched_pairs(circuit), circuit.transient
    stimulus = stimulus_of(circuit, Probes.across([""] * len(pairs), *pairs.T, np.ones(len(pairs)), False), window, [])
    m, rate, u = (
        stimulus.dynamics.matrices,
        2 * steps / window.stop,
        stimulus.inputs.at(np.linspace(0, window.stop, steps + 1)),
    )
    factor, forward = splu((rate * m.E - m.A).tocsc(), "MMD_AT_PLUS_A"), rate * m.E + m.A
    x, worst = np.zeros(m.size), 0.0
    for both in u[1:] + u[:-1]:
        x = factor.solve(forward @ x + m.B @ both)
        worst = max(worst, abs(m.L @ x).max())
    return worst


def on(name: str, limit: float, most_seconds: float, folder: Path) -> None:
    path = data_folder() / f"ibmpg/{name}.spice.xz"
    seconds, printed = run(*EKMOR, "decap", path, "--limit", limit, "-o", folder / "decaps.sp", "--json")
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    judge(
        f"{name}: {1e9 * json.loads(printed)['farads']:.1f} nF for {limit} V, in seconds", seconds, at_most=most_seconds
    )
    judge("  GB", gigabytes, at_most=4)
    title, _, rest = lzma.decompress(path.read_bytes()).decode().partition("\n")
    (folder / "deck.sp").write_text(f"{title}\n.include decaps.sp\n{rest}")
    judge("  the worst change by SciPy's stepping", worst_by_stepping(folder / "deck.sp"), at_most=limit)
    ours, all_nodes = (
        run(*EKMOR, *words)[0] for words in (("decap", path, "--sensitivity"), ("tran", path, "--all-nodes"))
    )
    judge("  sensitivities over --all-nodes", ours / all_nodes, at_most=3)


if __name__ == "__main__":
    show_machine()
    with tempfile.TemporaryDirectory() as scratch:
        on("ibmpg1t", 0.18, 30, Path(scratch))
        if "--large" in sys.argv:
            on("ibmpg2t", 0.1268, 300, Path(scratch))
