"""From the parts' models to the whole, with a report that says how far it can be trusted."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import counted
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.passivity import check_passivity
from ekmor_gpu._model.report import Report, promise_fields
from ekmor_gpu._model.variation import Variation
from ekmor_gpu._notes import RoutineNote, ShortfallNote
from ekmor_gpu._reduction.accuracy.resonances import ALL_POLES, EVERY_BRANCH, INCOMPLETE, MIXTURES, NONE
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import FactoredPart, GroupModel
from ekmor_gpu._reduction.routes.choice import Route
from ekmor_gpu._reduction.run import Run
from ekmor_gpu._reduction.varied.dc_shift import dc_shift
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._system.simulator_cost import modal_cost
from ekmor_gpu._types import Array

# A circuit with more ports than this that is kept whole is worth a hint at other ways to make it small.
_MANY_PORTS = 100
# The estimate is rough, so a gain under this may be none.
_LITTLE_GAIN = 10


def assemble(
    system: DescriptorSystem,
    ports: tuple[Array, Array],
    run: Run,
    models: Sequence[GroupModel],
    routes: Collection[Route],
    start: float,
    notes: list[str],
) -> ReducedModel:
    """The model of a finished reduction, whose clock started at `start`."""
    reduced_at, (inputs, outputs), options = perf_counter(), ports, run.options
    parts = [run.factored[part] for part in sorted(run.factored)]
    order = sum(model.block.order for model in models)
    points = {point for model in models for point in model.points} if options.adapts else set()
    points = points or {point for part in parts for point in part.points}
    notes = [*system.notes, *(note for part in parts for note in part.notes), *notes]
    notes += _size_notes(run, models, order, system.order, len(inputs))
    if options.vary:
        notes.append(f"The model holds for these factors: {options.vary}.")
    elif options.adapts and order and not all(model.is_whole for model in models):
        notes.append(RoutineNote(_choices(models, len(points), Route.LOEWNER in routes)))
    accuracy = _accuracy(models, [part.resonances for part in parts], options, system._origin.merge_error, notes)
    safety = _safety(models, run.partition.form, len(inputs) == len(outputs), options, notes)
    gain = _simulator_gain(parts, models)
    if gain is not None and gain < _LITTLE_GAIN and system.drives and len(inputs) >= _MANY_PORTS:
        notes.append(
            f"A simulator may run this dense model only about {gain:.1g} times as fast as the circuit. For a power"
            " grid, use --sparse. Otherwise choose fewer ports, or use `ekmor shrink`."
        )
    times = {"factor": run.factored_at - start, "expand": reduced_at - run.factored_at}
    if options.tol:
        times["confirm"] = sum(model.solve_seconds for model in models)
    report = Report(
        method=options.method,
        mode="block" if options.joint else "per-port",
        backend=", ".join(_unique(part.backend for part in parts)),
        solver=", ".join(_unique(solver for part in parts for solver in part.solvers)),
        full_order=system.order,
        order=order,
        band=options.band,
        points=tuple(sorted(points)),
        times=times | {"check": perf_counter() - reduced_at, "total": perf_counter() - start},
        notes=_unique(notes),
        simulator_gain=gain,
        **accuracy,
        **safety,
    )
    names = [system.input_names[at] for at in inputs], [system.output_names[at] for at in outputs]
    drives = system.drives and [system.drives[at] for at in inputs]
    blocks = [model.block for model in models]
    pins = tuple((pin, port) for pin, port in system._origin.pins if port in names[0])
    origin = replace(system._origin, pins=pins)
    variation = None
    if options.vary and run.terms:
        terms = [model.terms for model in models if model.terms is not None]
        variation = Variation(options.vary, run.terms.exponents, terms, dc_shift(system, outputs, run.terms, options))
    return ReducedModel(blocks, *names, drives, _dc_outputs(system, outputs, run), report, origin, variation)


def _simulator_gain(parts: Sequence[FactoredPart], models: Sequence[GroupModel]) -> float | None:
    costs = [part.simulator_cost for part in parts if part.simulator_cost]
    if len(costs) < len(parts) or any(model.is_whole for model in models):
        return None
    return sum(costs) / sum(modal_cost(model.block.order, *model.block.D.shape[::-1]) for model in models)


def _dc_outputs(system: DescriptorSystem, outputs: Array, run: Run) -> Array | None:
    if not system._supplies:
        return None
    dc_outputs = system._supplies.offset[outputs]
    for selection in run.selections:
        of_part = np.array(run.factored[selection.part].dc_outputs)
        dc_outputs[selection.model_outputs] += of_part[selection.outputs]
    return dc_outputs


def _unique(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(items))


def _size_notes(run: Run, models: Sequence[GroupModel], order: int, full_order: int, inputs: int) -> list[str]:
    options, notes = run.options, []
    if options.tol is None and 0 < order < options.steps * inputs:
        notes.append(f"The Krylov space ran out: {order:,} of the {options.steps * inputs:,} states are enough.")
    if options.steps < run.budget.options.steps and any(model.error > (options.tol or 0) for model in models):
        notes.append(f"Memory allowed only {options.steps} states a port.")
    whole_ports = sum(len(model.block.inputs) for model in models if model.is_whole)
    if whole_ports > _MANY_PORTS:
        notes.append(
            f"With {whole_ports:,} connected ports there is next to nothing to reduce, so their circuit was kept as it"
            " is. Choose fewer ports, give a folder as the output for a model of each net, or use `ekmor shrink`."
        )
    elif whole_ports:
        notes.append("Nothing smaller holds the tolerance, so the circuit is its own model.")
    if order > full_order:
        notes.append(
            f"The model is larger than its circuit: {order:,} states for {full_order:,} unknowns. Use block mode or"
            " fewer ports, or keep the circuit sparse with `ekmor shrink`."
        )
    return notes


def _choices(models: Sequence[GroupModel], real_points: int, is_without_basis: bool) -> str:
    if not any(model.steps for model in models):
        return "The method chose no points: the system is small enough to be truncated as it is."
    hz = sorted({omega / (2 * np.pi) for model in models for omega in model.axis_points})
    on_axis = f", and {len(hz)} on the frequency axis, from {hz[0]:.4g} to {hz[-1]:.4g} Hz" if hz else ""
    route = " Large parts were built from the responses at their ports, without a basis." if is_without_basis else ""
    return f"The method chose {counted(real_points, 'real point')}{on_axis}.{route}"


def _accuracy(
    models: Sequence[GroupModel], searches: Sequence[str], options: Options, merge_error: float, notes: list[str]
) -> dict[str, Any]:
    """The report's fields on the error. `searches` says for each part how its resonances were found."""
    if options.tol is None:
        return {}
    how = "exact solves all over the band"
    if options.vary:
        how = f"exact solves at {len(options.vary.corners())} corners, and at inner points that it was not built from"
    if all(model.is_whole for model in models):
        how = "the model is the system itself"
    if counts := sorted({model.solves for model in models} - {0}):
        span = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        how = f"exact solves at {span} frequencies a port, chosen where the error is worst"
    weakest = max(searches, key=(NONE, ALL_POLES, EVERY_BRANCH, MIXTURES, INCOMPLETE).index)
    if weakest == INCOMPLETE:
        notes.append(
            "A narrow resonance could not be ruled out: there are too many to find them all in a system this large."
            " Narrow --band, or look at the frequencies that matter with `ekmor compare --band F0 F1 --points N`."
        )
    failing = [model for model in models if not model.holds(options.tol)]
    if failing:
        ports = counted(sum(len(model.block.inputs) for model in failing), "port")
        obstacle = max(failing, key=lambda model: model.error).obstacle
        notes.append(ShortfallNote(f"The tolerance was not reached at {ports}. {obstacle}"))
    if merge_error > options.tol:
        notes.append(
            ShortfallNote(f"The merged waveforms alone miss the tolerance. Give --tol {merge_error * 1.1:.2g}.")
        )
    error, converged = max(merge_error, *(model.error for model in models)), not failing and merge_error <= options.tol
    found = {"tol": options.tol, "error": error, "error_method": f"{how}; {weakest}", "converged": converged}
    # Where no solve could check a model, a small error promises nothing.
    is_unchecked = any(model.error <= options.tol for model in failing)
    return found | promise_fields(options.measure, max(options.tol, error, 1.0 if is_unchecked else 0.0))


