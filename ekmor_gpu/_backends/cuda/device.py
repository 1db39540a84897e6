"""Finding the GPU. This is the one module here that imports without CuPy."""

from contextlib import suppress

from ekmor_gpu._errors import EkmorError


def current_device() -> int:
    """CuPy's current device, or an error that names what is missing."""
    try:
        import cupy
    except ImportError as error:
        reason = "is not installed" if error.name == "cupy" else f"does not load ({one_line(error)})"
        raise EkmorError(f"the CUDA back end needs CuPy, which {reason}. Install the extra [cuda].") from error
    try:
        if cupy.cuda.runtime.getDeviceCount():
            return int(cupy.cuda.runtime.getDevice())
        reason = "no device is visible"
    except (RuntimeError, OSError) as error:
        reason = one_line(error)
    raise EkmorError(
        f"CUDA found no usable NVIDIA GPU and driver ({reason}). Check nvidia-smi, or use the cpu back end."
    )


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


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:300] or type(error).__name__
