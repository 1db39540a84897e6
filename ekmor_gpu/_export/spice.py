"""Subcircuits in SPICE's syntax."""

from collections.abc import Iterator, Sequence

from ekmor_gpu._circuit.kept_sources import KeptSource
from ekmor_gpu._export.elements import Subcircuit

_WORDS_PER_LINE = 8


def spice_lines(subcircuit: Subcircuit) -> Iterator[str]:
    yield from (f"* {comment}" for comment in subcircuit.comments)
    yield from continued(f".subckt {subcircuit.name}", subcircuit.pins)
    for name, nodes, value, probe in subcircuit.elements:
        if isinstance(value, KeptSource):
            yield from _source_lines(f"{name} {' '.join(nodes)}", value)
        else:
            yield f"{name} {' '.join((*nodes, probe) if probe else nodes)} {value!r}"
    yield f".ends {subcircuit.name}"


def continued(start: str, words: Sequence[str]) -> Iterator[str]:
    for first in range(0, len(words), _WORDS_PER_LINE):
        yield f"{'+' if first else start} {' '.join(words[first : first + _WORDS_PER_LINE])}"


def _source_lines(start: str, source: KeptSource) -> Iterator[str]:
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
    yield f"{start} {shape.kind.upper()}("
    yield from continued("+", list(map(repr, values)))
    repeat = "" if shape.repeat is None else f" r={shape.repeat!r}"
    yield f"+ ){repeat}{f' td={shape.delay!r}' if shape.delay else ''}"
