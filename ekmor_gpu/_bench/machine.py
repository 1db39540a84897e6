"""The hardware and the libraries that a figure was measured with."""

import platform
import re
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from ekmor_gpu import __version__
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.native import core_count, lane_kernels, native

_PACKAGES = re.compile(
    r"numpy|scipy|pymetis|distributed|cupy.*|nvmath-python|nvidia-cu(dss|solver|sparse|blas|da-nvrtc).*"
)


def hardware() -> dict[str, Any]:
    cpu = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    kernels = lane_kernels().name if native else None
    return {"cpu": cpu, "cores": core_count(), "memory_bytes": psutil.virtual_memory().total, "kernels": kernels}


def packages() -> dict[str, str]:
    installed = {(each.name or "").lower().replace("_", "-"): each.version for each in metadata.distributions()}
    chosen = {name: installed[name] for name in sorted(installed) if _PACKAGES.fullmatch(name)}
    return {"ekmor-gpu": __version__, "python": platform.python_version(), **chosen}


def gpu() -> dict[str, str]:
    from ekmor_gpu._backends.cuda.device import describe_device

    try:
        return describe_device()
    except EkmorError as error:
        return {"driver": "none found", "device": f"none: {error}"}


def peak_bytes() -> int:
    """The most host memory that this process has held."""
    with suppress(OSError, IndexError):
        # Unlike getrusage, this does not inherit the peak of the process that started this one.
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
