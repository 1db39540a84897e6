"""Finding the GPU. This module imports without CuPy."""

from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from time import perf_counter
from typing import Any

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.device_errors import one_line

# This keeps the largest GPU busy, and takes the slowest a fraction of a second.
_GPU_PRODUCT_SIZE = 2048


def current_device() -> int:
    """CuPy's current device, or an error that names what is missing."""
    try:
        import cupy
    except ImportError as error:
        reason = "is not installed" if error.name == "cupy" else f"does not load ({one_line(error)})"
        raise EkmorError(
            f"the CUDA back end needs CuPy, which {reason}. Install the extra [cuda], or [cuda13]."
        ) from error
    try:
        if cupy.cuda.runtime.getDeviceCount():
            return int(cupy.cuda.runtime.getDevice())
        reason = "no device is visible"
    except (RuntimeError, OSError) as error:
        reason = one_line(error)
    raise EkmorError(
        f"CUDA found no usable NVIDIA GPU and driver ({reason}). Check nvidia-smi, or use the cpu back end."
    )


def device_count() -> int:
    try:
        current_device()
    except EkmorError:
        return 0
    import cupy

    return int(cupy.cuda.runtime.getDeviceCount())


@cache
def double_rate(device: int) -> float:
    """The current device's operations a second in double precision, measured by a product of matrices."""
    import cupy

    return product_rate(cupy, _GPU_PRODUCT_SIZE)


def product_rate(xp: Any, size: int) -> float:
    """The better of two products, as the first may have to load a library."""
    matrix, seconds = xp.ones((size, size)), []
    for _ in range(2):
        start = perf_counter()
        to_host((matrix @ matrix)[0, 0])
        seconds.append(perf_counter() - start)
    return 2 * size**3 / min(seconds)


def on_device(number: int | None) -> AbstractContextManager[object]:
    """Makes that GPU current in this thread. None changes nothing, and needs no CuPy."""
    if number is None:
        return nullcontext()
    import cupy

    return cupy.cuda.Device(number)


def describe_device() -> dict[str, str]:
    device = current_device()
    import cupy

    runtime = cupy.cuda.runtime
    found = runtime.getDeviceProperties(device)
    kind = f"{found['name'].decode()}, sm_{found['major']}{found['minor']}, {found['totalGlobalMem'] / 1e9:.0f} GB"
    versions = {"driver": runtime.driverGetVersion()}
    with suppress(RuntimeError):
        versions["runtime"] = runtime.runtimeGetVersion()
    return {name: f"CUDA {number // 1000}.{number % 1000 // 10}" for name, number in versions.items()} | {
        "device": kind
    }
