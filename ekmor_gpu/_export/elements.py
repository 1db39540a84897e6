"""A sparse model's network, and a model's own sources, as lines of SPICE."""

from collections.abc import Iterator

import numpy as np

from ekmor_gpu._circuit.kept_sources import KeptSource
from ekmor_gpu._model.model import ReducedModel


def network_lines(model: ReducedModel, pins: list[str], prefix: str, ground: str, keep_dc: bool) -> Iterator[str]:
    """A line for each R, L and C, and a controlled source for each node's share of a load.

    The DC voltages of the circuit's sources are a source in series with each pin.
    """
    dc_outputs = model.dc_outputs if keep_dc or model._kept_sources else None
    for at, source in enumerate(model._kept_sources, len(pins)):
        yield from source_lines(f"s{at}", f"{prefix}u{at}", ground, source)
    for number, block in enumerate(model._blocks):
        nodes = [f"{prefix}{number}_{at}" for at in range(block.order)]
        is_pin = block.inputs < len(pins)
        for port, node in zip(block.inputs[is_pin].tolist(), block.B[:, is_pin].argmax(axis=0).tolist(), strict=True):
            if dc_outputs is None and nodes[node].startswith(prefix):
                nodes[node] = pins[port]
            else:
                yield f"Vp{port} {pins[port]} {nodes[node]} {0.0 if dc_outputs is None else float(dc_outputs[port])!r}"
        for at, load in np.argwhere(block.B * ~is_pin).tolist():
            control = f"{prefix}u{block.inputs[load]} {ground}"
            yield f"G{number}_{at}_{load} {ground} {nodes[at]} {control} {float(block.B[at, load])!r}"
        is_node = block.A.diagonal() != 0
        for at in np.flatnonzero(~is_node).tolist():
            ends = [next((nodes[end] for end in np.flatnonzero(block.A[at] == sign)), ground) for sign in (1, -1)]
            yield f"L{number}_{at} {' '.join(ends)} {float(block.E[at, at])!r}"
        for at in np.flatnonzero(is_node).tolist():
            row = block.A[at] * is_node
            for other in np.flatnonzero(row[:at]).tolist():
                yield f"R{number}_{at}_{other} {nodes[at]} {nodes[other]} {1 / float(row[other])!r}"
            # What is left of a row's sum below its rounding is no resistor.
            if row.sum() < np.count_nonzero(row) * np.finfo(float).eps * row[at]:
                yield f"R{number}_{at} {nodes[at]} {ground} {-1 / float(row.sum())!r}"
            if block.E[at, at]:
                yield f"C{number}_{at} {nodes[at]} {ground} {float(block.E[at, at])!r}"


def source_lines(name: str, plus: str, minus: str, source: KeptSource) -> Iterator[str]:
    """A voltage source with the waveform of one of a model's own inputs."""
    shape, values = source.shape, list(source.shape.values)
    if shape.kind == "pwl":
        values[1::2] = [source.offset + source.size * level for level in values[1::2]]
    elif shape.kind == "am":
        values = [source.size, *values]
    else:
        values = [source.offset, source.size + (source.offset if shape.kind in ("pulse", "exp") else 0.0), *values]
    if shape.kind == "pulse" and shape.keeps_zeros and values[5:6] == [0.0]:
        # ngspice takes a width of zero for its default, which is the whole run.
        values[5] = 1e-30
    yield f"V{name} {plus} {minus} {shape.kind.upper()}("
    yield from (f"+ {' '.join(map(repr, values[first : first + 8]))}" for first in range(0, len(values), 8))
    repeat = "" if shape.repeat is None else f" r={shape.repeat!r}"
    yield f"+ ){repeat}{f' td={shape.delay!r}' if shape.delay else ''}"
