"""Ports that tie a group of nodes together, as a supply's bumps are grouped."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, Row, of_kind, plain_row
from ekmor_gpu._circuit.names import is_pattern, pattern_of
from ekmor_gpu._circuit.ports import NodeFinder, Port
from ekmor_gpu._errors import EkmorError, listed


def with_patterns_spelled_out(circuit: Circuit, ports: Sequence[Any]) -> list[Any]:
    """A pattern stands for a port at each node that it matches. A pair of patterns pairs those whose wild parts
    agree.
    """
    finder, found = NodeFinder(circuit), list[Any]()
    for entry in ports:
        if not isinstance(entry, str) or "=" in entry or not is_pattern(entry) or finder.find(entry) >= 0:
            found.append(entry)
            continue
        patterns = _sides(circuit, entry.strip())
        sides = [[circuit.nodes.name(node) for node in _matching(circuit, side, entry)] for side in patterns]
        if len(sides) == 1:
            found += sides[0]
            continue
        plus, minus = (
            {_wild_parts(side, name): name for name in names} for side, names in zip(patterns, sides, strict=True)
        )
        pairs = [(name, minus.get(key) or minus.get(())) for key, name in plus.items()]
        if lone := [name for name, other in pairs if other is None]:
            raise EkmorError(f"{circuit.files[0]}: the pair {entry} has no second node for {listed(lone)}.")
        found += pairs
    return found


def _wild_parts(pattern: str, name: str) -> tuple[str, ...]:
    wild = {"*": "(.*)", "?": "(.)"}
    matched = re.fullmatch("".join(wild.get(letter) or re.escape(letter) for letter in pattern), name, re.I)
    return matched.groups() if matched else ()


def _sides(circuit: Circuit, patterns: str) -> list[str]:
    """A colon parts two sides, unless it belongs to the nodes' names."""
    if patterns.count(":") == 1 and not all(_matching(circuit, each) for each in patterns.split()):
        return patterns.split(":")
    return [patterns]


def _matching(circuit: Circuit, pattern: str, port: str = "") -> list[int]:
    """With a port's name, to match nothing is an error."""
    matches, used = pattern_of(pattern).match, np.flatnonzero(circuit.used_nodes()).tolist()
    found = [node for node in used[is_pattern(pattern) :] if matches(circuit.nodes.name(node))]
    if port and not found:
        raise EkmorError(f"{circuit.files[0]}: no node matches {pattern}, of the port {port}. Check the pattern.")
    return found


def with_groups(circuit: Circuit, ports: Sequence[Any]) -> tuple[Circuit, list[Any]]:
    """Each entry `name=pattern pattern ...` becomes a node of that name, which zero ohms join to all that match.

    `name=patterns:patterns` is a port between two such nodes, which are called name_p and name_n.
    """
    finder, ports = NodeFinder(circuit), with_patterns_spelled_out(circuit, ports)
    ties, group_of, named = list[Row](), dict[int, str](), []
    for entry in ports:
        if not isinstance(entry, str) or "=" not in entry or finder.find(entry) >= 0:
            named.append(entry)
            continue
        name, _, patterns = map(str.strip, entry.partition("="))
        sides = _sides(circuit, patterns)
        if not name or not all(map(str.split, sides)):
            raise EkmorError(f"a group of nodes is written as name=pattern, and '{name}={patterns}' lacks a part.")
        groups = [name] if len(sides) == 1 else [f"{name}_p", f"{name}_n"]
        for group, side in zip(groups, sides, strict=True):
            members = {node for pattern in side.split() for node in _matching(circuit, pattern, name)}
            if finder.find(group) >= 0 and finder.find(group) not in members:
                raise EkmorError(
                    f"{circuit.files[0]}: {group} is a node outside its group. Give the group another name."
                )
            for node in sorted(members):
                if group_of.setdefault(node, group) != group:
                    raise EkmorError(
                        f"the node {circuit.nodes.name(node)} is in the ports {group_of[node]} and {group}."
                    )
                ties.append(plain_row("r", circuit.nodes.add(group), node, 0.0))
        named.append(name if len(sides) == 1 else tuple(groups))
    elements = np.concatenate([circuit.elements, np.array(ties, ELEMENT)], dtype=ELEMENT) if ties else circuit.elements
    return replace(circuit, elements=elements), named


def against_its_own_pin(circuit: Circuit, ports: list[Port]) -> tuple[Circuit, list[Port], str]:
    """A die that nothing joins to ground has an impedance only between its pins. Its last one becomes the reference."""
    elements, last = circuit.elements, ports[-1]
    is_plain = len(ports) > 1 and all(port.drive == "current" and not port.minus for port in ports)
    if (
        not is_plain
        or not of_kind(elements, "rclkvi").all()
        or ((np.minimum(elements["a"], elements["b"]) == 0) & ~of_kind(elements, "k")).any()
    ):
        return circuit, ports, ""
    tie = np.array([plain_row("r", last.plus, 0, 0.0)], ELEMENT)
    note = f"Nothing joins the circuit to ground, so the pin {last.name} is the reference of the others."
    tied = replace(circuit, elements=np.concatenate([elements, tie], dtype=ELEMENT), notes=[*circuit.notes, note])
    return tied, ports[:-1], last.name
