"""ngspice as the judge of what a netlist means."""

import shutil
import subprocess

import numpy as np

from support.needs import need


def simulate(folder, netlist, analysis, vectors):
    """The sweep's variable and a column for each vector."""
    need(shutil.which("ngspice"), "ngspice is not installed")
    control = f".control\nset numdgt=15\nset wr_singlescale\n{analysis}\nwrdata result.txt {' '.join(vectors)}\n.endc\n"
    (folder / "bench.cir").write_text(f"* test bench\n{netlist}\n{control}.end\n")
    (folder / "result.txt").unlink(missing_ok=True)
    run = subprocess.run(["ngspice", "-b", "bench.cir"], cwd=folder, capture_output=True, text=True, timeout=120)
    assert (folder / "result.txt").exists(), run.stdout + run.stderr
    table = np.loadtxt(folder / "result.txt", ndmin=2)
    return table[:, 0], table[:, 1::2] + 1j * table[:, 2::2] if analysis.startswith("ac") else table[:, 1:]


def port_matrix(folder, netlist, ports, drive="current"):
    """The impedance or admittance from 1 kHz to 100 GHz, after its frequencies. A port is a node or a pair."""
    pairs, columns = [(port, "0") if isinstance(port, str) else port for port in ports], []
    for driven in range(len(ports)):
        if drive == "current":
            sources = [f"Iprobe {pairs[driven][1]} {pairs[driven][0]} dc 0 ac 1"]
            vectors = [f"v({a})" if b == "0" else f"v({a},{b})" for a, b in pairs]
        else:
            sources = [f"Vprobe{at} {a} {b} dc 0 ac {int(at == driven)}" for at, (a, b) in enumerate(pairs)]
            vectors = [f"i(Vprobe{at})" for at in range(len(ports))]
        # Without noopac, a floating net would get a gmin from its operating point.
        hz, values = simulate(
            folder, "\n".join([netlist, *sources, ".options noopac"]), "ac dec 2 1e3 1.0001e11", vectors
        )
        columns.append(values if drive == "current" else -values)
    return hz, np.stack(columns, axis=2)
