"""How much memory there is, and how much a factorization takes."""

from contextlib import suppress
from math import log2
from pathlib import Path

import psutil

from ekmor_gpu._errors import EkmorError


def available_bytes() -> float:
    """Free memory, within the limits of this process and of its container."""
    free = [psutil.virtual_memory().available]
    for limit, used in (("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", None)):
        with suppress(OSError, ValueError):
            folder = Path("/sys/fs/cgroup")
            free.append(int((folder / limit).read_text()) - (psutil.Process().memory_info().rss if used else 0))
    with suppress(AttributeError):
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space > 0:
            free.append(address_space - psutil.Process().memory_info().vms)
    return float(min(free))


def factor_entries(size: int, entries: int) -> float:
    """Entries of one triangle. Layered grids fill like n log n; trees and chains do not fill."""
    cycles_a_node = min(max(entries / max(size, 1) - 3, 0.1), 2.0)
    return entries + cycles_a_node * size * log2(size + 2)


def factoring_bytes(size: int, entries: int) -> float:
    """SuperLU's two triangles and the copies that are read out of it, at 12 bytes an entry."""
    return 48 * factor_entries(size, entries)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"


def require_memory(needed: float, what: str, way_out: str, available: float | None = None) -> None:
    if available is None and needed < 2**26:
        return
    available = available_bytes() if available is None else available
    if needed > available:
        raise EkmorError(
            f"{what} needs about {gigabytes(needed)} of memory, and {gigabytes(available)} is free. {way_out}."
        )
