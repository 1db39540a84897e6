"""Turning a finished campaign into a model, with a report that says how far it can be trusted."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ekmor_gpu._errors import counted
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.passivity import check_passivity
from ekmor_gpu._reduction.campaign import Campaign, Group
from ekmor_gpu._reduction.recipe import Recipe
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._types import Array


def unique(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(items))


def model_blocks(campaign: Campaign) -> list[Block]:
    """With the model's numbers for the ports."""
    return [
        replace(
            group.grown.block,
            inputs=share.model_inputs[share.inputs.searchsorted(group.inputs)],
            outputs=share.model_outputs,
        )
        for share, groups in zip(campaign.shares, campaign.groups, strict=True)
        for group in groups
    ]


def dc_outputs(campaign: Campaign, offset: Array) -> Array:
    total = offset.copy()
    for share, facts in zip(campaign.shares, campaign.facts, strict=True):
        total[share.model_outputs] += np.array(facts.dc_outputs)[share.outputs]
    return total


def accuracy(groups: Sequence[Group], recipe: Recipe, notes: list[str]) -> dict[str, Any]:
    if recipe.tol is None:
        return {}
    error, failing = (max(group.error for group in groups), [group for group in groups if group.error > recipe.tol])
    counts = sorted({len(group.samples.values) for group in groups} - {0})
    how = "exact solves all over the band"
    if counts:
        span = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        how = f"exact solves at {span} frequencies a port, chosen where the estimate was worst"
    if failing:
        ports = counted(sum(len(group.inputs) for group in failing), "port")
        method = "" if recipe.method == "rational" else ", use --method rational"
        if max(group.grown.steps for group in failing) >= recipe.steps:
            remedy = f"raise the limit of {recipe.steps} states a port (--max-order-per-port)"
        else:
            remedy = "loosen --tol: more states add nothing, so rounding is the limit"
        notes.append(f"The tolerance was not reached at {ports}. Narrow --band{method}, or {remedy}.")
    return {"tol": recipe.tol, "error": error, "error_method": how, "converged": not failing}


def safety(
    blocks: Sequence[Block], groups: Sequence[Group], form: Form, has_ports: bool, recipe: Recipe, notes: list[str]
) -> dict[str, Any]:
    """Stability and passivity. Only where the outputs are the inputs' ports does passivity mean anything."""
    unproved = [
        block for block, group in zip(blocks, groups, strict=True) if not (form.stable and group.grown.congruent)
    ]
    unstable = [block for block in unproved if not block.is_stable()]
    found: dict[str, Any] = {"stable": not unstable, "stability_method": "poles" if unproved else "structure"}
    if unstable:
        growth = max(block.poles.real.max() for block in unstable)
        cause = "A projection was singular" if form.stable else "The matrices are not in passive form"
        notes.append(
            f"The model is unstable: a pole has the real part {growth:.3g} rad/s. {cause}, so nothing keeps it stable."
            " Unless the system is unstable too, try block mode, another order or a smaller tolerance."
        )
    if not has_ports:
        passive, how = None, "not defined: the outputs are not the inputs' ports"
    elif unstable:
        passive, how = False, "unstable"
    elif form.passive and not unproved and (recipe.joint or all(len(block.outputs) == 1 for block in blocks)):
        passive, how = True, "structure"
    else:
        passive, how = check_passivity(blocks, sum(len(block.inputs) for block in blocks), recipe.band)
        if not passive and form.passive:
            notes.append("The model is not passive. Block mode (--mode block) gives one that is.")
    return found | {"passive": passive, "passivity_method": how}
