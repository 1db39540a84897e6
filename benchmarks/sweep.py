"""The default call over sizes, ports and tolerances, where a cliff shows as an easier job that takes longer.

Name families to run only those. `--check` also measures each model at frequencies that it never saw.
"""

import argparse
from functools import partial
from itertools import product

import ekmor_gpu as ek
from benchmarks.common import generated_grid, judge, loaded_plane, show_machine, timed
from benchmarks.default_call import unseen_error

TOLERANCES = (1e-2, 1e-3)
# How to make one, its sizes, its ports and its band.
FAMILIES = {
    "rc": (generated_grid, (2000, 10_000, 60_000), (4, 8, 12, 16, 24, 32, 64, 128, 256), None),
    "rlc": (partial(generated_grid, inductive=True), (2000, 10_000, 60_000), (4, 8, 12, 16, 24, 32, 48, 64, 128), None),
    "plane": (loaded_plane, (144, 484), (4, 16, 36, 64, 100, 144), (1e8, 2e10)),
}


def timed_jobs(family: str, size: int, checks: bool, turns: int) -> dict[tuple[int, float], float]:
    load, _, counts, band = FAMILIES[family]
    seconds = {}
    for ports, tol in product(counts, TOLERANCES):
        system = load(size, ports)
        runs = [timed(partial(ek.reduce, system, tol=tol, band=band, backend="cpu")) for _ in range(turns)]
        seconds[ports, tol], model = min(time for time, _ in runs), runs[0][1]
        assert model.report.converged and model.report.passive
        error = f", {unseen_error(system, model) / tol:.2f} tolerances" if checks else ""
        print(f"{family} {size}, {ports} ports, {tol:g}: {seconds[ports, tol]:.2f} s, {model.order} states{error}")
    return seconds


def report(family: str, size: int, checks: bool, turns: int) -> None:
    seconds = timed_jobs(family, size, checks, turns)
    pairs = [(easy, hard) for easy, hard in product(seconds, repeat=2) if easy[0] <= hard[0] and easy[1] >= hard[1]]
    easy, hard = max(pairs, key=lambda pair: seconds[pair[0]] / seconds[pair[1]])
    judge(f"  the steepest cliff, {easy} over {hard}", seconds[easy] / seconds[hard], at_most=1.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=", ".join(FAMILIES))
    parser.add_argument("--check", action="store_true")
    parser.add_argument("--turns", type=int, default=2, help="of each job, of which the best counts")
    given = parser.parse_args()
    show_machine()
    for name in given.families or FAMILIES:
        for own_size in FAMILIES[name][1]:
            report(name, own_size, given.check, given.turns)
