"""New values for a netlist that is written again: its parameters, and factors on its elements."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, of_kind
from ekmor_gpu._circuit.values import factor_of, keys_matching, require_positive, rows_with_values
from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._readers.spice.expressions import Context
from ekmor_gpu._readers.spice.hierarchy import new_scope
from ekmor_gpu._readers.spice.lines import Statement, assignments, words
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._shrink.lines import Lines
from ekmor_gpu._shrink.scopes import Scope
from ekmor_gpu._shrink.source import SourceDeck
from ekmor_gpu._types import Array

_PARAMETERS = re.compile(r"(?i)\.(params?|parameters?|global_param)\s")
_TOTAL = re.compile(r"(?i)(\s*\*\|\s*NET\s+\S+\s+)(\S+)(.*)")
_NOT_PLAIN = "is not a plain resistor, capacitor or inductor, so `shrink` cannot scale it. Narrow the pattern."


def scale_elements(deck: SourceDeck, scopes: Sequence[Scope], scale: Mapping[str, float]) -> Array:
    """Scales the parasitics in place, and gives the changed rows of the lines that stay as lines."""
    require_positive(scale)
    for statement in (each for scope in scopes for each in (*scope.kept, *(own.statement for own in scope.devices))):
        if not statement.may_be_title and keys_matching(name := statement.text.split()[0], scale):
            raise EkmorError(f"{deck.where(statement)}: {name} {_NOT_PLAIN}")
    parts = [*(scope.parasitics for scope in scopes), *(scope.kept_rows for scope in scopes)]
    rows = np.concatenate(parts, dtype=ELEMENT)
    factors = np.ones(len(rows))
    found = rows_with_values(Circuit(rows, deck.nodes, deck.labels, deck.files), list(scale))
    for chosen, factor in zip(found, scale.values(), strict=True):
        factors[chosen] *= factor
    for row in rows[(factors != 1) & ~of_kind(rows, "rcl")][:1]:
        raise EkmorError(f"{deck.where(Statement('', 0, row['line']))}: {deck.labels.name(row['label'])} {_NOT_PLAIN}")
    rows["value"] *= factors
    first_kept = 0
    for scope in scopes:
        scope.parasitics["value"] = rows["value"][first_kept : first_kept + len(scope.parasitics)]
        first_kept += len(scope.parasitics)
    return rows[first_kept:][((factors != 1) & (rows["value"] != 0))[first_kept:]]


def new_parameters(deck: SourceDeck, params: Mapping[str, str]) -> Iterator[tuple[Statement, dict[str, float]]]:
    """Each line of the top level that defines some of these parameters, and their new numbers by lower-case name."""
    if not params:
        return
    known = deck.top.body.parameters
    for name in params:
        if name.lower() not in known:
            hint = suggest(name, list(known)) or " Only those of the top level can be set."
            raise EkmorError(f"{deck.files[0]} has no .param {name}.{hint}")
    known.update({name.lower(): text for name, text in params.items()})
    scope, changed = new_scope(deck.top, {}, Context(deck.dialect)), {name.lower() for name in params}
    inside = [range(own.statement.line, own.last_line) for own in deck.top.inner.values()]
    for statement in deck.statements:
        if _PARAMETERS.match(statement.text) and not any(statement.line in lines for lines in inside):
            leading, given = assignments(words(statement.text)[1:])
            with deck.at(statement):
                numbers = {name: scope.evaluate(name) for name in changed & {*map(str.lower, leading[::2]), *given}}
            if numbers:
                yield statement, numbers


def scale_totals(lines: Lines, of_nets: Iterable[int], scale: Mapping[str, float]) -> None:
    """The total capacitances that DSPF states on these lines follow the factor of an element named C."""
    factor = factor_of("C", scale)
    for line in of_nets if factor != 1 else ():
        if (match := _TOTAL.fullmatch(lines.text(line, line))) and (total := number(match[2], atto=True)):
            lines.replace(line, line, f"{match[1]}{factor * total:.10g}{match[3]}")
