"""Modified nodal analysis: a circuit's equations E x' = A x + forcing, with shorts merged.

Terminals are the circuit's nodes followed by its branch currents. Every stamp has one form: a
value times the difference of two terminals, added to the equation of a third and taken from that
of a fourth. Terminal 0 is ground, and stands for none.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.ports import Port
from ekmor_gpu._circuit.shorts import merge, root_of, shorts
from ekmor_gpu._errors import EkmorError, counted, listed
from ekmor_gpu._linalg.sparse import assemble, edge_components
from ekmor_gpu._system.definiteness import is_semidefinite
from ekmor_gpu._system.matrices import DENSE_SIZE
from ekmor_gpu._types import Array, Sparse

_CORNER_SIGNS = np.array([[1.0], [1.0], [-1.0], [-1.0]])


class Stamp(NamedTuple):
    """Each value is a constant times powers of elements' values: `powers` has the rows, or a mask, for each power."""

    a: Array
    b: Array
    c: Array
    d: Array
    value: Array
    powers: tuple[tuple[Array, float], ...] = ()


class Equations:
    """`driven` are the voltage-driven ports; `probes` are the ports that decide which pieces are kept.

    The elements in `measured` keep their currents, even where they could be merged away.
    """

    def __init__(
        self,
        circuit: Circuit,
        driven: Sequence[Port] = (),
        probes: Sequence[Port] | None = None,
        measured: Sequence[int] = (),
    ) -> None:
        self._circuit, self._driven = circuit, driven
        elements, self._node_count = circuit.elements, len(circuit.nodes)
        self.element_count = len(elements)
        replaced = np.array([port.source for port in driven if port.source >= 0], int)
        self._shorted = shorted = shorts(circuit, np.r_[replaced, np.array(measured, int)])
        merged = merge(circuit, shorted)
        has_branch = of_kind(elements, "lveh") & ~shorted
        has_branch[replaced] = False
        self._branches = np.flatnonzero(has_branch)
        extra = len(self._branches) + len(driven)
        self.port_branches = self._node_count + len(self._branches) + np.arange(len(driven))
        self._node_groups = int(merged.group.max()) + 1
        self._group = np.concatenate([merged.group, self._node_groups + np.arange(extra, dtype=np.int32)])
        self.offset = np.concatenate([merged.offset, np.zeros(extra)])
        self._ends = np.array([(port.plus, port.minus) for port in driven], int).reshape(-1, 2).T
        self._stamp_elements()
        self._refuse_voltage_loops()
        self.notes: list[str] = []
        self._number_unknowns(probes)

    def topology(self) -> "Equations":
        """A copy without the stamps, which take far more memory than the numbering of the unknowns."""
        bare = copy(self)
        bare.storing, bare.static = [], []
        return bare

    def with_values_of(self, circuit: Circuit) -> "Equations":
        """The equations of the same circuit with other values, in the same unknowns."""
        changed = copy(self)
        changed._circuit = circuit
        old, new = (each.elements["value"][self._shorted] for each in (self._circuit, circuit))
        if not np.array_equal(old, new):
            changed.offset = np.r_[merge(circuit, self._shorted).offset, self.offset[self._node_count :]]
        changed._stamp_elements()
        return changed

    def _stamp_elements(self) -> None:
        self.storing: list[Stamp] = []
        self.static: list[Stamp] = []
        elements, kind = self._circuit.elements, self._circuit.elements["kind"]

        def fields(chosen: Array, names: str = "ab") -> list[Array]:
            return [elements[name][chosen] for name in (*names, "value")]

        resistors, capacitors = (kind == ord("r")) & ~self._shorted, kind == ord("c")
        a, b, ohms = fields(resistors)
        with np.errstate(over="ignore"):
            self.static.append(Stamp(a, b, a, b, -1 / ohms, ((resistors, -1),)))
        a, b, farads = fields(capacitors)
        self.storing.append(Stamp(a, b, a, b, farads, ((capacitors, 1),)))
        own = self._node_count + np.arange(len(self._branches))
        a, b, values = fields(self._branches)
        # A port's current flows into the circuit, and an element's out of it.
        for plus, minus, branch in ((a, b, own), (self._ends[1], self._ends[0], self.port_branches)):
            if len(branch):
                none, ones = np.zeros_like(branch), np.ones(len(branch))
                self.static += [Stamp(plus, minus, branch, none, -ones), Stamp(branch, none, plus, minus, ones)]
        if (chosen := kind[self._branches] == ord("l")).any():
            coils, none = own[chosen], 0 * own[chosen]
            self.storing.append(Stamp(coils, none, coils, none, values[chosen], ((self._branches[chosen], 1),)))
        if of_kind(elements, "efghk").any():
            self._stamp_dependent()
        if of_kind(elements, "wmt").any():
            self._stamp_ladders()

    def currents(self) -> tuple[Array, Array]:
        """For each element, the terminal of its current or 0, and the sign that makes it flow from a to b."""
        terminal, sign = np.zeros(len(self._circuit.elements), int), np.ones(len(self._circuit.elements))
        terminal[self._branches] = self._node_count + np.arange(len(self._branches))
        for port, branch in zip(self._driven, self.port_branches, strict=True):
            if port.source >= 0:
                terminal[port.source], sign[port.source] = branch, -1
        return terminal, sign

    def _stamp_dependent(self) -> None:
        elements, (terminal, sign) = self._circuit.elements, self.currents()
        for kind in "efgh":
            indices = np.flatnonzero(of_kind(elements, kind))
            a, b, c, d, gain = (elements[name][indices] for name in (*"abcd", "value"))
            if kind in "fh":
                control = self._labelled(indices, c, "vleh", "a voltage source")
                c, d, gain = terminal[control], 0 * c, gain * sign[control]
            if kind in "eh":
                a, b = terminal[indices], 0 * b
            self.static.append(Stamp(a, b, c, d, -gain, ((indices, 1),)))
        indices = np.flatnonzero(of_kind(elements, "k"))
        if len(indices):
            first, second = (self._labelled(indices, elements[name][indices], "l", "an inductor") for name in "cd")
            mutual = self._mutual_inductances(indices, first, second)
            powers = (indices, 1), (first, 0.5), (second, 0.5)
            for one, other in ((terminal[first], terminal[second]), (terminal[second], terminal[first])):
                self.storing.append(Stamp(one, 0 * one, other, 0 * other, mutual, powers))

    def _stamp_ladders(self) -> None:
        elements, terminal = self._circuit.elements, self.currents()[0]
        if len(lines := np.flatnonzero(of_kind(elements, "w"))):
            raise EkmorError(f"{self._circuit.where(lines[0])}: a transmission line is read only in a plain netlist.")

        def currents(rows: Array, side: str) -> Array:
            return terminal[self._labelled(rows, elements[side][rows], "l", "an inductor")]

        rows = np.flatnonzero(of_kind(elements, "m"))
        one, other = currents(rows, "c"), currents(rows, "d")
        self.static.append(Stamp(one, 0 * one, other, 0 * other, -elements["value"][rows]))
        rows = np.flatnonzero(of_kind(elements, "t"))
        (a, b, turns), own = (elements[name][rows] for name in ("a", "b", "value")), currents(rows, "c")
        self.static += [Stamp(a, b, own, 0 * own, -turns), Stamp(own, 0 * own, a, b, turns)]

    def _labelled(self, users: Array, labels: Array, kinds: str, noun: str) -> Array:
        circuit = self._circuit
        candidates = np.flatnonzero(of_kind(circuit.elements, kinds) & (circuit.elements["label"] >= 0))
        own = circuit.elements["label"][candidates]
        matches = np.bincount(own, minlength=len(circuit.labels))[labels]
        if (matches != 1).any():
            at = int(np.argmax(matches != 1))
            fault = "is the name of several elements. Rename them" if matches[at] else f"is not {noun}. Check the name"
            raise EkmorError(f"{circuit.where(users[at])}: {circuit.labels.name(labels[at])} {fault}.")
        element = np.zeros(len(circuit.labels), int)
        element[own] = candidates
        return element[labels]

    def _mutual_inductances(self, couplings: Array, first: Array, second: Array) -> Array:
        circuit = self._circuit
        henries, k = circuit.elements["value"], circuit.elements["value"][couplings]
        coupled, (one, other) = np.unique([first, second], return_inverse=True)
        each, size = np.arange(len(coupled)), len(coupled)
        scaled = assemble(np.r_[each, one, other], np.r_[each, other, one], np.r_[np.ones(size), k, k], (size, size))
        wrong = (abs(k) > 1) | (henries[first] < 0) | (henries[second] < 0) | (first == second)
        if wrong.any() or not is_semidefinite(scaled):
            at = int(np.argmax(wrong if wrong.any() else abs(k)))
            names = [circuit.labels.name(circuit.elements["label"][side[at]]) for side in (first, second)]
            raise EkmorError(
                f"{circuit.where(couplings[at])}: the inductance matrix is not positive definite, so the circuit"
                f" would make energy. Check the inductances and K values, starting with {listed(names)}."
            )
        return k * np.sqrt(henries[first] * henries[second])

    def _refuse_voltage_loops(self) -> None:
        elements = self._circuit.elements
        fixing = self._branches[~of_kind(elements[self._branches], "l")]
        a = self._group[np.concatenate([elements["a"][fixing], self._ends[0]])].tolist()
        b = self._group[np.concatenate([elements["b"][fixing], self._ends[1]])].tolist()
        above: dict[int, int] = {}
        for index, ends in enumerate(zip(a, b, strict=True)):
            roots = [root_of(above, end) for end in ends]
            if roots[0] != roots[1]:
                above[max(roots)] = min(roots)
            elif index < len(fixing):
                raise EkmorError(
                    f"{self._circuit.where(fixing[index])}: conflicting sources: this one closes a loop of"
                    " voltage sources and shorts. Remove one of them, or put a resistor in the loop."
                )
            else:
                raise EkmorError(
                    f"{self._circuit.files[0]}: conflicting sources: the voltage-driven port"
                    f" {self._driven[index - len(fixing)].name} is shorted to a supply, to ground or to another"
                    " port. Choose another node, or name the voltage source itself as the port."
                )

    def _number_unknowns(self, probes: Sequence[Port] | None) -> None:
        circuit, group, groups = self._circuit, self._group, int(self._group.max()) + 1
        wires, controls = [], []
        for stamp in self.static + self.storing:
            a, b = group[stamp.a], group[stamp.b]
            wires.append((a, b) if stamp.value.all() else (a[stamp.value != 0], b[stamp.value != 0]))
            if stamp.c is not stamp.a:
                wires.append((group[stamp.c], group[stamp.d]))
                controls.append((np.maximum(a, b), np.maximum(*wires[-1])))
        a, b = (np.concatenate(side) for side in zip(*wires, strict=True))
        piece = edge_components(groups, a, b)[: self._node_groups]
        kept = np.ones(groups, bool)
        kept[: self._node_groups] = False
        kept[group[np.flatnonzero(circuit.used_nodes())]] = True
        if probes is not None:
            self._refuse_open_ports(probes, piece)
            kept = self._reached(probes, kept, [(a, b), *controls])
        # Only differences matter in a piece without any path to ground, so one of its nodes is ground.
        references = np.unique(piece, return_index=True)[1]
        if probes is not None and (floating := int(kept[references[1:]].sum())):
            self.notes.append(f"{counted(floating, 'piece')} without any path to ground got a reference node.")
        kept[references] = False
        self.size, self.node_unknowns = int(kept.sum()), int(kept[: self._node_groups].sum())
        self.unknown = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1).astype(np.int32)[group]

    def _refuse_open_ports(self, probes: Sequence[Port], piece: Array) -> None:
        for port in probes:
            plus, minus = self._group[port.plus], self._group[port.minus]
            if port.drive == "current" and plus == minus:
                fault = "is shorted: its two nodes are one" if port.minus else "is shorted to ground or to a supply"
                remedy = "Choose another node, or name the voltage source itself as the port"
            elif port.drive == "current" and piece[plus] != piece[minus]:
                fault = f"has no path to {'its other node' if port.minus else 'ground'}, so it has no impedance"
                remedy = "Drive it by a voltage (--drive voltage), or give a pair of nodes as a:b"
            else:
                continue
            raise EkmorError(f"{self._circuit.files[0]}: the port {port.name} {fault}. {remedy}.")

    def _reached(self, probes: Sequence[Port], used: Array, links: list[tuple[Array, Array]]) -> Array:
        first, second = (np.concatenate(side) for side in zip(*links, strict=True))
        # Ground joins nothing: a link to it becomes a loop.
        piece = edge_components(len(used), np.where(first, first, second), np.where(second, second, first))
        reached = np.zeros(len(used), bool)
        reached[piece[self._group[[end for port in probes for end in (port.plus, port.minus)]]]] = True
        reached[0] = True
        if dropped := int((used & ~reached[piece]).sum()):
            self.notes.append(f"{counted(dropped, 'unknown')} that no port reaches were dropped.")
        return used & reached[piece]

    def add_capacitance(self, farads: Array) -> None:
        """Puts so many farads from each unknown to ground."""
        terminals = np.zeros(self.size + 1, int)
        terminals[self.unknown] = np.arange(len(self.unknown))
        own, ground = terminals[:-1], np.zeros(self.size, int)
        self.storing.append(Stamp(own, ground, own, ground, farads))

    def matrices(self) -> tuple[Sparse, Sparse]:
        """E and A."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._matrix(self.storing), self._matrix(self.static)

    def _matrix(self, stamps: list[Stamp]) -> Sparse:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries(stamps), strict=True))
        if not np.isfinite(abs(values).sum()):
            raise EkmorError(f"{self._circuit.files[0]}: some values are too large or too small. Check their units.")
        return _assembled(rows, columns, values, (self.size, self.size))

    def _entries(self, stamps: list[Stamp]) -> list[tuple[Array, Array, Array]]:
        """The rows, the columns and the values that the stamps add to a matrix, in pieces."""
        diagonal, entries, every = np.zeros(self.size + 1), [], np.arange(self.size, dtype=np.int32)
        for stamp in stamps:
            a, b = self.unknown[stamp.a], self.unknown[stamp.b]
            if stamp.c is stamp.a:
                # Resistors and capacitors are nearly all there is, and half their entries lie on the diagonal.
                value, inside = np.where(a != b, stamp.value, 0), np.minimum(a, b) >= 0
                diagonal += np.bincount(a + 1, value, len(diagonal)) + np.bincount(b + 1, value, len(diagonal))
                a, b, value = a[inside], b[inside], -value[inside]
                entries += [(a, b, value), (b, a, value)]
                continue
            c, d = self.unknown[stamp.c], self.unknown[stamp.d]
            row, column = np.array([a, b, a, b]), np.array([c, d, d, c])
            inside = (a != b) & (c != d) & (np.minimum(row, column) >= 0)
            entries.append((row[inside], column[inside], (_CORNER_SIGNS * stamp.value)[inside]))
        return [*entries, (every, every, diagonal[1:])]

    def incidence(self, plus: Array, minus: Array) -> Sparse:
        """A column for each pair of terminals."""
        rows, columns = self.unknown[np.concatenate([plus, minus])], np.tile(np.arange(len(plus)), 2)
        signs, inside = np.repeat([1.0, -1.0], len(plus)), rows >= 0
        return _assembled(rows[inside], columns[inside], signs[inside], (self.size, len(plus)))

    def forcing(self) -> Array:
        """What the DC values of the sources add to the equations."""
        elements = self._circuit.elements
        loads, sensed = elements[of_kind(elements, "i")], of_kind(elements[self._branches], "v")
        own = self._node_count + np.flatnonzero(sensed)
        terms = [(loads["b"], loads["a"], loads["value"]), (0 * own, own, elements["value"][self._branches[sensed]])]
        if self.offset.any():
            terms += [(s.a, s.b, s.value * (self.offset[s.c] - self.offset[s.d])) for s in self.static]
        total = np.zeros(self.size + 1)
        for into, out_of, amount in terms:
            into, out_of = self.unknown[into] + 1, self.unknown[out_of] + 1
            amount = amount * (into != out_of)
            total += np.bincount(into, amount, len(total)) - np.bincount(out_of, amount, len(total))
        return total[1:]


def _assembled(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Sparse:
    if max(shape) > DENSE_SIZE:
        return assemble(rows, columns, values, shape)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).astype(float).reshape(shape)
