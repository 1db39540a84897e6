"""New values without reading again, and one model for a box of them against a reduction for each sample.

`--against FOLDER` also loads with the install of another version in that folder.
"""

import argparse
import json
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

import ekmor_gpu as ek
from benchmarks.common import data_folder, judge, run, show_machine, timed, with_install

# The grid's resistors, the package's, the decaps, their resistors, and the inductors.
BOX = {
    " ".join(f"R{digit}*" for digit in range(1, 10)): (0.8, 1.2),
    "rr*": (0.8, 1.2),
    "C*": (0.7, 1.3),
    "riB*": (0.7, 1.3),
    "L*": (0.5, 1.5),
}
BAND, SAMPLES = (1.0, 1e11), 1000
LOADING = """
import sys, time, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
load, start = ek.load, time.perf_counter()
load(sys.argv[1], port_count=16)
print([time.perf_counter() - start, peak_bytes()])
"""


def new_values() -> None:
    reading, system = timed(lambda: ek.load(data_folder() / "ibmpg/ibmpg2t.spice.xz", port_count=800), 3)
    changing = timed(lambda: system.with_values(scale={"C*": 1.2, "R*": 0.9}))[0]
    judge(f"ibmpg2t: with_values ({changing:.3f} s) over reading ({reading:.2f} s)", changing / reading, at_most=0.2)


def loading(against: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ek.generate_grid(generated := Path(folder, "grid.sp"), 1_000_000)
        for path in (data_folder() / "ibmpg/ibmpg2t.spice.xz", generated):
            runs = [run(sys.executable, "-c", LOADING, path, **with_install(each))[1] for each in (None, against) * 5]
            ours, theirs = np.median(np.reshape(list(map(json.loads, runs)), (-1, 2, 2)), axis=0)
            judge(f"loading {path.name}: time over the other's", ours[0] / theirs[0], at_most=1.1)
            judge("  peak memory over the other's", ours[1] / theirs[1], at_most=1.1)


def box_of_values() -> None:
    system = ek.load(data_folder() / "ibmpg/ibmpg1t.spice.xz", port_count=16)
    building, model = timed(lambda: ek.reduce(system, band=BAND, vary=BOX, backend="cpu"))
    nominal, random = ek.reduce(system, band=BAND, backend="cpu"), np.random.default_rng(1)
    judge(f"ibmpg1t: {model.order} states over the nominal {nominal.order}", model.order / nominal.order, at_most=2)
    samples, corners = random.uniform(*np.transpose([*BOX.values()]), (SAMPLES, len(BOX))), product(*BOX.values())
    samples, corners = ([dict(zip(BOX, point, strict=True)) for point in each] for each in (samples.tolist(), corners))
    taking = timed(lambda: [model.at(point) for point in samples])[0]
    judge("  milliseconds for `at`", 1e3 * taking / SAMPLES, at_most=5)
    worst = 0.0
    for point in (*corners, *samples[:100]):
        hz = np.r_[10 ** random.uniform(0, 7, 2), 10 ** random.uniform(7, 11, 14)]
        found = ek.compare(system.with_values(scale=point), model.at(point), hz=hz)
        worst = max(worst, found.relative_error, found.loaded_error)
    judge("  the worst error at all corners and 100 random points", worst, at_most=0.01)
    with ek.prepare(system, backend="cpu") as prepared:
        reducing = timed(lambda: [prepared.with_values(scale=point).reduce(band=BAND).order for point in samples])[0]
    ratio = reducing / (building + taking)
    print(f"  {SAMPLES:,} samples: {building:.1f} + {taking:.1f} s against {reducing:.0f} s, {ratio:.0f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against")
    other = parser.parse_args().against
    show_machine()
    new_values()
    if other:
        loading(other)
    box_of_values()
