"""The default call on a field solver's netlists, reading included, judged against dense solves.

python -m benchmarks.dense_coupling
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import ekmor_gpu as ek
from benchmarks.common import judge, run, show_machine
from benchmarks.peec import write_peec

MICROWAVE, DEFAULT = (1e6, 4e10), (1.0, 1e12)
# The structure, its inductors, the band, the seconds to beat, and the frequencies at which it is judged.
JOBS = [
    ("spiral", 2040, MICROWAVE, 8, 6),
    ("bus", 960, MICROWAVE, 4, 12),
    ("pins", 960, DEFAULT, 15, 12),
    ("transformer", 960, DEFAULT, 15, 12),
    ("spiral", 5040, MICROWAVE, 60, 2),
]
REDUCE = """
import json, sys, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
model = ek.reduce(ek.load(sys.argv[1]), band=json.loads(sys.argv[3]))
model.save(sys.argv[2])
print(peak_bytes())
"""
# A model promises each Q up to this.
HIGHEST_Q = 1000


def solved_densely(system: ek.DescriptorSystem, hz: np.ndarray) -> np.ndarray:
    B = system.B.toarray()
    return np.array([system.L @ np.linalg.solve((2j * np.pi * f * system.E - system.A).toarray(), B) for f in hz])


def errors_against_dense_solves(
    system: ek.DescriptorSystem, model: ek.ReducedModel, hz: np.ndarray
) -> tuple[float, float]:
    """The largest error of S in 50 ohms, and the largest relative one of a conductor's Q, which is from Y11."""
    exact, found = solved_densely(system, hz), model.frequency_response(hz)
    ohms = 50 * np.eye(exact.shape[1])
    S, own_S = (np.linalg.solve(Z + ohms, Z - ohms) for Z in (exact, found))
    Y, own_Y = (np.linalg.inv(Z).diagonal(axis1=1, axis2=2) for Z in (exact, found))
    Q, own_Q = Y.imag / Y.real, own_Y.imag / own_Y.real
    # At a self-resonance Q passes through zero, so its error there is held against 1.
    return float(abs(own_S - S).max()), float((abs(own_Q - Q) / np.maximum(abs(Q), 1))[abs(Q) <= HIGHEST_Q].max())


def main() -> None:
    show_machine()
    for name, inductors, band, target, points in JOBS:
        with tempfile.TemporaryDirectory() as folder:
            netlist, saved = write_peec(Path(folder, "peec.sp"), name, inductors), Path(folder, "model.npz")
            seconds, peak = run(sys.executable, "-c", REDUCE, netlist, saved, json.dumps(band))
            model = ek.load_model(saved)
            # Below a megahertz, a dense solve of a floating conductor has lost its series resistance.
            hz = np.geomspace(max(band[0], 1e6), band[1], points + 1)[1:]
            of_s, of_q = errors_against_dense_solves(ek.load(netlist), model, hz)
        print(f"{name} {inductors}: {model.order} states, converged: {model.report.converged}")
        judge("  seconds", seconds, at_most=target)
        judge("  GB", int(peak) / 1e9, at_most=3)
        judge("  error of S", of_s, at_most=0.005)
        judge("  error of Q, in percent", 100 * of_q, at_most=2)


if __name__ == "__main__":
    main()
