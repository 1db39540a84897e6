"""The sparse networks of all nets as one model, with its report."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from time import perf_counter

import numpy as np

from ekmor_gpu._errors import counted
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.report import Report, promise_fields
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._notes import ShortfallNote
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._sparse.grid import refusal
from ekmor_gpu._sparse.injection import with_loads
from ekmor_gpu._sparse.reduce import ELEMENTS_A_PORT, FittedNet, fit_nets
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.simulator_cost import network_cost
from ekmor_gpu._system.steady import steady_state
from ekmor_gpu._types import Array, Band

# A grid's response is smooth, so half of these fit its loads and the others check them.
_LOAD_SAMPLES_PER_DECADE = 4


def sparse_model(
    system: DescriptorSystem, inputs: Array, poles: Callable[[], Array], band: Band, tol: float, shown: bool
) -> ReducedModel:
    """The model of these inputs. `poles` finds the system's sharp ones."""
    start, whole = perf_counter(), system._matrices.to_sparse()
    pins = inputs[: len(inputs) - len(system._origin.kept_sources)]
    if "voltage" in (system.drives or ())[len(system.input_names) - len(system._origin.kept_sources) :]:
        raise refusal("a voltage source that varies")
    if "voltage" in (system.drives or ()):
        raise refusal("ports that are driven by voltages (--drive current gives their impedance)")
    if whole.L.shape != whole.B.shape[::-1] or (whole.L != whole.B.T).nnz:
        raise refusal("outputs that are not the inputs' ports")
    matrices = replace(whole, B=whole.B[:, pins], L=whole.L[pins], D=whole.D[pins][:, pins])
    poles = cache(poles)
    with progress_bar("fit", len(pins), "port", shown) as progress:
        nets = fit_nets(matrices, poles, band, tol, progress)
    error, elements = max(net.error for net in nets), sum(net.network.elements for net in nets)
    blocks = [net.network.block(net.port_nodes, net.inputs) for net in nets]
    if system._origin.kept_sources:
        hz = np.union1d(lattice(band, _LOAD_SAMPLES_PER_DECADE), resonances(poles(), band))
        block, load_error = with_loads(blocks, whole, hz, tol)
        # Each further state is a filter of two elements.
        elements += 2 * (block.order - sum(each.order for each in blocks))
        blocks, error = [block], max(error, load_error)
    all_loaded, loaded = max(net.all_loaded_error for net in nets), max(net.loaded_error for net in nets)
    notes = [
        *system.notes,
        f"The model is a network of {counted(elements, 'element')}, {elements / len(pins):.1f} a port.",
    ]
    notes[-1] += f" With the same current at all ports, its error is {all_loaded:.2g}." * (len(pins) > 1)
    notes[-1] += (
        f" Under any passive load it is at most {loaded:.2g}."
        if loaded < 1
        else " It is not promised under a load that resonates with it and has no losses of its own."
    )
    if error > tol:
        notes.append(_shortfall(nets, error, tol))
    solves = max(net.solves for net in nets)
    seconds = perf_counter() - start
    report = Report(
        method="sparse",
        mode="block",
        backend="cpu",
        solver="fit",
        full_order=system.order,
        order=sum(block.order for block in blocks),
        band=band,
        points=(),
        tol=tol,
        error=error,
        error_method=f"exact solves at up to {solves} frequencies, wherever the response changes",
        converged=error <= tol,
        **promise_fields("column", max(tol, error)),
        all_loaded_error=all_loaded,
        loaded_error=loaded,
        simulator_gain=network_cost(matrices.E, matrices.A) / sum(network_cost(block.E, block.A) for block in blocks),
        stable=True,
        stability_method="structure",
        passive=True,
        passivity_method="structure",
        times={"factor": 0.0, "expand": seconds, "confirm": sum(net.seconds for net in nets), "check": 0.0}
        | {"total": seconds},
        notes=tuple(notes),
    )
    names, supplies = [system.input_names[at] for at in inputs], system._supplies
    dc_outputs = (supplies.offset + whole.L @ steady_state(whole.A, supplies.forcing))[inputs] if supplies else None
    return ReducedModel(
        blocks, names, names, ["current"] * len(names), dc_outputs, report, replace(system._origin, pins=())
    )


def _shortfall(nets: list[FittedNet], error: float, tol: float) -> ShortfallNote:
    """It says where the model misses, so that a user can tell whether their bench ever goes there."""
    net, holds_to_hz = max(nets, key=lambda net: net.error), min(net.holds_to_hz for net in nets)
    where = f"at {net.worst_hz:.2g} Hz" if net.error == error else "in the circuit's own loads"
    holds = f" Up to {holds_to_hz:.2g} Hz its ports hold {tol:g}." if net.error == error and holds_to_hz else ""
    return ShortfallNote(
        f"The tolerance was not reached: a network of up to {ELEMENTS_A_PORT} elements a port got to {error:.2g},"
        f" {where}.{holds} Loosen --tol, narrow --band, or leave --sparse out."
    )
