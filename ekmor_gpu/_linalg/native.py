"""The compiled kernels, where the install could build them."""

import importlib
import os
from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._types import Array

try:
    native: Any = importlib.import_module("ekmor_gpu._native")
except ImportError:
    native = None

LANES = 8


def require_native(work: str) -> None:
    if not native:
        raise EkmorError(f"{work} needs the C++ kernels, which were not built. Reinstall with a C++ compiler.")


def lane_kernels() -> Any:
    """The kernels for the widest instruction set, or for the one that EKMOR_ISA names."""
    name = os.environ.get("EKMOR_ISA", "")
    kernels = native.select_kernels(name)
    if kernels is None:
        raise EkmorError(f"EKMOR_ISA={name} cannot run here. Unset it, or use avx512, avx2 or baseline.")
    return kernels


@cache
def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def aligned_empty(size: int) -> Array:
    """Doubles that start on a cache line."""
    raw = np.empty(size + LANES)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size]
