"""New values for a circuit's elements, which are chosen by name or by pattern."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite, prod
from typing import Any

import numpy as np

from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.names import is_pattern, pattern_of
from ekmor_gpu._errors import EkmorError, suggest
from ekmor_gpu._linalg.foreign import is_tensor, warn_of_lost_gradient
from ekmor_gpu._types import Array

_SUGGESTION_POOL = 20_000


def checked_numbers(argument: str, given: Any) -> dict[str, float]:
    """A user's dict from names or patterns to finite numbers. None is an empty one."""
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
        raise EkmorError(f"{argument} must be a dict from names or patterns to numbers, such as {{'C*': 1.2}}.")
    return {key: _finite(argument, key, value) for key, value in (given or {}).items()}


def _finite(argument: str, key: str, value: Any) -> float:
    warn_of_lost_gradient(value)
    value = value.detach() if is_tensor(value) else value
    try:
        if not isinstance(value, str | bytes | bool | complex) and isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise EkmorError(f"{argument}: {key} needs one finite real number, not {value!r}.")


def keys_matching(name: str, scale: Mapping[str, float]) -> list[str]:
    """The keys, each one or more names or patterns, that an element of this name answers to."""
    return [key for key in scale if any(pattern_of(word).match(name) for word in key.split())]


def factor_of(name: str, scale: Mapping[str, float]) -> float:
    """The factor on the value of an element with this name."""
    return prod((scale[key] for key in keys_matching(name, scale)), start=1.0)


def require_positive(scale: Mapping[str, float]) -> None:
    """For parasitics, which are only resistors, capacitors and inductors."""
    for key, factor in scale.items():
        if factor <= 0:
            raise EkmorError(f"scale: {key} would go to zero or change its sign. Give a factor above 0.")


def rows_named(circuit: Circuit, keys: Sequence[str]) -> list[Array]:
    """For each name or pattern, the rows of its elements. A pattern finds them inside subcircuits too."""
    labels, own = circuit.labels, circuit.elements["label"]
    wanted = type(labels)()
    places = {key: wanted.add(key.encode(errors="replace").decode()) for key in keys if not is_pattern(key)}
    # One pass over the circuit finds all plain names. The last entry of each table stands for "no name".
    place_of = np.r_[labels.found_in(wanted), -1][own] if places else own[:0]
    named = np.flatnonzero(place_of >= 0)
    named = named[np.argsort(place_of[named], kind="stable")]
    by_place = np.split(named, place_of[named].searchsorted(np.arange(1, len(wanted))))

    def rows(key: str) -> Array:
        if key in places:
            return by_place[places[key]]
        return np.flatnonzero(np.r_[labels.matching(key.encode(errors="replace").decode()), False][own])

    found = list(map(rows, keys))
    for key, chosen in zip(keys, found, strict=True):
        if not len(chosen):
            known = [labels.name(label) for label in own[own >= 0][:_SUGGESTION_POOL].tolist()]
            raise EkmorError(f"{circuit.files[0]}: no element matches {key}.{suggest(key, known)}")
    return found


def rows_with_values(circuit: Circuit, keys: Sequence[str]) -> list[Array]:
    """As `rows_named`, for elements that each have one value. A key may list several names or patterns."""
    words, elements = [key.split() or [key] for key in keys], circuit.elements
    each = iter(rows_named(circuit, [word for own in words for word in own]))
    found = [np.unique(np.concatenate([next(each) for _ in own])) if own[1:] else next(each) for own in words]
    sums = [label for label, factor in circuit.multipliers.items() if factor is None]
    if sums or circuit.lines:
        every = np.concatenate([np.zeros(0, int), *found])
        is_compound = np.isin(elements["label"][every], sums) | (elements["kind"][every] == ord("w"))
        refuse_rows(circuit, every[is_compound], "is given by several numbers. Change those through a .param")
    return found


def with_values(circuit: Circuit, values: Mapping[str, float], scale: Mapping[str, float]) -> Circuit:
    """The circuit with the values written in the place of its own, and then scaled. Its topology stays."""
    if not values and not scale:
        return circuit
    found, old = rows_with_values(circuit, [*values, *scale]), circuit.elements["value"].copy()
    new, is_source = old.copy(), of_kind(circuit.elements, "vi")
    has_waveform = is_source & (circuit.elements["c"] >= 0)
    for rows, value in zip(found, values.values(), strict=False):
        refuse_rows(circuit, rows[has_waveform[rows]], "has a waveform, and no one value. Scale it")
        new[rows] = value * multipliers_of(circuit, rows)
    factors = np.ones(len(old))
    for rows, factor in zip(found[len(values) :], scale.values(), strict=True):
        factors[rows] *= factor
    new *= factors
    turned = np.flatnonzero(~is_source & (np.sign(new) != np.sign(old)))
    comes_or_goes = (new[turned] == 0) | (old[turned] == 0)
    refuse_rows(
        circuit, turned[comes_or_goes], "would go to or from zero, which changes the topology. Edit the netlist"
    )
    refuse_rows(circuit, turned[of_kind(circuit.elements[turned], "rlc")], "would change its sign. Check the value")
    # As raw records, which NumPy copies many times faster than it does fields.
    elements = circuit.elements.view(f"V{circuit.elements.itemsize}").copy().view(circuit.elements.dtype)
    elements["value"] = new
    scaled, waveforms = np.flatnonzero(has_waveform & (factors != 1)), circuit.waveforms
    pairs, slots = np.unique(elements["c"][scaled] + 1j * factors[scaled], return_inverse=True)
    elements["c"][scaled] = len(waveforms) + slots
    waveforms = [*waveforms, *(waveforms[int(pair.real)].times(pair.imag) for pair in pairs.tolist())]
    return replace(circuit, elements=elements, waveforms=waveforms)


def multipliers_of(circuit: Circuit, rows: Array) -> Array:
    """The ratio of each row's value to the one that is written."""
    if not circuit.multipliers:
        return np.ones(len(rows))
    return np.array([circuit.multipliers.get(label, 1.0) for label in circuit.elements["label"][rows].tolist()])


def refuse_rows(circuit: Circuit, rows: Array, fault: str) -> None:
    if len(rows):
        raise EkmorError(
            f"{circuit.where(rows[0])}: {circuit.labels.name(circuit.elements['label'][rows[0]])} {fault}."
        )
