"""Reading and stamping flat netlists of half a million and of five million elements."""

import sys
import tempfile
from pathlib import Path

import ekmor_gpu as ek
from benchmarks.common import judge, run, show_machine

LOAD = """
import sys, time
from ekmor_gpu import load
from ekmor_gpu._bench.machine import peak_bytes
start = time.perf_counter()
load(sys.argv[1], port_count=100)
print(time.perf_counter() - start, peak_bytes())
"""


def main() -> None:
    show_machine()
    rates = []
    with tempfile.TemporaryDirectory() as folder:
        for nodes in (165_000, 1_650_000):
            ek.generate_grid(path := Path(folder, "grid.sp"), nodes)
            elements = path.read_bytes().count(b"\n") - 4
            seconds, peak = min(tuple(map(float, run(sys.executable, "-c", LOAD, path)[1].split())) for _ in range(3))
            rates.append(elements / seconds / 1e6)
            print(f"{elements:,} elements: {seconds:.2f} s, {peak / 1e9:.2f} GB")
    judge("million elements a second", rates[1], at_least=1)
    judge("peak GB", peak / 1e9, at_most=3)
    judge("time an element, large over small", rates[0] / rates[1], at_most=1.5)


if __name__ == "__main__":
    main()
