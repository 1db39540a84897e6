"""Refusals that name the way out: another dialect, or a fitted subcircuit."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from ekmor_gpu._choices import DIALECTS
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike

FITTED = "A vector-fitted subcircuit of it, such as scikit-rf's VectorFitting writes, can be read."
_TOUCHSTONE_NAME = re.compile(r"\.([syz]\d+p|ts)(\.(gz|bz2|xz))?$", re.I)
_TOUCHSTONE_OPTIONS = re.compile(rb"(?im)\A(\s*(!.*|\[version\].*)\n)*\s*#\s*[kmg]?hz\s+[syzhg]\s")
# A refusal must be quick, so other dialects are tried only if this one failed within so many seconds.
_QUICK = 1.0


def refuse_touchstone(path: str, text: bytes) -> None:
    if _TOUCHSTONE_OPTIONS.match(text[:100_000]) or (_TOUCHSTONE_NAME.search(path) and re.search(rb"(?m)^\s*#", text)):
        raise EkmorError(f"{path} is a Touchstone file, which holds samples of a response and no circuit. {FITTED}")


@contextmanager
def naming_a_dialect(path: PathLike, dialect: str | None, read: Callable[[str | None], object]) -> Iterator[None]:
    """An error in the block names the dialects in which `read` succeeds, if it fails in the one that was given."""

    def succeeds(name: str | None) -> bool:
        try:
            read(name)
        except EkmorError:
            return False
        return True

    start = perf_counter()
    try:
        yield
    except EkmorError as error:
        # A pipe cannot be read again, and opening it would wait for ever.
        can_retry = os.path.isfile(path) and perf_counter() - start <= _QUICK
        if not can_retry or dialect not in (None, *DIALECTS) or succeeds(dialect):
            raise
        if not (others := [name for name in DIALECTS if name != dialect and succeeds(name)]):
            raise
        raise type(error)(f"{error} The file can be read with --dialect {' or '.join(others)}.") from None
