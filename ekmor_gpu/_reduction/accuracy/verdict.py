"""What the report says of a model's accuracy, stability and passivity. Each function adds to `notes`."""

from collections.abc import Sequence
from typing import Any

from ekmor_gpu._errors import counted
from ekmor_gpu._model.passivity import check_passivity
from ekmor_gpu._reduction.accuracy.goal import Reduced
from ekmor_gpu._reduction.accuracy.resonances import ALL_POLES, EVERY_BRANCH, INCOMPLETE, MIXTURES, NONE
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._system.definiteness import Form


def accuracy(models: Sequence[Reduced], searches: Sequence[str], options: Options, notes: list[str]) -> dict[str, Any]:
    """`searches` says for each part how its resonances were found."""
    if options.tol is None:
        return {}
    how = "exact solves all over the band"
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
    if failing := [model for model in models if model.error > options.tol]:
        ports = counted(sum(len(model.block.inputs) for model in failing), "port")
        notes.append(f"The tolerance was not reached at {ports}. {max(failing, key=lambda m: m.error).obstacle}")
    error = max(model.error for model in models)
    return {"tol": options.tol, "error": error, "error_method": f"{how}; {weakest}", "converged": not failing}


def safety(
    models: Sequence[Reduced], form: Form, has_ports: bool, options: Options, notes: list[str]
) -> dict[str, Any]:
    """Stability and passivity. Only where the outputs are the inputs' ports does passivity mean anything."""
    blocks = [model.block for model in models]
    unproved = [model.block for model in models if not (form.stable and model.congruent)]
    growth = max((block.growth(options.band) for block in unproved), default=0.0)
    found: dict[str, Any] = {"stable": not growth, "stability_method": "poles" if unproved else "structure"}
    if growth:
        cause = "A projection was singular" if form.stable else "The matrices are not in passive form"
        notes.append(
            f"The model is unstable: a pole has the real part {growth:.3g} rad/s. {cause}, so nothing keeps it stable."
            " Unless the system is unstable too, try block mode, another order or a smaller tolerance."
        )
    if not has_ports:
        passive, how = None, "not defined: the outputs are not the inputs' ports"
    elif growth:
        passive, how = False, "unstable"
    elif form.passive and not unproved and (options.joint or all(len(block.outputs) == 1 for block in blocks)):
        passive, how = True, "structure"
    else:
        passive, how = check_passivity(blocks, sum(len(block.inputs) for block in blocks), options.band)
        if not passive and form.passive:
            notes.append("The model is not passive. Block mode (--mode block) gives one that is.")
    return found | {"passive": passive, "passivity_method": how}
