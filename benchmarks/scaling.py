"""Generated grids, EKS, 6 states a port, from the netlist."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import ekmor_gpu as ek
from benchmarks.common import judge, run, show_machine, with_install
from ekmor_gpu._linalg.lu import SparseLU

REDUCE = """
import json, sys, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
model = ek.reduce(ek.load(sys.argv[1], port_count=int(sys.argv[2])), order_per_port=6, backend="cpu")
model.save(sys.argv[1] + ".npz")
print(json.dumps({"peak": peak_bytes()} | model.report.times))
"""


def measured(path: Path, nodes: int, ports: int, install: str | None = None) -> tuple[float, float]:
    seconds, text = run(sys.executable, "-c", REDUCE, path, ports, **with_install(install))
    found = json.loads(text)
    phases = f"factor {found['factor']:.1f}, expand {found['expand']:.1f}"
    print(
        f"generated, {nodes:,} nodes, {ports} ports: {seconds:.1f} s ({phases}), {found['peak'] / 1e9:.2f} GB",
        flush=True,
    )
    return seconds, found["peak"]


def large(path: Path, against: str | None) -> None:
    ek.generate_grid(path, 2_500_000, loads=1000)
    seconds, peak = measured(path, 2_500_000, 1000)
    judge("peak GB", peak / 1e9, at_most=10)
    if against:
        other_seconds, other_peak = measured(path, 2_500_000, 1000, against)
        judge("time over the other version's", seconds / other_seconds, at_most=0.6)
        judge("memory over the other version's", peak / other_peak, at_most=1)


def growth(path: Path) -> None:
    found, entries = {}, []
    for nodes in (100_000, 1_000_000):
        ek.generate_grid(path, nodes, loads=1000)
        found |= {(nodes, ports): measured(path, nodes, ports) for ports in (100, 1000)}
        entries.append(
            SparseLU(-ek.prepare(ek.load(path), backend="cpu")._driver.factored().layout(0).matrices.A).factors.nnz
        )
    for at, name in enumerate(("time", "memory")):
        for ports in (100, 1000):
            ratio = found[1_000_000, ports][at] / found[100_000, ports][at]
            judge(f"{name} for ten times the nodes, at {ports} ports", ratio, at_most=round(entries[1] / entries[0], 1))
        judge(f"{name} for ten times the ports", found[1_000_000, 1000][at] / found[1_000_000, 100][at], at_most=10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="2.5 million nodes instead")
    parser.add_argument("--against", metavar="FOLDER", help="with --large: the install of another version")
    given = parser.parse_args()
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        if given.large:
            large(Path(folder, "grid.sp"), given.against)
        else:
            growth(Path(folder, "grid.sp"))
