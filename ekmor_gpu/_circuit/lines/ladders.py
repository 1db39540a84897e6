"""A circuit with passive ladders in the place of its transmission lines."""

from collections import Counter
from dataclasses import replace
from math import floor, inf, pi

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, of_kind
from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._circuit.lines.segment import fewest_sections, segment
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._types import Array

Placed = tuple[Line, int]  # a line, and the first of its rows

# Of all conductors together. A wavelength has two resonances of two states each, so a model then nears 1,000 states.
MAX_WAVELENGTHS = 200
# The ladders may take this share of the tolerance.
_SHARE = 0.1
# A resonance magnifies an error in the phase by twice its Q, and a model promises a Q of 1,000.
_MAGNIFICATION = 2000


def with_ladders(circuit: Circuit, hz: float, tol: float, only: list[Placed] | None = None) -> Circuit:
    """For all lines or `only` some. They hold up to `hz`. All other elements keep their places in the table."""
    if not circuit.lines:
        return circuit
    chosen = only or placed_lines(circuit)
    if hz > (highest := highest_frequency(circuit, chosen)):
        longest = max(chosen, key=lambda found: found[0].radians(hz))
        raise EkmorError(
            f"{circuit.where(longest[1])}: the transmission lines, of which {longest[0].name} is the longest, are more"
            f" than {MAX_WAVELENGTHS:,} wavelengths long at {hz:g} Hz. A band up to {highest:g} Hz would work."
        )
    elements, ladders, sections = circuit.elements.copy(), [], 0
    for line, first in chosen:
        radians = line.radians(hz)
        counts = fewest_sections(radians, _SHARE * tol / max(_MAGNIFICATION, radians))
        ladders.append(_Ladder(circuit, line, first, *counts).elements())
        sections += counts[0] * counts[1]
        elements["kind"][first : first + 2 * line.conductors] = 0
    note = (
        f"Passive ladders of {sections:,} sections in all stand for {counted(len(ladders), 'transmission line')}."
        f" They hold up to {hz:g} Hz, within {_SHARE * tol:.2g}."
    )
    elements = np.concatenate([elements, *ladders], dtype=ELEMENT)
    lines = circuit.lines if of_kind(elements, "w").any() else []
    return replace(circuit, elements=elements, lines=lines, notes=[*circuit.notes, note])


def highest_frequency(circuit: Circuit, only: list[Placed] | None = None) -> float:
    """Up to which the lines are short enough, rounded down to two digits."""
    lines = Counter(line for line, _ in only or placed_lines(circuit)).items()

    def fits(decades: float) -> bool:
        return (
            sum(count * line.conductors * line.radians(10**decades) for line, count in lines)
            <= 2 * pi * MAX_WAVELENGTHS
        )

    low, high = -6.0, 18.0
    if fits(high):
        return inf
    while high - low > 1e-6:
        low, high = (middle, high) if fits(middle := (low + high) / 2) else (low, middle)
    digit = 10.0 ** (floor(high) - 1)
    return floor(10**high / digit) * digit


def placed_lines(circuit: Circuit) -> list[Placed]:
    elements = circuit.elements
    firsts = np.flatnonzero(of_kind(elements, "w") & (elements["d"] == 0)).tolist()
    return [(circuit.lines[elements["c"][first]], first) for first in firsts]


class _Ladder:
    """Its inner nodes are referred to the line's near reference."""

    def __init__(self, circuit: Circuit, line: Line, first: int, segments: int, sections: int) -> None:
        self._line, self._segments, self._shares = line, segments, segment(sections)
        count, total = line.conductors, segments * sections
        near, far = np.split(circuit.elements[first : first + 2 * count], 2)
        self._own, self._scale = near[0], near["value"][0]
        inner = [circuit.nodes.add(f"line#{first}#{at}") for at in range((total - 1) * count)]
        self._nodes = np.r_[near["a"], inner, far["a"]].reshape(-1, count)
        self._references = np.r_[np.full(total, near["b"][0]), far["b"][0]]
        labels = [circuit.labels.add(f"Lline#{first}#{at}") for at in range(total * count)]
        self._branches = np.reshape(labels, (segments, -1))

    def elements(self) -> Array:
        return np.concatenate([*self._series(), *self._shunts()], dtype=ELEMENT)

    def _rows(self, kind: str, values: Array, **fields: Array | int) -> Array:
        values, *columns = np.broadcast_arrays(values, *fields.values())
        rows = np.full(values.size, self._own)
        rows["kind"], rows["value"], rows["a"], rows["b"] = ord(kind), values.ravel(), 0, 0
        rows["c"] = rows["d"] = rows["label"] = -1
        for name, column in zip(fields, columns, strict=True):
            rows[name] = column.ravel()
        return rows

    def _series(self) -> list[Array]:
        line, branches, shares = self._line, self._branches, self._shares.series * self._scale / self._segments
        henries, ohms = np.kron(shares, line.henries), np.kron(shares, line.ohms)
        starts, ends, rows = self._nodes[:-1], self._nodes[1:].copy(), []
        # A line carries nothing between its two references, so the last branches reach the far end as windings.
        if self._references[-1] != self._references[0]:
            last = branches[-1, -line.conductors :]
            rows.append(self._rows("t", np.ones(1), a=self._references[-1], b=self._nodes[-1], c=last))
            ends[-1] = self._references[0]
        own = henries.diagonal()
        rows.append(
            self._rows("l", own, a=starts.reshape(branches.shape), b=ends.reshape(branches.shape), label=branches)
        )
        one, other = np.nonzero(np.triu(henries, 1))
        coefficients = henries[one, other] / np.sqrt(own[one] * own[other])
        rows.append(self._rows("k", coefficients, c=branches[:, one], d=branches[:, other]))
        one, other = np.nonzero(ohms)
        return [*rows, self._rows("m", ohms[one, other], c=branches[:, one], d=branches[:, other])]

    def _shunts(self) -> list[Array]:
        shunt, nodes, rows = self._shares.shunt / self._segments / self._scale, self._nodes, []
        shares = np.r_[np.tile(shunt[:-1], self._segments), 0]
        shares[len(shunt) - 1 :: len(shunt) - 1] += shunt[-1]
        for kind, matrix in (("c", self._line.farads), ("r", self._line.siemens)):
            partial = np.diag(matrix.sum(axis=1)) - np.triu(matrix, 1)
            one, other = np.nonzero(partial)
            values = shares[:, None] * partial[one, other]
            ends = np.where(one == other, self._references[:, None], nodes[:, other])
            rows.append(self._rows(kind, values if kind == "c" else 1 / values, a=nodes[:, one], b=ends))
        return rows
