"""The kinds of note that a report has. Each is a string, so that a program can print it or search it."""

from collections.abc import Iterable, Sequence


class RoutineNote(str):
    """A note that only says how the work was done. Reports and JSON have it, and summaries leave it out."""


class ShortfallNote(str):
    """A note that says why the tolerance was not reached, and what to change."""


_KINDS: dict[str, type[str]] = {"plain": str, "routine": RoutineNote, "shortfall": ShortfallNote}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def kinds_of(notes: Iterable[str]) -> list[str]:
    """The name of each note's kind, which a file keeps beside its text."""
    return [_NAMES[type(note)] for note in notes]


def with_kinds(notes: Sequence[str], kinds: Sequence[str] | None) -> tuple[str, ...]:
    """The notes of a file, as the kinds that it names. Without names they are all plain."""
    if kinds is None:
        return tuple(notes)
    return tuple(_KINDS.get(kind, str)(note) for note, kind in zip(notes, kinds, strict=True))


def shortfalls(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, ShortfallNote)]
