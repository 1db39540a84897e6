"""From the parts' models to the whole, with a report that says how far it can be trusted."""

from collections.abc import Iterable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from ekmor_gpu._errors import counted
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.report import Report
from ekmor_gpu._reduction.accuracy import verdict
from ekmor_gpu._reduction.accuracy.goal import Reduced
from ekmor_gpu._reduction.plan import Plan
from ekmor_gpu._reduction.steps import Steps
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array


def assemble(
    system: DescriptorSystem, form: Form, ports: tuple[Array, Array], plan: Plan, steps: Steps, notes: list[str]
) -> ReducedModel:
    start, options, (inputs, outputs) = perf_counter(), plan.options, ports
    models, facts = steps.numbered_models(), [steps.facts[part] for part in sorted(steps.facts)]
    order = sum(model.block.order for model in models)
    points = {point for model in models for point in model.points} if options.method == "auto" else set()
    points = points or {point for part in facts for point in part["points"]}
    notes = [*system.notes, *(note for part in facts for note in part["notes"]), *plan.notes, *notes]
    notes += _size_notes(plan, models, order, system.order, len(inputs))
    if options.method == "auto" and order and not all(model.is_whole for model in models):
        notes.append(_choices(models, len(points), steps.spared_a_basis))
    found = verdict.accuracy(models, [part.get("resonances", "") for part in facts], options, notes)
    found |= verdict.safety(models, form, len(inputs) == len(outputs), options, notes)
    confirming = {"confirm": sum(model.solve_seconds for model in models)} if options.tol else {}
    report = Report(
        method=options.method,
        mode="block" if options.joint else "per-port",
        backend=", ".join(_unique(part["backend"] for part in facts)),
        solver=", ".join(_unique(solver for part in facts for solver in part["solvers"])),
        full_order=system.order,
        order=order,
        band=options.band,
        points=tuple(sorted(points)),
        times=steps.times | confirming | {"check": perf_counter() - start, "total": perf_counter() - steps.start},
        notes=_unique(notes),
        **found,
    )
    dc_outputs = None
    if system._supplies:
        dc_outputs = system._supplies.offset[outputs]
        for selection in (*plan.with_basis, *plan.without_basis):
            of_part = np.array(steps.facts[selection.part]["dc_outputs"])
            dc_outputs[selection.model_outputs] += of_part[selection.outputs]
    names = [system.input_names[at] for at in inputs], [system.output_names[at] for at in outputs]
    drives = system.drives and [system.drives[at] for at in inputs]
    model = ReducedModel([model.block for model in models], *names, drives, dc_outputs, report)
    model._load_options = system._load_options
    model._pins = [(pin, port) for pin, port in system._pins if port in model.input_names]
    return model


def _unique(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(items))


def _size_notes(plan: Plan, models: Sequence[Reduced], order: int, full_order: int, inputs: int) -> list[str]:
    options, notes = plan.options, []
    if options.tol is None and 0 < order < options.steps * inputs:
        notes.append(f"The Krylov space ran out: {order:,} of the {options.steps * inputs:,} states are enough.")
    if options.steps < plan.asked.steps and any(model.error > (options.tol or 0) for model in models):
        notes.append(f"Memory allowed only {options.steps} states a port.")
    if ports := sum(len(model.block.inputs) for model in models if model.is_whole):
        notes.append(
            f"With {ports:,} connected ports there is next to nothing to reduce, so their circuit was kept as it is."
            " Choose fewer ports, give a folder as the output for a model of each net, or use `ekmor shrink`."
        )
    if order > full_order:
        notes.append(
            f"The model is larger than its circuit: {order:,} states for {full_order:,} unknowns. Use block mode or"
            " fewer ports, or keep the circuit sparse with `ekmor shrink`."
        )
    return notes


def _choices(models: Sequence[Reduced], real_points: int, spared_a_basis: bool) -> str:
    if not any(model.steps for model in models):
        return "The method chose no points: the system is small enough to be truncated as it is."
    hz = sorted({omega / (2 * np.pi) for model in models for omega in model.axis_points})
    on_axis = f", and {len(hz)} on the frequency axis, from {hz[0]:.4g} to {hz[-1]:.4g} Hz" if hz else ""
    route = " Parts with many ports were built from their responses, without a basis." if spared_a_basis else ""
    return f"The method chose {counted(real_points, 'real point')}{on_axis}.{route}"
