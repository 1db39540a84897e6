"""Some nets of a SPEF file as a network, and the same text again with the shrunk *CAP and *RES sections."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import translate

import numpy as np

from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._readers.design import unescaped
from ekmor_gpu._readers.spef.header import NUMBER, SpefHeader
from ekmor_gpu._readers.spef.listing import ENTRY, Listing, each_once, node_pairs
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner
from ekmor_gpu._shrink.method import eliminate_all_but_fixed
from ekmor_gpu._shrink.network import Network, Shrunk, branches
from ekmor_gpu._types import Array

_NUMBERS = rf"({NUMBER}(?::{NUMBER})*)".encode()
_TOTAL, _HENRIES = re.compile(rb"(?i)(\*D_P?NET\s+\S+\s+)" + _NUMBERS), re.compile(rb"(?i)(\*L_UNIT\s+)" + _NUMBERS)
_SENSITIVITY = re.compile(rb"\*[Ss][Cc]\s(?<=\s....)", re.S)


class SpefNets:
    """Pins all stay, and a tree stays a tree, as timing tools expect.

    With min:typ:max values, the nodes that the typical corner keeps are kept in all three.
    """

    def __init__(self, piece: Piece, scanner: SpefScanner, keep: Sequence[str] = ()) -> None:
        self._piece, self._scanner = piece, scanner
        if _SENSITIVITY.search(piece.text):
            raise EkmorError(
                f"{scanner.header.path} has sensitivities (*SC), which cannot be shrunk. Extract it without them."
            )
        self.listing = listing = Listing(piece, scanner)
        if len(listing.reduced) and scanner.header.scales != scanner.header.units:
            raise EkmorError(f"{scanner.header.path} has reduced nets (*R_NET), which cannot be scaled.")
        own, self._owner = listing.of_kind("PN"), np.full(len(listing.nodes), -1)
        self._owner[own["a"]] = own["net"]
        self.network, self._unchanged = self._network(listing)
        self.network.is_fixed[self._kept_nodes(keep)] = True

    def _network(self, listing: Listing) -> tuple[Network, Array]:
        """The network, and the resistors that stay as they are."""
        resistors = listing.of_kind("R")
        is_plain = (resistors["a"] > 0) & (resistors["b"] > 0) & (resistors["value"] >= 0)
        is_fixed, unchanged = self._owner < 0, _as_branches(resistors[~is_plain])
        for attached in (listing.of_kind("PL"), unchanged):
            is_fixed[attached["a"]] = is_fixed[attached["b"]] = True
        capacitors = np.concatenate([each_once(listing.of_kind("X")), listing.of_kind("C")])
        return Network(
            _as_branches(resistors[is_plain]), _as_branches(capacitors), is_fixed, self._net_name, adds_loops=False
        ), unchanged

    def _kept_nodes(self, keep: Sequence[str]) -> list[int]:
        found, names = [], list(map(self.listing.nodes.name, range(len(self._owner)))) if keep else []
        for wanted in keep:
            pattern = re.compile(translate(wanted.replace("[", "[[]")))
            matches = [at for at, name in enumerate(names) if pattern.match(name) or pattern.match(unescaped(name))]
            if not matches:
                hint = suggest(wanted, names[:20_000]) or " Check its spelling."
                raise EkmorError(f"{self._scanner.header.path} has no node {wanted} to keep.{hint}")
            found += matches
        return found

    def _net_name(self, node: int) -> str:
        return unescaped(self.listing.names[self._owner[node]].decode()) if self._owner[node] >= 0 else ""

    def text(self, shrunk: Shrunk) -> bytes:
        corners, nodes = [(shrunk, self._unchanged)], self.listing.nodes
        if self.listing.has_corners:
            networks = (self._network(Listing(self._piece, scanner, nodes)) for scanner in self._scanner.of_each_corner)
            corners = [(eliminate_all_but_fixed(replace(own, is_fixed=shrunk.stays)), rest) for own, rest in networks]
        capacitors = self._section([each.capacitors for each, _ in corners], "C")
        resistors = self._section([np.concatenate([each.resistors, rest]) for each, rest in corners], "R")
        stays = corners[0][0].stays.view(np.uint8)
        text = self._scanner.native.rewrite(self._piece.text, nodes, stays, *capacitors, *resistors)
        return _with_scaled_numbers(_TOTAL, text, self._scanner.header, "C")

    def _section(self, corners: list[Array], kind: str) -> tuple[Array, Array]:
        """The entries by rising net, as bytes, and their values. A coupling is listed by the nets that listed such."""
        pairs, slots = np.unique(node_pairs(every := np.concatenate(corners)), return_inverse=True)
        cells = slots * len(corners) + np.repeat(np.arange(len(corners)), list(map(len, corners)))
        values = _in_parallel(kind, cells, every["value"], len(pairs) * len(corners)).reshape(-1, len(corners))
        ends, rows = np.array([pairs >> 32, pairs & 0xFFFFFFFF]), np.arange(len(pairs))
        if kind == "C" and (is_coupling := (ends[1] > 0) & (self._owner[ends[0]] != self._owner[ends[1]])).any():
            listed, both = self.listing.of_kind("X"), np.hstack([ends[:, is_coupling], ends[::-1, is_coupling]])
            nets = self._owner[both] + 1
            is_listed = np.isin(
                nets[0] << 32 | nets[1], (listed["net"] + np.int64(1)) << 32 | self._owner[listed["b"]] + 1
            )
            ends = np.hstack([ends[:, ~is_coupling], both[:, is_listed]])
            rows = np.r_[rows[~is_coupling], np.tile(rows[is_coupling], 2)[is_listed]]
        order, entries = np.argsort(self._owner[ends[0]], kind="stable"), np.zeros(len(rows), ENTRY)
        entries["a"], entries["b"], entries["kind"] = *ends[:, order], ord(kind)
        entries["net"] = self._owner[entries["a"]]
        return entries.view(np.uint8), values[rows[order]] / self._scanner.header.units.get(kind, 1.0)


def with_scaled_henries(header_text: bytes, header: SpefHeader) -> bytes:
    """Inductors are copied as they are written, so their unit takes their factor."""
    return _with_scaled_numbers(_HENRIES, header_text, header, "L")


def _with_scaled_numbers(places: re.Pattern[bytes], text: bytes, header: SpefHeader, kind: str) -> bytes:
    """The text with the factor of that kind of element on each number, or min:typ:max, that the pattern ends with."""
    factor = header.scales.get(kind, 1.0) / header.units.get(kind, 1.0)

    def scaled(match: re.Match[bytes]) -> bytes:
        return match[1] + b":".join(b"%.10g" % (factor * float(each)) for each in match[2].split(b":"))

    return text if factor == 1 else places.sub(scaled, text)


def _as_branches(entries: Array) -> Array:
    return branches(entries["a"], entries["b"], entries["value"])


def _in_parallel(kind: str, cells: Array, values: Array, count: int) -> Array:
    if kind == "C":
        return np.bincount(cells, values, count)
    with np.errstate(divide="ignore"):
        return np.nan_to_num(1 / np.bincount(cells, 1 / values, count), posinf=0.0)
