"""The errors of reduced models against the exact response."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ekmor_gpu._choices import DEFAULT_TOL
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._model.errors import column_errors, loaded_errors, loss_weights
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._progress import progress_bar
from ekmor_gpu._reduction.driver import sharp_poles
from ekmor_gpu._system.definiteness import form_of
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.exact import ExactResponse
from ekmor_gpu._system.frequencies import checked_band, checked_frequencies
from ekmor_gpu._system.layout import lay_out
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.port_basis import PortBasis, common_mode_drives, port_basis
from ekmor_gpu._types import Array, Band

# The loaded error takes dense factors of all ports at each frequency, which beyond this cost minutes.
_MOST_LOADED_PORTS = 2000


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A model's errors. The arrays are (frequencies, inputs), and `loaded_errors` is by frequency."""

    absolute_error: float  # the largest abs(H_rom - H)
    relative_error: float  # the largest error in a column over that column's largest entry
    worst_port: str  # the input, and the frequency, with that relative error
    worst_hz: float
    loaded_error: float | None  # the error under any passive load; None unless the system is in passive form
    loaded_hz: float | None
    loaded_errors: Array | None = field(repr=False)
    hz: Array = field(repr=False)
    absolute_errors: Array = field(repr=False)
    relative_errors: Array = field(repr=False)
    exact: Array = field(repr=False)  # the magnitude of each column's largest entry
    reduced: Array = field(repr=False)  # the model's magnitude at the same entry


def compare(
    system: DescriptorSystem, model: ReducedModel, *, hz: Any = None, band: Band | None = None, progress: bool = False
) -> Comparison:
    """Measure a model against its system, at `hz`, or over `band` (default: the model's) and the resonances of both."""
    return compare_all(system, [model], hz, band, progress)[0]


