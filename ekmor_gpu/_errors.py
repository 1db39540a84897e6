"""The error and the warning that the package raises, and helpers to word them."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType


class EkmorError(Exception):
    """Base of every error that bad input causes. The message names the cause and the remedy."""


class UndefinedResponse(EkmorError):
    """s E - A is singular at a frequency that was asked for."""


class DeviceMemoryError(EkmorError):
    """The work does not fit on the GPU. The CPU may still do it."""


class NotLinear(EkmorError):
    """A value or an element that is no linear function of voltages and currents."""


class EkmorWarning(UserWarning):
    """A result was produced, but it needs the user's attention."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EkmorError(f"{purpose} needs {module}, which is missing: pip install {extra}") from error


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known names, or nothing."""
    spelled = {other.lower(): other for other in known}
    near = difflib.get_close_matches(name.lower(), spelled, n=3, cutoff=0.5)
    return f" Did you mean {', '.join(spelled[other] for other in near)}?" if near else ""


def listed(names: Sequence[str], limit: int = 5) -> str:
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """Text from a user's file, made safe for one line of a terminal or of a file."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise EkmorError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
