"""The direct route, which projects nothing: a constant, the circuit itself, or that truncated by balancing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ekmor_gpu._linalg.arrays import to_host
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._reduction.accuracy.krylov_surrogate import rankings_of
from ekmor_gpu._reduction.accuracy.truncation import truncated
from ekmor_gpu._reduction.factored import FactoredSystem
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._reduction.results import GroupModel, outcome_of
from ekmor_gpu._reduction.run import PartModels, Run
from ekmor_gpu._reduction.running.tasks import Outcome
from ekmor_gpu._system.exact import defined_at
from ekmor_gpu._system.partition import Selection
from ekmor_gpu._types import Array


def reduce_parts(run: Run, selections: Sequence[Selection]) -> list[PartModels]:
    return run.by_panels("direct", direct_models, selections)


def direct_models(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> Outcome:
    """Gives no models where the part is singular, or they would have more states than the limit."""
    groups = [inputs] if options.joint else np.split(inputs, len(inputs))
    if system.is_static(selection.part):
        return outcome_of(_constants(system, selection, inputs, groups))
    if not system.partition.stores_energy(selection):
        return outcome_of([])
    models = [_itself(system, selection, options, group) for group in groups]
    return outcome_of(models if models[0].block.order <= options.steps * len(groups[0]) else [])


def _constants(system: FactoredSystem, selection: Selection, inputs: Array, groups: list[Array]) -> list[GroupModel]:
    """The response of a part without capacitors or inductors is the constant D + L (-A)^-1 B."""
    matrices, outputs = system.layout(selection.part).matrices, selection.outputs
    transfer = system.factors(selection.part).shifts.transfer_function(matrices.B[:, inputs], matrices.L[outputs])
    D = to_host(defined_at(transfer, 0.0))
    if abs(direct := matrices.D[outputs][:, inputs]).sum():
        D = D + dense(direct)
    none, L = np.zeros((0, 0)), np.zeros((len(outputs), 0))
    columns = zip(groups, np.hsplit(D, len(groups)), strict=True)
    return [GroupModel(Block(none, none, np.zeros((0, len(own))), L, H, own, outputs), True, 0) for own, H in columns]


def _itself(system: FactoredSystem, selection: Selection, options: Options, inputs: Array) -> GroupModel:
    driven, full = system.driven(selection, options), system.full_order_model(selection, options)
    whole, tolerance, form = full.as_block(driven.own(inputs)), full.tolerance, system.partition.form
    if form.passive or not (options.adapts and options.compress):
        return driven.at_the_ports(GroupModel(whole, True, 0, is_whole=True), selection)
    exact = full.estimators(inputs)[0].exact
    if not exact.is_cheap:
        return GroupModel(whole, True, 0, is_whole=True)
    rankings = rankings_of(whole, 0, exact, tolerance, form.stable or not whole.growth(options.band))
    model = truncated(GroupModel(whole, True, 0), rankings, exact, exact, tolerance)
    return replace(model, block=model.block.on_host())
