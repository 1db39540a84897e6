"""Sparse and dense models of IBM's grids in ngspice with KLU, and how the sparse model grows with its ports.

    python -m benchmarks.grid_models NGSPICE [ibmpg1t] [ibmpg2t] [ibmpg2] [growth]

NGSPICE is the path of an ngspice with KLU, such as version 46. Each port gets a pulsed load and a diode.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ekmor_gpu as ek
from benchmarks.common import data_folder, ibm_grid, judge, run, show_machine
from ekmor_gpu._circuit.circuit import of_kind
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._load import read_source

# The ports, the steps of 10 ps, and the gain to beat.
IN_NGSPICE = {"ibmpg1t": (400, 200, 5), "ibmpg2t": (800, 50, 100)}
# A run that is stopped after so many seconds makes the gain a lower bound.
PATIENCE = 240
FIT = """
import json, sys, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
loading, reducing = json.loads(sys.argv[3])
ek.reduce(ek.load(sys.argv[1], **loading), sparse=True, **reducing).save(sys.argv[2])
print(peak_bytes())
"""


def fitted(
    netlist: Path, folder: Path, loading: dict, most_seconds: float = 120, **reducing: object
) -> tuple[ek.ReducedModel, int]:
    """The sparse model and its elements. Its figures are printed."""
    seconds, peak = run(sys.executable, "-c", FIT, netlist, folder / "rom.npz", json.dumps([loading, reducing]))
    model = ek.load_model(folder / "rom.npz")
    elements = len(re.findall(r"(?m)^[RCL]", ek.export(model, folder / "rom.sp")[0].read_text()))
    report, ports = model.report, len(model.input_names)
    print(f"{netlist.name}, {ports} ports: {elements:,} elements; all ports loaded {report.all_loaded_error:.2%}")
    judge("  error, in percent", 100 * report.error, at_most=3)
    judge("  elements a port", elements / ports, at_most=30)
    judge("  seconds", seconds, at_most=most_seconds)
    judge("  GB", int(peak) / 1e9, at_most=4)
    return model, elements


def without_vias_and_loads(netlist: Path, pins: list[str]) -> tuple[str, list[str]]:
    """The grid's lines with the nodes of each 0 V source as one, and the nodes that the pins then are."""
    circuit = read_source(str(netlist))
    elements = circuit.elements[~of_kind(circuit.elements, "i")]
    is_via = of_kind(elements, "v") & (elements["value"] == 0)
    node = edge_components(len(circuit.nodes), elements["a"][is_via], elements["b"][is_via])
    rows = elements[~is_via][["kind", "a", "b", "value"]].tolist()
    lines = (f"{chr(kind)}{at} {node[a]} {node[b]} {value!r}\n" for at, (kind, a, b, value) in enumerate(rows))
    return "".join(lines), [str(node[circuit.nodes.find(pin)]) for pin in pins]


def simulated(ngspice: str, folder: Path, grid: str, nodes: list[str], levels: np.ndarray, steps: int) -> tuple:
    """The seconds, and the voltages at the nodes."""
    lines, random = ["* bench", grid, ".option klu", ".model clamp d"], np.random.default_rng(0)
    for at, (node, volts) in enumerate(zip(nodes, levels, strict=True)):
        ends = f"{node} 0" if volts > 0.9 else f"0 {node}"
        lines += [
            f"Ib{at} {ends} PULSE(0 {random.uniform(0.01, 0.03):.4f} 50p 100p 100p 50p)",
            f"Db{at} 0 {node} clamp",
        ]
    saved = " ".join(f"v({node})" for node in dict.fromkeys(nodes))
    (folder / "bench.cir").write_text("\n".join([*lines, f".save {saved}", f".tran 10p {10 * steps}p", ".end\n"]))
    try:
        seconds = run(ngspice, "-b", "-r", "out.raw", "bench.cir", cwd=folder, timeout=PATIENCE)[0]
    except subprocess.TimeoutExpired:
        print(
            f"  ngspice was stopped after {PATIENCE} s, so the waveforms are those of `ekmor tran` without the diodes"
        )
        (folder / "linear.cir").write_text(
            re.sub(r"(?m)^(Db|\.option|\.model).*\n", "", (folder / "bench.cir").read_text())
        )
        return PATIENCE, ek.tran(folder / "linear.cir", nodes=nodes).volts.T
    header, _, values = (folder / "out.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"(?m)^\t\d+\t(\S+)", header.decode())
    vectors = dict(zip(names, np.frombuffer(values).reshape(-1, len(names)).T, strict=True))
    t = np.arange(steps + 1) * 1e-11
    return seconds, np.array([np.interp(t, vectors["time"], vectors[f"v({node})"]) for node in nodes])


def in_ngspice(ngspice: str, name: str, folder: Path) -> None:
    (ports, steps, target), original = IN_NGSPICE[name], data_folder() / f"ibmpg/{name}.spice.xz"
    grid, nodes = without_vias_and_loads(original, list(ibm_grid(name, ports).input_names))
    (netlist := folder / f"{name}.sp").write_text(f"* {name}\n{grid}")
    nodes = list(dict.fromkeys(nodes))
    sparse = fitted(netlist, folder, {"ports": nodes})[0]
    slow, exact = simulated(ngspice, folder, grid, nodes, sparse.dc_outputs, steps)
    for kind, model in (("sparse", sparse), ("dense", ek.reduce(ek.load(netlist, nodes)))):
        ek.export(model, folder / "rom.sp", keep_dc=True)
        instance = f".include rom.sp\nX1 {' '.join(nodes)} rom"
        fast, volts = simulated(ngspice, folder, instance, nodes, sparse.dc_outputs, steps)
        estimate = f"estimated {model.report.simulator_gain:.2g}"
        print(f"  {kind}: {slow:.3g} s over {fast:.3g} s is {slow / fast:.3g}, {estimate}")
        if model is sparse:
            judge("    times as fast", slow / fast, at_least=target)
        judge(
            "    error, in percent of the droop",
            100 * abs(volts - exact).max() / np.ptp(exact, axis=1).max(),
            at_most=3,
        )


def main(ngspice: str, *jobs: str) -> None:
    show_machine()
    for job in jobs or (*IN_NGSPICE, "ibmpg2", "growth"):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            if job in IN_NGSPICE:
                in_ngspice(ngspice, job, folder)
            elif job == "ibmpg2":
                loading = {"port_count": 500, "node_capacitance": (1e-12, 1e-11)}
                fitted(data_folder() / "ibmpg/ibmpg2.spice.xz", folder, loading, band=(0, 2e10))
            else:
                ek.generate_grid(grid := folder / "grid.sp", 100_000, loads=2000)
                few, many = (fitted(grid, folder, {"port_count": ports}, 600, tol=0.03)[1] for ports in (200, 2000))
                judge("elements for ten times the ports", many / few, at_most=12)


if __name__ == "__main__":
    main(*sys.argv[1:])
