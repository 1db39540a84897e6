"""Identical devices in parallel, and identical stacks in parallel, as one with a multiplier."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

from ekmor_gpu._readers.spice.lines import assignments, words
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._shrink.devices import PINS

_JUNCTIONS = ("ad", "as", "pd", "ps")
_OTHER_SIDE = {"ad": "as", "pd": "ps", "nrd": "nrs", "rdc": "rsc"}
_OTHER_SIDE |= {source: drain for drain, source in _OTHER_SIDE.items()}
# Devices with an extended drain, as the open PDKs and the field name them. They cannot be turned round.
_ONE_WAY = re.compile(r"ldmos|de[np]?mos|d16v|_20v|_asym")
# SkyWater's models scale their mismatch by `mult`, whether or not the line gives it.
_HAS_MULT = "sky130_fd_pr__"
_DRAIN, _SOURCE = 0, 2


@dataclass(frozen=True)
class Figures:
    """A device's parameters, seen from one of its sides."""

    shared: Hashable  # all that devices in parallel must have in common
    junctions: dict[str, float]  # of one copy
    copies: float
    mult: float | None


@dataclass
class Merged:
    """The first of the devices stays, with new values for some parameters."""

    members: list[int]
    values: dict[str, float] = field(default_factory=dict)


class Candidate:
    """A device that may be merged, on the nodes that it has after shrinking."""

    def __init__(self, number: int, text: str, nodes: list[int]) -> None:
        self.number, self.nodes = number, nodes
        self._description = text[0].lower() + text.split(None, len(nodes) + 1)[-1].lower()
        self.is_mosfet = len(nodes) == PINS

    def figures(self, is_turned: bool = False) -> Figures | None:
        return _figures(self._description, is_turned)

    def seen_from(self, node: int) -> Figures | None:
        return self.figures(self.nodes[_DRAIN] != node)

    def other_end(self, node: int) -> int:
        return self.nodes[_DRAIN] + self.nodes[_SOURCE] - node


@lru_cache(65536)
def _figures(description: str, is_turned: bool) -> Figures | None:
    """None if the number of copies is an expression."""
    leading, given = assignments(words(description))
    # The default junctions of several fingers differ between drain and source.
    has_sides = _ONE_WAY.search(description) or ("ad" not in given and number(given.get("nf", "1")) != 1)
    given = {_OTHER_SIDE.get(key, key) if is_turned else key: text for key, text in given.items()}
    copies = number(given.pop("m", "1"))
    mult = number(given.pop("mult")) if "mult" in given else copies if _HAS_MULT in description else None
    if not copies or (mult is None and "mult=" in description):
        return None
    values = {key: number(text) for key, text in given.items()}
    junctions = {key: size for key in _JUNCTIONS if (size := values.get(key)) is not None}
    rest = {key: given[key] if size is None else size for key, size in values.items() if key not in junctions}
    shared = (*leading, frozenset(rest.items()), frozenset(junctions), mult is None, bool(has_sides and is_turned))
    return Figures(shared, junctions, copies, mult)


def merged(candidates: list[Candidate], is_busy: list[bool]) -> list[Merged]:
    """The groups of two or more. `is_busy` marks the nodes at which anything but these devices is attached."""
    candidates = [each for each in candidates if each.figures()]
    twin = _twins_in_stacks(candidates, is_busy)
    # The first of a group stays, so it must be one whose own nodes do.
    candidates.sort(key=lambda device: any(twin.get(node, node) != node for node in device.nodes))
    groups: dict[Hashable, list[tuple[Candidate, bool]]] = defaultdict(list)
    for device in candidates:
        nodes = [twin.get(node, node) for node in device.nodes]
        if is_turned := device.is_mosfet and nodes[_DRAIN] > nodes[_SOURCE]:
            nodes[_DRAIN], nodes[_SOURCE] = nodes[_SOURCE], nodes[_DRAIN]
        if figures := device.figures(is_turned):
            groups[(*nodes, figures.shared)].append((device, is_turned))
    # Every scope has node 0, so a device on it alone cannot be told from another scope's.
    return [_sum(group) for group in groups.values() if len(group) > 1 and any(group[0][0].nodes)]


def _sum(group: list[tuple[Candidate, bool]]) -> Merged:
    """A multiplier also multiplies the junctions, so they become their mean."""
    each = [figures for device, is_turned in group if (figures := device.figures(is_turned != group[0][1]))]
    copies = sum(figures.copies for figures in each)
    values = {key: sum(one.junctions[key] * one.copies for one in each) / copies for key in each[0].junctions}
    values["m"] = copies
    if each[0].mult is not None:
        values["mult"] = sum(figures.mult or 0.0 for figures in each)
    return Merged([device.number for device, _ in group], values)


def _twins_in_stacks(devices: list[Candidate], is_busy: list[bool]) -> dict[int, int]:
    """The inner nodes of identical stacks have the same voltage, so each stands for that of the first stack."""
    uses = Counter(node for device in devices for node in device.nodes)
    channels = defaultdict(list)
    for device in devices:
        for node in device.nodes[::2] if device.is_mosfet and device.nodes[_DRAIN] != device.nodes[_SOURCE] else ():
            channels[node].append(device)
    inner = {node for node, ends in channels.items() if len(ends) == uses[node] == 2 and not is_busy[node]}
    firsts: dict[Hashable, list[int]] = {}
    twin: dict[int, int] = {}
    for start in sorted(channels.keys() - inner):
        for device in channels[start]:
            node, path, steps = start, list[int](), list[Hashable]()
            while figures := device.seen_from(node):
                steps.append((figures.shared, figures.copies, *device.nodes[1::2]))
                if (node := device.other_end(node)) not in inner:
                    break
                path.append(node)
                device = next(other for other in channels[node] if other is not device)
            if path and path[0] not in twin:
                twin.update(zip(path, firsts.setdefault((start, node, *steps), path), strict=True))
    return twin