def compare_all(
    system: DescriptorSystem, models: Sequence[ReducedModel], hz: Any, band: Band | None, progress: bool
) -> list[Comparison]:
    """The exact response is solved once for all models, and only a few frequencies are held at a time."""
    first = models[0]
    if any((m.input_names, m.output_names) != (first.input_names, first.output_names) for m in models):
        raise EkmorError("the models have different ports. Compare them one at a time.")
    inputs, outputs = (
        _matched(first.input_names, system.input_names),
        _matched(first.output_names, system.output_names),
    )
    if system.drives and any(m.drives and m.drives != tuple(system.drives[at] for at in inputs) for m in models):
        raise EkmorError("the model's ports and the circuit's are driven differently. Give the same --drive.")
    hz = _frequencies(system, models, band) if hz is None else np.unique(checked_frequencies(hz))
    if not len(hz):
        raise EkmorError("a comparison needs at least one frequency.")
    system = system._up_to(hz[-1])
    m = system._matrices
    m = replace(m, B=m.B[:, inputs], L=m.L[outputs], D=m.D[outputs][:, inputs])
    # A sparse model is fitted to what its own loads do at the pins, and has no voltage for the loads themselves.
    unseen = [len(model._origin.kept_sources) * (model.report.method == "sparse") for model in models]
    is_loaded = len(inputs) <= _MOST_LOADED_PORTS and not any(unseen) and form_of(m).passive
    basis = port_basis(common_mode_drives(lay_out(m, ordering="none"), np.arange(len(inputs)))) if is_loaded else None
    if basis:
        m = Matrices(m.E, m.A, *basis.applied(m, np.arange(len(inputs))))
    solver, loaded = ExactResponse(m), np.empty((len(models), len(hz)))
    curves = np.empty((len(models), 4, len(hz), len(inputs)))
    step = solver.threads if system.order > 2000 else max(2**22 // (len(inputs) * len(outputs)), 1)
    with progress_bar("compare", len(hz), "solve", progress) as advance:
        for some in (slice(at, at + step) for at in range(0, len(hz), step)):
            solved = solver(hz[some])
            exact = basis.at_the_ports(solved) if basis else solved
            largest = abs(exact).argmax(axis=1, keepdims=True)
            for model, own, under_load, loads in zip(models, curves, loaded, unseen, strict=True):
                response = model.frequency_response(hz[some])
                response[:, len(outputs) - loads :] = exact[:, len(outputs) - loads :]
                sizes = [abs(np.take_along_axis(H, largest, 1))[:, 0] for H in (exact, response)]
                own[:, some] = abs(response - exact).max(axis=1), column_errors(response, exact), *sizes
                if is_loaded:
                    found = _mixed_response(model, basis, hz[some]) if basis else response
                    weights = loss_weights(solved, model.report.tol or DEFAULT_TOL)
                    under_load[some] = loaded_errors(found, solved, weights)
            advance(len(exact))
    return [
        _comparison(first.input_names, hz, under_load if is_loaded else None, *own)
        for own, under_load in zip(curves, loaded, strict=True)
    ]


def _mixed_response(model: ReducedModel, basis: PortBasis, hz: Array) -> Array:
    """The model's response in the basis. Its ports are mixed before the solve, which keeps the series paths."""
    response = np.zeros((len(hz), *model._shape), complex)
    for block in model._blocks:
        into, out_of = basis.T[block.inputs], basis.T[block.outputs]
        inputs, outputs = np.flatnonzero(into.any(axis=0)), np.flatnonzero(out_of.any(axis=0))
        into, out_of = into[:, inputs], out_of[:, outputs].T
        mixed = replace(block, B=block.B @ into, L=out_of @ block.L, D=out_of @ block.D @ into)
        response[:, outputs[:, None], inputs] += mixed.response(hz)
    return response


def _comparison(
    names: Sequence[str],
    hz: Array,
    loaded: Array | None,
    absolute: Array,
    relative: Array,
    exact: Array,
    reduced: Array,
) -> Comparison:
    at, port = np.unravel_index(relative.argmax(), relative.shape)
    return Comparison(
        absolute_error=float(absolute.max()),
        relative_error=float(relative.max()),
        worst_port=names[int(port)],
        worst_hz=float(hz[at]),
        loaded_error=None if loaded is None else float(loaded.max()),
        loaded_hz=None if loaded is None else float(hz[loaded.argmax()]),
        loaded_errors=loaded,
        hz=hz,
        absolute_errors=absolute,
        relative_errors=relative,
        exact=exact,
        reduced=reduced,
    )


def _matched(wanted: Sequence[str], offered: Sequence[str]) -> Array:
    if tuple(wanted) == tuple(offered):
        return np.arange(len(wanted))
    index = {name.lower(): at for at, name in enumerate(offered)} | {name: at for at, name in enumerate(offered)}
    if missing := [name for name in wanted if name.lower() not in index]:
        raise EkmorError(
            f"the model's ports {listed(missing)} are not the system's. Give the file that it was made of."
        )
    return np.array([index.get(name, index[name.lower()]) for name in wanted])


def _frequencies(system: DescriptorSystem, models: Sequence[ReducedModel], band: Band | None) -> Array:
    """Denser where the poles are, as far as exact solves are cheap."""
    low, high = band = models[0].report.band if band is None else checked_band(band)
    poles = np.concatenate([block.poles_in(band) for m in models for block in m._blocks[:: len(m._blocks) // 8 + 1]])
    speeds, density = (abs(poles) / (2 * np.pi), 24 if system.order <= 2000 else 8 if system.order <= 50_000 else 4)
    start = np.clip(speeds[speeds > low].min(initial=high) / 30, low, high)
    peaks = resonances(poles, band)
    hz = np.r_[lattice(band, density / 4), lattice((start, high), density), peaks[:: len(peaks) // (density**2) + 1]]
    # A model cannot show a resonance that it has missed.
    hz = np.sort(np.r_[hz, resonances(sharp_poles(system._up_to(high), band), band, flanks=False)])
    return hz[np.r_[True, hz[1:] > hz[:-1] * (1 + 1e-9)]]
