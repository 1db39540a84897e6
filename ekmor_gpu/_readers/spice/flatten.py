"""Expanding templates into one table of elements, all instances of a template at a time."""

from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, of_kind
from ekmor_gpu._circuit.names import GROUND_NAMES, Names
from ekmor_gpu._circuit.waveforms import Waveform
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.hierarchy import Template
from ekmor_gpu._types import Array

_GROW_WITH_COPIES, _FALL_WITH_COPIES = "cig", "rlhw"


@dataclass
class _Uses:
    paths: list[str] = field(default_factory=list)
    pins: list[Array] = field(default_factory=list)
    copies: list[Array] = field(default_factory=list)


def ground_aliases(deck: Deck, root: Template, is_replaced: bool) -> list[int]:
    """HSPICE's `ground` counts only where node 0 is absent, unless Xyce's REPLACEGROUND `is_replaced` them all."""
    has_zero = not (root.elements["a"].all() and root.elements["b"].all())
    names: tuple[str, ...] = (*GROUND_NAMES, "ground")
    if not is_replaced and deck.dialect.name == "xyce":
        names = ("0",)
    elif not is_replaced and deck.dialect.name != "hspice" and (has_zero or root.instances):
        names = GROUND_NAMES
    return [node for node in map(deck.nodes.find, names) if node >= 0]


def flatten(deck: Deck, templates: list[Template], waveforms: list[Waveform], grounds: list[int]) -> Array:
    """`templates` ends with the root, whose names stay as they are."""
    root = templates[-1]
    uses = {template: _Uses() for template in templates}
    pieces = [root.elements]
    as_node = np.arange(len(deck.nodes), dtype=np.int32)
    as_node[grounds] = 0
    if any(grounds):
        for name, chosen in _node_fields(root.elements):
            root.elements[name][chosen] = as_node[root.elements[name][chosen]]
    for instance in root.instances:
        use = uses[instance.template]
        use.paths.append(instance.name)
        use.pins.append(as_node[instance.nodes][None])
        use.copies.append(np.array([instance.copies]))
    shared = {node: 0 if node in grounds else node for node in (*deck.global_nodes, *grounds)}
    for template in reversed(templates[:-1]):
        if uses[template].paths:
            pieces.append(_expand(deck, template, uses, shared, waveforms))
    return (
        np.concatenate([piece.view(f"V{ELEMENT.itemsize}") for piece in pieces]).view(ELEMENT)
        if pieces[1:]
        else pieces[0]
    )


def _node_fields(elements: Array) -> list[tuple[str, Array | slice]]:
    controlled = of_kind(elements, "eg")
    return [("a", slice(None)), ("b", slice(None)), ("c", controlled), ("d", controlled)]


def _expand(
    deck: Deck, template: Template, uses: dict[Template, _Uses], shared: dict[int, int], waveforms: list[Waveform]
) -> Array:
    paths, own = uses[template].paths, template.elements
    pins, copies = np.concatenate(uses[template].pins), np.concatenate(uses[template].copies)
    mentioned = [own[name][chosen] for name, chosen in _node_fields(own)]
    local = np.unique(np.concatenate([*mentioned, *(instance.nodes for instance in template.instances)])).astype(int)
    pin_places = {node: place for place, node in reversed(list(enumerate(template.pins))) if node}
    nodes = np.empty((len(paths), len(local)), np.int32)
    for column, node in enumerate(local.tolist()):
        if node in pin_places:
            nodes[:, column] = pins[:, pin_places[node]]
            is_rewired = node in deck.global_nodes and (nodes[:, column] != shared[node]).any()
            if is_rewired and not deck.dialect.meets(differences.GLOBAL_PIN):
                nodes[:, column] = shared[node]
        elif node in shared:
            nodes[:, column] = shared[node]
        elif deck.nodes.name(node)[:3].lower() == "$g_" and not deck.dialect.meets(differences.DOLLAR_GLOBAL):
            nodes[:, column] = node
        else:
            nodes[:, column] = _prefixed(deck.nodes, paths, node)
    elements = np.tile(own, (len(paths), 1))
    for name, chosen in _node_fields(own):
        elements[name][:, chosen] = nodes[:, np.searchsorted(local, own[name][chosen])]
    _relabel(deck, paths, own, elements)
    if (copies != 1).any():
        _multiply(own, elements, copies, waveforms)
    if deck.multipliers or (copies != 1).any():
        _inherit_multipliers(deck.multipliers, own, elements["label"], copies)
    for instance in template.instances:
        use = uses[instance.template]
        use.paths += [f"{path}.{instance.name}" for path in paths]
        use.pins.append(nodes[:, np.searchsorted(local, instance.nodes)])
        use.copies.append(copies * instance.copies)
    return np.concatenate([elements.ravel(), _repeated_pin_shorts(template, pins)])


