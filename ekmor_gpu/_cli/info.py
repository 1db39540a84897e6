"""`ekmor info`."""

from typing import Any

import click

from ekmor_gpu._cli.each_net import describe_nets
from ekmor_gpu._cli.options import LOAD, json_option, load_options, take
from ekmor_gpu._cli.output import Line, model_facts, model_lines, show
from ekmor_gpu._errors import listed
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("input")
@load_options
@json_option
def info(input: str, as_json: bool, **options: Any) -> None:
    """Describe a circuit, a matrix model or a saved model."""
    from ekmor_gpu._model.archive import holds_array
    from ekmor_gpu._nets.archive import holds_nets
    from ekmor_gpu._nets.collection import load_nets

    with interruptible():
        if holds_nets(input):
            facts, lines = describe_nets(load_nets(input))
        elif holds_array(input, "ekmor_format"):
            facts, lines = _saved_model(input)
        else:
            facts, lines = _system(input, take(options, LOAD))
    show({"file": input, **facts}, [("file", input), *lines], as_json)


def _saved_model(path: str) -> tuple[dict[str, Any], list[Line]]:
    from ekmor_gpu._model.model import load_model

    model = load_model(path)
    names = {"input_names": model.input_names, "output_names": model.output_names}
    return model_facts(model) | names, [("ports", listed(model.input_names)), *model_lines(model)]


def _system(path: str, options: dict[str, Any]) -> tuple[dict[str, Any], list[Line]]:
    import numpy as np

    from ekmor_gpu._circuit.circuit import Circuit
    from ekmor_gpu._load import Loading, source_and_system
    from ekmor_gpu._readers.design import Design
    from ekmor_gpu._readers.dspf import Dspf

    source, system = source_and_system(path, Loading(**options))
    facts: dict[str, Any] = {}
    lines: list[Line] = []
    if isinstance(circuit := source.whole if isinstance(source, Dspf) else source, Circuit):
        # A transmission line has a row for each end of each conductor.
        is_first_row = (circuit.elements["kind"] != ord("w")) | (circuit.elements["d"] == 0)
        kinds, counts = np.unique(circuit.elements["kind"][is_first_row], return_counts=True)
        elements = {chr(kind).upper(): count for kind, count in zip(kinds.tolist(), counts.tolist(), strict=True)}
        facts = {"nodes": int(circuit.used_nodes().sum()) - 1, "elements": elements}
        lines = [
            ("circuit", f"{facts['nodes']:,} nodes; " + ", ".join(f"{n:,} {kind}" for kind, n in elements.items()))
        ]
    if isinstance(source, Design):
        facts["nets"] = len(source.nets)
        lines.append(("nets", f"{len(source.nets):,}: {listed(source.nets)}"))
    storing, static = map(int, system._matrices.entries)
    inputs, outputs, drives = system.input_names, system.output_names, sorted(set(system.drives or ()))
    facts |= {
        "order": system.order,
        "nonzeros": {"E": storing, "A": static},
        "inputs": len(inputs),
        "outputs": len(outputs),
    }
    facts |= {
        "input_names": inputs,
        "output_names": outputs,
        "drives": drives,
        "band": system.band,
        "notes": system.notes,
    }
    lines += [
        ("system", f"{system.order:,} unknowns; {storing:,} nonzeros in E and {static:,} in A"),
        ("inputs", f"{len(inputs):,}{''.join(f', {drive}-driven' for drive in drives)}: {listed(inputs)}"),
        ("outputs", "the same ports" if inputs == outputs else f"{len(outputs):,}: {listed(outputs)}"),
        ("band", "{:g} to {:g} Hz".format(*system.band)),
    ]
    return facts, lines + [("note", note) for note in system.notes]
