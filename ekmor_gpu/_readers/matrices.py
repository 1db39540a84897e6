"""Which of a file's named matrices are E, A, B, L and D."""

from typing import Any

from ekmor_gpu._errors import EkmorError, listed

_CONVENTIONS = "Give (E, A, B, C, D) for E x' = A x + B u, or (G, C, B, L) for C x' + G x = B u"


def system_matrices(arrays: dict[str, Any]) -> tuple[tuple[Any, ...], list[str]]:
    """E, A, B, L and D, with None for a default, and notes on what was assumed."""
    present = {name: array for name, array in arrays.items() if 0 not in array.shape}
    named = {name.upper(): array for name, array in present.items()} | present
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
    elif ("C" in named and "L" in named) or "M" in named or "K" in named:
        raise EkmorError(
            f"the roles of {listed(sorted(set(named) & set('CKLM')))} beside A are ambiguous. {_CONVENTIONS}."
        )
    else:
        E, A, L = named.get("E"), named["A"], named.get("C", named.get("L"))
        if E is None:
            notes.append("There is no E, so it is the identity.")
    if L is None:
        notes.append("There is no output matrix, so it is the transpose of B.")
    elif L.ndim == A.ndim == 2 and L.shape[0] == A.shape[0]:
        if L.shape[1] != A.shape[0]:
            L = L.T
        elif "G" in named and abs(L - L.T).sum():
            raise EkmorError("L is square, so y = L x or y = L^T x is ambiguous. Give (E, A, B, C) instead.")
    return (E, A, named["B"], L, named.get("D")), notes
