"""Taking each part along its routes, until one gives a model that holds."""

from dataclasses import replace
from functools import partial
from itertools import chain

from ekmor_gpu._linalg.parallel import in_threads
from ekmor_gpu._reduction.results import GroupModel
from ekmor_gpu._reduction.routes import box, direct, krylov, loewner
from ekmor_gpu._reduction.routes.choice import Route
from ekmor_gpu._reduction.run import PartModels, Run
from ekmor_gpu._system.exact import exact_threads
from ekmor_gpu._system.partition import Selection

_FILES = {Route.BOX: box, Route.DIRECT: direct, Route.KRYLOV: krylov, Route.LOEWNER: loewner}


def reduce_by_parts(run: Run) -> tuple[list[GroupModel], set[Route]]:
    """Gives all parts' models, with the whole model's numbers for the ports, and the routes that made them."""
    waiting = {selection.part: run.routes_of(selection) for selection in run.selections}
    models, taken = dict[int, list[GroupModel]](), dict[int, Route]()
    while waiting:
        # The parts whose next route is the same take it together, and the routes run side by side.
        by_route: dict[Route, list[Selection]] = {}
        for each in run.selections:
            if each.part in waiting:
                by_route.setdefault(waiting[each.part][0], []).append(each)
        threads = min(run.dense.threads, exact_threads(run.partition.matrices))
        for route, selection, found in chain(*in_threads(partial(_taken, run), list(by_route.items()), threads)):
            part, later_routes = selection.part, waiting.pop(selection.part)[1:]
            if found:
                pairs = zip(models.get(part, found), found, strict=True)
                models[part], taken[part] = (
                    [old if _is_enough(old, selection, run) else new for old, new in pairs],
                    route,
                )
            is_done = found and (route is Route.DIRECT or all(_is_enough(m, selection, run) for m in models[part]))
            if later_routes and not is_done:
                waiting[part] = later_routes
    numbered = [_numbered(model, selection) for selection in run.selections for model in models[selection.part]]
    return numbered, set(taken.values())


def _taken(run: Run, way: tuple[Route, list[Selection]]) -> list[tuple[Route, Selection, PartModels]]:
    route, selections = way
    return [(route, *each) for each in zip(selections, _FILES[route].reduce_parts(run, selections), strict=True)]


def _is_enough(model: GroupModel, selection: Selection, run: Run) -> bool:
    return model.holds(run.options.tol) and model.block.order < run.partition.size_of(selection)


def _numbered(model: GroupModel, selection: Selection) -> GroupModel:
    inputs = selection.model_inputs[selection.inputs.searchsorted(model.block.inputs)]
    return replace(model, block=replace(model.block, inputs=inputs, outputs=selection.model_outputs))
