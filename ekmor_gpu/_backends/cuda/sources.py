"""The CUDA sources that ship with the package."""

import re
from pathlib import Path
from typing import Any

import ekmor_gpu


def cuda_source(name: str) -> str:
    """One file of kernels/cuda with its headers written out, so that CuPy's cache notices a change in any of them."""
    package = Path(ekmor_gpu.__file__).parent
    # In a checkout the kernels lie beside the package, and in an install inside it.
    homes = (package / "kernels", package.parent / "kernels")
    included: set[Path] = set()

    def written_out(path: Path) -> str:
        if path in included:
            return ""
        included.add(path)
        text = path.read_text().replace("#pragma once\n", "")
        return re.sub(r'#include "(.*)"', lambda match: written_out((path.parent / match[1]).resolve()), text)

    return written_out(next(path for home in homes if (path := home / "cuda" / name).exists()))


def compiled(name: str) -> Any:
    """CuPy compiles the module for each device when it is first used there, and caches the result on disk."""
    import cupy

    return cupy.RawModule(code=cuda_source(name), options=("--std=c++17",))
