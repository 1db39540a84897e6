"""The nets of a piece of SPEF as flat arrays: scanned as they are listed, then completed, and then grounded."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ekmor_gpu._nets.arrays import NetArrays, Remark, nets_of, offsets_of, with_added
from ekmor_gpu._nets.catalogue import Catalogue
from ekmor_gpu._readers.completion import loose_nodes, spread_totals
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner
from ekmor_gpu._types import Array

_GROUND, _OTHER_NET = -1, -2  # kGround and kOtherNet in kernels/cpu/spef.cpp


@dataclass(frozen=True)
class ScannedNets:
    """`starts` and `lines` say where each net is in its piece and its file. One that was handed back has no nodes."""

    arrays: NetArrays
    catalogue: Catalogue
    starts: Array
    lines: Array


def scanned_nets(piece: Piece, scanner: SpefScanner) -> ScannedNets:
    found = scanner.native.scan(piece.text, piece.line)
    listed = NetArrays(**{field.name: found[field.name] for field in fields(NetArrays) if field.name in found})
    nets, remarks = _completed(listed, found["totals"])
    nets, grounded = _grounded(nets)
    catalogue = Catalogue(found["names"], found["pin_names"], found["remarks"] | remarks, grounded)
    return ScannedNets(nets, catalogue, found["starts"], found["lines"])


def _completed(nets: NetArrays, totals: Array) -> tuple[NetArrays, Array]:
    """The nets with their loose nodes joined and their lone totals spread, and the remarks that say so."""
    net = nets_of(nets.node_offsets)
    number, is_wired = np.arange(len(net)) - nets.node_offsets[net], np.zeros(len(net), bool)
    first_nodes = np.repeat(nets.node_offsets[:-1], 2 * np.diff(nets.resistor_offsets))
    is_wired[(first_nodes + nets.resistor_nodes)[nets.resistor_nodes >= 0]] = True
    loose = np.flatnonzero(loose_nodes(net, number < np.diff(nets.pin_offsets)[net], number == 0, is_wired))
    farads, differs = spread_totals(
        totals, np.diff(nets.node_offsets), nets_of(nets.capacitor_offsets), nets.capacitances
    )
    spread = np.flatnonzero(farads[net])
    nets = with_added(nets, "resistor", net[loose], np.c_[0 * loose, number[loose]], 0.0 * loose)
    nets = with_added(nets, "capacitor", net[spread], np.c_[number[spread], 0 * spread + _GROUND], farads[net[spread]])
    is_lumped = np.bincount(net[loose], minlength=len(totals)) > 0
    remarks = Remark.LUMPED * is_lumped + Remark.ONLY_TOTAL * (farads != 0) + Remark.TOTAL_DIFFERS * differs
    return nets, remarks.astype(np.int32)


def _grounded(nets: NetArrays) -> tuple[NetArrays, Array]:
    """The nets with ground in the place of all other nets, and how many capacitors that has moved in each."""
    moved = offsets_of(nets.capacitor_nodes[1::2] == _OTHER_NET)[nets.capacitor_offsets]
    return replace(nets, capacitor_nodes=np.maximum(nets.capacitor_nodes, _GROUND)), np.diff(moved).astype(np.int32)
