"""Which of a file's named matrices are E, A, B, L and D."""

import re
from typing import Any

from ekmor_gpu._errors import EkmorError, listed

_CONVENTIONS = "Give (E, A, B, C, D) for E x' = A x + B u, or (G, C, B, L) for C x' + G x = B u"
# The benchmark collections ship the Gramians' factors and responses beside a system.
_RESULTS = re.compile(r"[RS]\d*|w|hsv|mag")


def system_matrices(arrays: dict[str, Any]) -> tuple[tuple[Any, ...], list[str]]:
    """E, A, B, L and D, with None for a default, and notes on what was assumed."""
    present = {name: array for name, array in arrays.items() if 0 not in array.shape}
    named = {name.upper(): array for name, array in present.items()} | present
    _refuse_other_systems(named)
    if "A" in named and "G" in named:
        raise EkmorError(f"it holds both A and G, so its convention is ambiguous. {_CONVENTIONS}.")
    if "B" not in named or not ("A" in named or "G" in named):
        raise EkmorError(f"a matrix is missing among {listed(sorted(arrays), 12) or 'none'}. {_CONVENTIONS}.")
    notes = []
    if "G" in named:
        if ("C" in named) == ("E" in named):
            raise EkmorError(f"G needs exactly one of C and E beside it, or it is ambiguous. {_CONVENTIONS}.")
        if named["G"].dtype.kind not in "biufc":
            raise EkmorError("G must be a matrix of numbers.")
        E, A, L = named.get("C", named.get("E")), -1.0 * named["G"], named.get("L")
        notes.append("Read in the circuit convention: C x' + G x = B u.")
    elif "C" in named and "L" in named:
        raise EkmorError(f"the roles of C and L beside A are ambiguous. {_CONVENTIONS}.")
    else:
        E, A, L = named.get("E", named.get("M")), named["A"], named.get("C", named.get("L"))
        if "E" not in named:
            notes.append(f"There is no E, so it is {'the identity' if E is None else 'the mass matrix M'}.")
    taken = [named.get(name) for name in "ABCDEGL"] + [E]
    unread = [name for name, array in present.items() if not any(array is other for other in taken)]
    if unread := [name for name in unread if _may_belong(name, present[name], A)]:
        notes.append(f"Not read, and so not part of the system: {listed(unread, 12)}.")
    if L is None:
        notes.append("There is no output matrix, so it is the transpose of B.")
    elif L.ndim == A.ndim == 2 and L.shape[0] == A.shape[0]:
        if L.shape[1] != A.shape[0]:
            L = L.T
        elif "G" in named and abs(L - L.T).sum():
            raise EkmorError("L is square, so y = L x or y = L^T x is ambiguous. Give (E, A, B, C) instead.")
    return (E, A, named["B"], L, named.get("D")), notes


def _refuse_other_systems(named: dict[str, Any]) -> None:
    if "M" in named and "K" in named and "A" not in named and "G" not in named:
        raise EkmorError(
            "it is a second-order system, M x'' + D x' + K x = B u, and only first-order ones are read. Give"
            " E = [[I, 0], [0, M]], A = [[0, I], [-K, -D]], B = [0; B] and C = [C, 0]."
        )
    for name in ("TS", "DT"):
        if (step := named.get(name)) is not None and step.size == 1 and step.dtype.kind in "iuf" and step.sum():
            raise EkmorError("it has a sampling time, so it is a discrete-time system. Give a continuous-time one.")


def _may_belong(name: str, array: Any, A: Any) -> bool:
    if _RESULTS.fullmatch(name):
        return False
    return len(name) == 1 or "." in name or bool(set(array.shape) & set(A.shape))