def _repeated_pin_shorts(template: Template, pins: Array) -> Array:
    """A pin that is listed twice joins the two outer nodes."""
    first: dict[int, int] = {}
    pairs = [(first[node], at) for at, node in enumerate(template.pins) if first.setdefault(node, at) != at and node]
    wires = np.zeros((len(pins), len(pairs)), ELEMENT)
    wires["kind"], wires["label"] = ord("r"), -1
    wires["a"], wires["b"] = (pins[:, [pair[side] for pair in pairs]] for side in (0, 1))
    return wires.ravel()


def _prefixed(table: Names, paths: list[str], index: int) -> list[int]:
    name = table.name(index)
    return [table.add(f"{path}.{name}") for path in paths]


def _relabel(deck: Deck, paths: list[str], own: Array, elements: Array) -> None:
    """A control that the subcircuit does not define is an element of the top level."""
    labels, is_named, is_referred_to = deck.labels, own["label"] >= 0, of_kind(own, deck.labelled)
    others = own["label"][is_named & ~is_referred_to].tolist()
    numbers = labels.append_within(paths, others) + np.arange(len(paths) * len(others))
    elements["label"][:, is_named & ~is_referred_to] = numbers.reshape(len(paths), len(others))
    defined = set(own["label"].tolist())
    fields = (("label", is_named & is_referred_to), ("c", of_kind(own, "fhk")), ("d", of_kind(own, "k")))
    for name, chosen in fields:
        for column, label in zip(np.flatnonzero(chosen).tolist(), own[name][chosen].tolist(), strict=True):
            if label in defined or labels.name(label)[0] in "xX":
                elements[name][:, column] = _prefixed(labels, paths, label)


def _multiply(own: Array, elements: Array, copies: Array, waveforms: list[Waveform]) -> None:
    """m copies in parallel. A sensed current is then that of all copies, so F keeps its gain."""
    elements["value"][:, of_kind(own, _GROW_WITH_COPIES)] *= copies[:, None]
    elements["value"][:, of_kind(own, _FALL_WITH_COPIES)] /= copies[:, None]
    for column in np.flatnonzero(of_kind(own, "i") & (own["c"] >= 0)):
        elements["c"][:, column] = len(waveforms) + np.arange(len(copies))
        waveforms += [waveforms[own["c"][column]].times(factor) for factor in copies.tolist()]


def _inherit_multipliers(multipliers: dict[int, float | None], own: Array, labels: Array, copies: Array) -> None:
    """Gives each instance's elements, whose `labels` are (instances, elements), their own and the instance's."""
    powers = 1.0 * of_kind(own, _GROW_WITH_COPIES) - of_kind(own, _FALL_WITH_COPIES)
    has_copies = bool((copies != 1).any())
    for column, label in enumerate(own["label"].tolist()):
        if label in multipliers or (has_copies and label >= 0):
            factor, of_instances = multipliers.get(label, 1.0), (copies ** powers[column]).tolist()
            found = (None if factor is None else factor * each for each in of_instances)
            multipliers.update(zip(labels[:, column].tolist(), found, strict=True))
