"""The wires' delays as SDF 3.0, for a timer that works out the cells' own."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._types import Array

# An escaped character, the bit of a bus at the end of a level, or any other that is no letter or digit.
_SPECIAL = re.compile(r"\\.|\[\d+\]$|\W", re.ASCII)


def sdf_lines(chip: Chip, sinks: Array, edges: Sequence[Array]) -> Iterator[str]:
    """Each edge has a row of the early, the quiet and the late delay for each sink. An open pin has no line."""
    design = re.sub(r'["\\]', "", chip.design)
    yield from ("(DELAYFILE", ' (SDFVERSION "3.0")', f' (DESIGN "{design}")', ' (PROGRAM "ekmor-gpu")', " (DIVIDER /)")
    yield from (" (TIMESCALE 1ps)", " (CELL", f'  (CELLTYPE "{design}")', "  (INSTANCE)", "  (DELAY", "   (ABSOLUTE")
    drivers, picoseconds = chip.driving_pins[chip.net_of_pin[sinks]], np.stack(edges, axis=1) * 1e12
    for at in np.flatnonzero(np.isfinite(picoseconds).all(axis=(1, 2))).tolist():
        values = " ".join("({:.4f}:{:.4f}:{:.4f})".format(*edge) for edge in picoseconds[at].tolist())
        yield f"    (INTERCONNECT {_path(chip, drivers[at])} {_path(chip, sinks[at])} {values})"
    yield from ("   )", "  )", " )", ")")


def _path(chip: Chip, pin: int) -> str:
    """SPEF and SDF escape alike, but SDF has one divider, and needs every special character escaped."""
    dividers = re.escape(chip.divider + chip.delimiter)
    levels = re.findall(rf"(?:\\.|[^{dividers}\\])+", chip.pins[pin])
    return "/".join(
        _SPECIAL.sub(lambda found: found[0] if len(found[0]) > 1 else f"\\{found[0]}", level) for level in levels
    )
