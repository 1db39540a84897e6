"""Ports that tie a group of nodes together, as a supply's bumps are grouped."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit
from ekmor_gpu._circuit.names import pattern_of
from ekmor_gpu._circuit.ports import NodeFinder
from ekmor_gpu._errors import EkmorError


def with_groups(circuit: Circuit, ports: Sequence[Any]) -> tuple[Circuit, list[Any]]:
    """Each entry `name=pattern pattern ...` becomes a node of that name, which zero ohms join to all that match."""
    finder = NodeFinder(circuit)
    groups = [entry for entry in ports if isinstance(entry, str) and "=" in entry and finder.find(entry) < 0]
    if not groups:
        return circuit, list(ports)
    used = np.flatnonzero(circuit.used_nodes())[1:].tolist()
    names, ties, group_of = [circuit.nodes.name(node) for node in used], [], dict[int, str]()
    for name, _, patterns in (entry.partition("=") for entry in groups):
        name, members = name.strip(), set[int]()
        if not name or not patterns.split():
            raise EkmorError(f"a group of nodes is written as name=pattern, and '{name}={patterns}' lacks a part.")
        for pattern in patterns.split():
            matches = pattern_of(pattern).match
            found = [node for node, own in zip(used, names, strict=True) if matches(own)]
            if not found:
                raise EkmorError(
                    f"{circuit.files[0]}: no node matches {pattern}, of the port {name}. Check the pattern."
                )
            members.update(found)
        if finder.find(name) >= 0 and finder.find(name) not in members:
            raise EkmorError(f"{circuit.files[0]}: {name} is a node outside its group. Give the group another name.")
        for node in sorted(members):
            if group_of.setdefault(node, name) != name:
                raise EkmorError(f"the node {circuit.nodes.name(node)} is in the ports {group_of[node]} and {name}.")
            ties.append((0.0, circuit.nodes.add(name), node, -1, -1, -1, 0, 0, ord("r")))
    tied = replace(circuit, elements=np.concatenate([circuit.elements, np.array(ties, ELEMENT)], dtype=ELEMENT))
    return tied, [entry.partition("=")[0].strip() if entry in groups else entry for entry in ports]
