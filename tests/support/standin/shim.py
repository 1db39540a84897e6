"""Compiles CUDA source against shim.h, and launches its kernels."""

import ctypes
import os
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

from support.standin.arrays import ndarray
from support.standin.state import device_call, state

# The shim keeps a grid's shared memory in static variables.
_ONE_GRID = threading.Lock()
_LETTERS = {"float32": "f", "float64": "d", "int32": "i", "int64": "l"}


def kernel_names(code):
    return re.findall(r"__global__ void (?:__launch_bounds__\(.*?\)\s*)?(\w+)", code)


@cache
def _compiled(code):
    sanitizer = ["-fsanitize=address", "-g"] if os.environ.get("SHIM_SANITIZE") else []
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(code + "".join(f"\nEXPOSE({name})" for name in kernel_names(code)))
        flags = [
            "-std=c++20",
            "-O2",
            "-shared",
            "-fPIC",
            "-pthread",
            "-w",
            "-include",
            Path(__file__).with_name("shim.h"),
        ]
        subprocess.run(["g++", *flags, *sanitizer, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, code=None, *, options=()):
        assert isinstance(options, tuple)
        self._library = _compiled(code)

    def get_function(self, name):
        signature, launch = (getattr(self._library, f"{prefix}_{name}") for prefix in ("signature", "launch"))
        signature.restype = ctypes.c_char_p

        @device_call
        def kernel(grid, block, args):
            assert len(grid) == 3 and min(grid) > 0 and max(grid[1:]) <= 65535 and block[0] <= 1024 and len(block) == 1
            letters, values = zip(*map(_argument, args), strict=True)
            assert "".join(letters) == signature().decode(), f"wrong argument types for {name}"
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            state.counts["launch"] += 1
            state.launched[name] += 1
            with _ONE_GRID:
                launch((ctypes.c_uint * 3)(*grid), block[0], pointers)

        return kernel


def _argument(value):
    if isinstance(value, ndarray):
        assert value.flags.c_contiguous, "a kernel gets a bare pointer, so its arrays must be contiguous"
        return _LETTERS[value.dtype.name].upper(), np.array(value.data.ptr, np.uint64)
    assert isinstance(value, np.generic), "CuPy would pass a Python int as 64 bits, and a host array not at all"
    return _LETTERS[value.dtype.name], np.array(value)
