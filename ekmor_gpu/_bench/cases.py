"""The grids to measure on: IBM's with the paper's settings, or generated ones."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ekmor_gpu._circuit.grid import generate_grid
from ekmor_gpu._errors import EkmorError, listed

# Ports and states a port, from the table of Stoikos, Garyfallou, Floros, Evmorfopoulos and Stamoulis.
PAPER_SETTINGS = {
    **{"ibmpg1": (500, 4), "ibmpg2": (500, 4), "ibmpg3": (800, 4), "ibmpg4": (600, 4)},
    **{"ibmpg5": (600, 4), "ibmpg6": (1000, 6), "ibmpg1t": (400, 4), "ibmpg2t": (800, 4)},
}
# The DC grids have no capacitors of their own.
NODE_CAPACITANCE = (1e-12, 1e-11)


@dataclass(frozen=True)
class Case:
    name: str
    path: Path
    order_per_port: int
    loading: dict[str, Any] = field(default_factory=dict)


def ibm_cases(folder: str, wanted: Sequence[str] | None, ports: int | None, order: int | None) -> list[Case]:
    if not Path(folder).is_dir():
        raise EkmorError(f"{folder} is not a folder. Give the one that holds the IBM grids, or leave it out.")
    files = sorted((*Path(folder).glob("ibmpg*"), *Path(folder).glob("*/ibmpg*")), reverse=True)
    found = {m[1]: path for path in files if (m := re.fullmatch(r"(ibmpg\dt?)\.spice(\.gz|\.bz2|\.xz)?", path.name))}
    if missing := [name for name in wanted or () if name not in found] or ([] if found else ["ibmpg1"]):
        raise EkmorError(f"{folder} holds no {listed([f'{name}.spice' for name in missing])}, plain or compressed.")
    cases = []
    for name in wanted or sorted(found, key=lambda name: name[::-1].startswith("t") * "t" + name):
        own_ports, own_order = PAPER_SETTINGS.get(name, (500, 4))
        loading = {"port_count": ports or own_ports, "node_capacitance": None if name[-1] == "t" else NODE_CAPACITANCE}
        cases.append(Case(name, found[name], order or own_order, loading))
    return cases


def generated_case(folder: Path, nodes: int, ports: int | None, order: int | None) -> Case:
    path, ports = folder / f"grid{nodes}.sp", ports or max(min(100, nodes // 10), 1)
    generate_grid(path, nodes, loads=ports)
    return Case(f"generated-{nodes}", path, order or 4)
