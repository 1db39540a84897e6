"""The route with a Krylov basis, which is grown to a fixed order or to a tolerance."""

from collections.abc import Sequence

import numpy as np

from ekmor_gpu._errors import DeviceMemoryError, EkmorError
from ekmor_gpu._reduction.accuracy.full_order import checked_for_precision
from ekmor_gpu._reduction.accuracy.greedy import greedy
from ekmor_gpu._reduction.accuracy.krylov_surrogate import KrylovSurrogate
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import GroupModel, outcome_of
from ekmor_gpu._reduction.run import PartModels, Run
from ekmor_gpu._reduction.running.budget import held_panels
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._reduction.subspaces.arnoldi import Arnoldi
from ekmor_gpu._reduction.subspaces.extraction import Extraction
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._types import Array

# The basis of a tolerance is first given room for so many steps.
_FIRST_STEPS = 8


def reduce_parts(run: Run, selections: Sequence[Selection]) -> list[PartModels]:
    return run.by_panels("reduce" if run.options.tol is None else "grow", krylov_models, selections)


def krylov_models(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> Outcome:
    """Gives one model in block mode, and else one for each input. Panels get narrower when memory runs out."""
    work, backend = _to_an_order if options.tol is None else _to_a_tolerance, system.backend
    pencil, found, done = system.pencil(selection.part), list[GroupModel](), 0
    panels = held_panels(options, pencil.eliminates)
    width = len(inputs) if options.joint else backend.panel_width(pencil.layout.matrices.size, panels)
    while done < len(inputs):
        try:
            found += work(system, selection, options, inputs[done : done + width])
            done += width
            continue
        except MemoryError:
            width = len(inputs[done : done + width]) // 2
        if options.joint or not width:
            remedy = "Use per-port mode, or fewer ports" if options.joint else "Ask for a lower order"
            error = EkmorError if backend.xp is np else DeviceMemoryError
            raise error(f"the basis does not fit in the memory of the {backend.name} back end. {remedy}.")
        backend.trim()
    return outcome_of([system.driven(selection, options).at_the_ports(model, selection) for model in found])


def _to_an_order(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> list[GroupModel]:
    arnoldi, outputs = expanded(system, selection, options, inputs), system.driven(selection, options).outputs
    extraction = Extraction(arnoldi, outputs, options.joint and system.partition.form.passive)
    blocks = map(extraction.block, range(1 if options.joint else len(inputs)))
    return [GroupModel(block.on_host(), congruent, arnoldi.steps) for block, congruent in blocks]


def _to_a_tolerance(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> list[GroupModel]:
    # The schedule refuses a singular system by name, whichever task meets it first.
    arnoldi, driven = _started(system, selection, options, inputs), system.driven(selection, options)
    full = system.full_order_model(selection, options)
    estimators, tolerance = full.estimators(arnoldi.inputs), full.tolerance
    exact = estimators[0].exact
    models = greedy(KrylovSurrogate(arnoldi, driven.outputs, tolerance, exact.is_cheap), estimators, tolerance)
    if options.joint and models[0].holds(options.tol):
        return [checked_for_precision(models[0], exact, driven.pencil.layout.matrices.B[:, arnoldi.inputs], tolerance)]
    return models


def expanded(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
    """The basis of these inputs at a fixed order."""
    arnoldi = _started(system, selection, options, inputs)
    steps = min(options.steps, arnoldi.schedule.useful_steps(arnoldi.pencil.states))
    if not options.joint:
        arnoldi.schedule = arnoldi.schedule.infinity_first(steps)
    arnoldi.extend(steps)
    return arnoldi


def _started(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> Arnoldi:
    driven, schedule = system.driven(selection, options), system.schedule(selection, options)[0]
    capacity = min(options.steps, driven.pencil.states + 2, _FIRST_STEPS if options.tol else options.steps)
    return Arnoldi(driven.pencil, schedule, driven.own(inputs), options.joint, capacity)
