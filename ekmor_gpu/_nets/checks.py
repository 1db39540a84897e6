"""Checks of a user's flat arrays, and of the GPU that is to reduce them."""

from dataclasses import fields, replace
from functools import cache
from typing import Any

import numpy as np

from ekmor_gpu._backends.cuda.device import current_device
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_on_device, namespace, to_host
from ekmor_gpu._linalg.device_errors import one_line
from ekmor_gpu._linalg.foreign import adopted
from ekmor_gpu._nets.arrays import NetArrays, uniform_wires
from ekmor_gpu._nets.flat import admittances, reduce_flat, timing

_MOST_NODES_IN_ALL = 2**31 - 1
# Pins may lack elements, but not by the ten million.
_LOOSE_NODES = 10**7


def checked_arrays(given: NetArrays) -> NetArrays:
    """The arrays as the kernels take them. They stay where the resistances are, and only a few totals are read."""
    resistances = adopted(given.resistances)
    xp, arrays = namespace(resistances) if is_on_device(resistances) else np, {}
    for name in (field.name for field in fields(given) if getattr(given, field.name) is not None):
        is_long, is_real = name.endswith(("offsets", "coupling_nodes")), name.endswith(("ances", "couplings"))
        kind = np.int64 if is_long else np.float64 if is_real else np.int32
        shape = _shape(getattr(given, name))
        if name.endswith("nodes") and shape[1:] not in ((), (2,)):
            raise EkmorError(
                f"{name} needs a row of two nodes for each element, and has the shape {shape}. Transpose it."
            )
        arrays[name] = flat_array(name, getattr(given, name), xp, kind)
    count = len(arrays["node_offsets"]) - 1
    arrays.setdefault("drivers", xp.zeros(max(count, 0), np.int32))
    for name in ("node_offsets", "pin_offsets", "resistor_offsets", "capacitor_offsets"):
        offsets = arrays[name]
        if count < 1 or len(offsets) != count + 1 or to_host(offsets[0]) or _any(offsets[1:] < offsets[:-1]):
            raise EkmorError(f"{name} must rise from 0, and have one entry more than there are nets.")
    for element, values in (("resistor", "resistances"), ("capacitor", "capacitances")):
        total = int(to_host(arrays[f"{element}_offsets"][-1]))
        if len(arrays[values]) != total or len(arrays[f"{element}_nodes"]) != 2 * total:
            raise EkmorError(
                f"{element}_offsets ends at {total:,}, so that many {values} and pairs of nodes are needed."
            )
    nodes = int(to_host(arrays["node_offsets"][-1]))
    if (
        nodes > _MOST_NODES_IN_ALL
        or nodes > 2 * (len(arrays["resistances"]) + len(arrays["capacitances"])) + _LOOSE_NODES
    ):
        raise EkmorError(f"node_offsets ends at {nodes:,}, which is far more nodes than the elements join. Check it.")
    if "couplings" in arrays or "coupling_nodes" in arrays:
        _check_couplings(
            *(to_host(arrays.get(name, np.zeros(0))) for name in ("node_offsets", "coupling_nodes", "couplings"))
        )
    pins, drivers = arrays["pin_offsets"][1:] - arrays["pin_offsets"][:-1], arrays["drivers"]
    if len(drivers) != count or _any(drivers < 0) or _any(drivers > pins - 1):
        raise EkmorError("each net needs at least one pin, and one of its pins as its driver.")
    return NetArrays(**arrays)


def _shape(given: Any) -> tuple[int, ...]:
    if isinstance(given, list | tuple):
        return (len(given), *(_shape(given[0]) if given else ()))
    return tuple(getattr(given, "shape", ()))


def _check_couplings(node_offsets: Any, nodes: Any, farads: Any) -> None:
    if len(nodes) != 2 * len(farads) or not (np.isfinite(farads) & (farads >= 0)).all():
        raise EkmorError("couplings needs a value that is finite and not negative for each row of coupling_nodes.")
    nets = node_offsets.searchsorted(nodes, "right").reshape(-1, 2)
    if (is_stray := (nets[:, 0] == nets[:, 1]) | (nets % len(node_offsets) == 0).any(axis=1)).any():
        raise EkmorError(
            f"coupling {is_stray.argmax()} must join nodes of two nets, which are numbered through all nets."
        )


def flat_array(name: str, values: Any, xp: Any, kind: Any) -> Any:
    try:
        values = adopted(values)
        values = xp.asarray(to_host(values) if xp is np else values)
    except (TypeError, ValueError):
        values = np.array([None])
    if values.dtype.kind not in ("iuf" if kind is np.float64 or not values.size else "iu"):
        raise EkmorError(f"{name} must be an array of {'real' if kind is np.float64 else 'whole'} numbers.")
    if kind is np.int32 and values.dtype != kind:
        # A number that does not fit must stay out of every net's range, and not wrap into it.
        values = xp.maximum(xp.minimum(values.astype(np.int64), 2**31 - 1), -2)
    return xp.ascontiguousarray(values.reshape(-1), kind)


def _any(flags: Any) -> bool:
    return bool(to_host(flags.any()))


def device_namespace() -> Any:
    """CuPy, once the kernels have passed their self-test on the current device."""
    device = current_device()
    import cupy

    if failure := device_failure(cupy, device):
        raise EkmorError(f"the GPU failed its self-test for nets ({failure}). Use the cpu back end.")
    return cupy


def nets_self_test() -> dict[str, Any]:
    """A row for `ekmor doctor`."""
    row = {"backend": "cuda", "solver": "nets", "passed": True, "message": "passed"}
    try:
        device = current_device()
    except EkmorError as error:
        return row | {"passed": False, "message": f"not run: {error}"}
    import cupy

    failure = device_failure(cupy, device)
    return row | {"passed": False, "message": failure} if failure else row


@cache
def device_failure(xp: Any, device: int) -> str | None:
    """Why the kernels cannot be trusted on this device, if they cannot. They must give the answers of a known line."""
    ohms, farads, hz = 100.0, 1e-15, np.array([3e10])
    sizes = np.tile([3, 9, 20], 12)
    wires = uniform_wires(sizes - 1, ohms, farads)
    try:
        models = reduce_flat(checked_arrays(replace(wires, resistances=xp.asarray(wires.resistances))), hz[0], 1e-12)
        transfers = to_host(admittances(models, hz))[0, 1::4]
        no_drivers, no_loads = xp.zeros(len(sizes)), xp.zeros(2 * len(sizes))
        delays = to_host(timing(models, models.drivers, no_drivers, no_drivers + 1e-8, no_loads, (0.1, 0.9))[0])[1::2]
    except Exception as error:
        # A broken CUDA install fails in ways of its own: missing libraries, compilers, or versions.
        return one_line(error)
    angle = np.arccosh(1 + 1j * np.pi * hz * ohms * farads)
    # A slow ramp arrives after the Elmore delay.
    expected = -np.sinh(angle) / np.sinh((sizes - 1) * angle) / ohms, ohms * farads * (sizes - 1) * (sizes - 2) / 2
    agrees = np.allclose(transfers, expected[0], 1e-9, 0) and np.allclose(delays, expected[1], 1e-4, 0)
    return None if agrees else "its results for a uniform line are wrong"
