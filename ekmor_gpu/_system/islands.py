"""Pieces of a circuit that draw a current, and have no way to get it."""

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._linalg.sparse import edge_components

# Currents that cancel to this share of their sizes are balanced.
_BALANCED = 1e-9


def refuse_loaded_islands(circuit: Circuit, needs_dc: bool = True) -> None:
    """At DC a load needs a path through resistors, inductors or sources. A load that only varies may use capacitors."""
    elements = circuit.elements
    loads = elements[of_kind(elements, "i")]
    if not len(loads):
        return
    varying = [circuit.waveforms[index].scale if index >= 0 else 0.0 for index in loads["c"].tolist()]
    cases = [
        ("rlvehgftc", loads["value"]),
        ("rlvehgftc", np.array(varying)),
        *[("rlvehgft", loads["value"])] * needs_dc,
    ]
    for kinds, amperes in cases:
        paths = elements[of_kind(elements, kinds)]
        piece = edge_components(len(circuit.nodes), paths["a"], paths["b"])
        ends, drawn = piece[np.r_[loads["a"], loads["b"]]], np.r_[amperes, -amperes]
        is_starved = abs(np.bincount(ends, drawn)) > _BALANCED * np.bincount(ends, abs(drawn))
        is_starved[piece[:1]] = False
        if is_starved.any():
            nodes = np.flatnonzero(piece == is_starved.argmax()).tolist()
            others = f" So do {is_starved.sum() - 1:,} more pieces." if is_starved.sum() > 1 else ""
            raise EkmorError(
                f"{circuit.files[0]} has no operating point: the piece with the nodes"
                f" {listed([circuit.nodes.name(node) for node in nodes], 8)} draws a current, and has no DC path to a"
                f" supply or to ground.{others} Connect it, or remove its load."
            )
