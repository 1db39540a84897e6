"""Importing the numerical libraries quickly, for jobs that take no longer than the import."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Modules are never garbage. The collector would walk them while they load, after each fork, and at the exit."""
    if "scipy" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
