"""The route without a basis: Loewner matrices of the responses at the ports, in which each point is a task."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ekmor_gpu._backends.cpu.block_stack import blas_for
from ekmor_gpu._errors import UndefinedResponse
from ekmor_gpu._linalg.arrays import is_on_device, to_host
from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._reduction.accuracy import giving_up
from ekmor_gpu._reduction.accuracy.full_order import checked_for_precision
from ekmor_gpu._reduction.accuracy.greedy import greedy
from ekmor_gpu._reduction.accuracy.loewner_surrogate import LoewnerSurrogate
from ekmor_gpu._reduction.accuracy.tolerance import Tolerance
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.routes.choice import Route
from ekmor_gpu._reduction.run import PartModels, Run
from ekmor_gpu._reduction.running.checkpoint import Checkpoint
from ekmor_gpu._reduction.running.tasks import Outcome, Task
from ekmor_gpu._reduction.subspaces.loewner import Loewner, backend_for
from ekmor_gpu._reduction.subspaces.terminal_response import TerminalResponse
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._system.port_basis import PortBasis, port_basis

# The exact solves lie a decade apart, and between two of them the error can rise by a tenth.
_SAMPLED_SHARE = 0.9
# NumPy and SciPy each bring a BLAS, whose idle threads spin against each other. Up to here that costs more than they
# gain.
_PORTS_ON_ONE_THREAD = 256


def reduce_parts(run: Run, selections: Sequence[Selection]) -> list[PartModels]:
    threads = min(run.dense.threads, exact_threads(run.partition.matrices))
    with blas_for(run.dense.name, (len(each.inputs) for each in selections), _PORTS_ON_ONE_THREAD):
        return in_threads(partial(_models, run), selections, threads)


def _models(run: Run, selection: Selection) -> PartModels:
    if isinstance(run.runner, Checkpoint) and run.runner.has_grown(selection) and run.routes_of(selection)[1:]:
        return None
    run.factor(selection, with_basis=False)
    # Factoring may have shown resonances, and with them a better route.
    if Route.LOEWNER not in (routes := run.routes_of(selection)):
        return None
    try:
        model = _from_responses(run, selection)
    except UndefinedResponse:
        # The point that stands for infinity can lie beyond what rounding allows.
        if routes[-1] is Route.LOEWNER:
            raise
        return None
    if model.obstacle == giving_up.ROUNDING and routes[-1] is not Route.LOEWNER:
        # Responses keep half the digits that a basis does.
        return None
    run.advance(selection, len(selection.inputs))
    return [model]


def _from_responses(run: Run, selection: Selection) -> GroupModel:
    partition, factored = run.partition, run.factored[selection.part]
    ports, poles = partition.terminals(selection), factored.poles
    assert ports
    through_inductors = factored.has_high_q and ports.inductance.shape[0] <= len(selection.inputs)
    basis = port_basis(np.reshape(factored.common_mode_drives, (-1, len(selection.inputs))))
    dense = backend_for(len(selection.inputs), run.dense)

    def sample(points: Sequence[complex]) -> list[Any]:
        work = partial(terminal_responses, selection, through_inductors, basis)
        outcomes = dict(
            run.runner.run([Task("sample", work, (selection.part, s.real, s.imag), point=s) for s in points])
        )
        found = [outcomes[at].response for at in range(len(points))]
        if dense.xp is np and all(map(is_on_device, found)):
            return list(to_host(run.dense.xp.stack(found)))
        return list(map(to_host if dense.xp is np else dense.xp.asarray, found))

    terminals = (through_inductors and partition.terminals(selection, through_inductors)) or ports
    tolerance = Tolerance(
        run.options,
        partition.form,
        factored.peak_rounding,
        basis,
        run.progress.show_model,
        sampled_share=_SAMPLED_SHARE,
    )
    surrogate = LoewnerSurrogate(Loewner(terminals, dense), sample, (selection.inputs, selection.outputs), tolerance)
    estimator = surrogate.open(factored.points[0], poles, factored.has_bare_ports)
    (model,) = greedy(surrogate, [estimator], tolerance)
    model = checked_for_precision(model, estimator.exact, ports.B, tolerance)
    return replace(model, block=model.block.mixed(basis.inverse)) if basis else model


def terminal_responses(
    selection: Selection,
    through_inductors: bool,
    basis: PortBasis | None,
    system: FactoredSystem,
    points: list[complex],
) -> list[Outcome]:
    """The ports' and the inductors' responses at several s, batched on a GPU."""

    def terminal_response() -> TerminalResponse:
        terminals, layout = system.partition.terminals(selection, through_inductors), system.layout(selection.part)
        assert terminals
        B, outputs = layout.embedding.T @ terminals.B, terminals.outputs @ layout.embedding
        if basis:
            B, outputs = B @ basis.widened(B.shape[1]), basis.widened(outputs.shape[0]).T @ outputs
        return TerminalResponse(system.factors(selection.part), layout.matrices.E, B, outputs, len(selection.inputs))

    response = system.of_this_call.get((selection.key, through_inductors), terminal_response)
    return [Outcome(response=found) for found in response.at(points)]