def _safety(
    models: Sequence[GroupModel], form: Form, has_ports: bool, options: Options, notes: list[str]
) -> dict[str, Any]:
    """The report's fields on stability and passivity. Passivity means something only where there are ports."""
    blocks = [model.block for model in models]
    unproved = [model.block for model in models if not (form.stable and model.congruent)]
    growth = max((block.growth(options.band) for block in unproved), default=0.0)
    repeated = [pole for block in unproved if (pole := block.repeated_axis_pole(options.band)) is not None]
    is_stable = not growth and not repeated
    found: dict[str, Any] = {"stable": is_stable, "stability_method": "poles" if unproved else "structure"}
    if growth:
        cause = "A projection was singular" if form.stable else "The matrices are not in passive form"
        notes.append(
            f"The model is unstable: a pole has the real part {growth:.3g} rad/s. {cause}, so nothing keeps it stable."
            " Unless the system is unstable too, try block mode, another order or a smaller tolerance."
        )
    elif repeated:
        notes.append(
            f"The model is not stable: it has a repeated pole on the frequency axis, at {abs(repeated[0]):.3g} rad/s,"
            " so its response grows without bound."
        )
    if not has_ports:
        passive, how = None, "not defined: the outputs are not the inputs' ports"
    elif not is_stable:
        passive, how = False, "unstable"
    elif form.passive and not unproved and (options.joint or all(len(block.outputs) == 1 for block in blocks)):
        passive, how = True, "structure"
    else:
        passive, how = check_passivity(blocks, sum(len(block.inputs) for block in blocks), options.band)
        if not passive and form.passive:
            notes.append("The model is not passive. Block mode (--mode block) gives one that is.")
    return found | {"passive": passive, "passivity_method": how}
