"""Finding the GPU. This module imports without CuPy."""

from contextlib import AbstractContextManager, nullcontext, suppress

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.device_errors import one_line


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
