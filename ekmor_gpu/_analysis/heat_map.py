"""Where on the die the voltages change most."""

import re
from typing import TYPE_CHECKING

import numpy as np

from ekmor_gpu._analysis.plots import new_figure, save_figure
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike

if TYPE_CHECKING:
    from ekmor_gpu._analysis.transient.all_nodes import NodeChanges

# n1_11583_14936 in IBM's grids, n1_m1_4800_0 in the contest's, and VDD_4800_0_1 with the layer last in PDNSim's.
_PLACE = re.compile(r"_(\d+)_(\d+)(?:_\d{1,2})?$")
_MOST_CELLS, _MOST_SUPPLIES = 200, 6


def plot_heat_maps(path: PathLike, found: "NodeChanges") -> None:
    """Draws a map for each supply. Each cell has the largest change of the nodes in it, on any layer."""
    matches = [_PLACE.search(name) for name in found.names]
    placed = np.flatnonzero([match is not None for match in matches])
    if not len(placed):
        raise EkmorError(f"cannot draw {path}: no node's name holds its coordinates, as n1_400_1200 does.")
    places = np.array([match.groups() for match in matches if match], float)
    levels, sizes = found.levels[placed], abs(found.changes[placed])
    # Supplies lie further apart than any two neighbouring levels within one.
    ordered = np.sort(levels)
    edges = ordered[1:][np.diff(ordered) > max(abs(ordered).max() / 20, 1e-3)][: _MOST_SUPPLIES - 1]
    supplies = edges.searchsorted(levels, "right")
    figure, panels = new_figure(1, len(edges) + 1, (6 * (len(edges) + 1), 5.2))
    for supply, axes in enumerate(reversed(panels)):
        own = supplies == supply
        low, high = places[own].min(axis=0), places[own].max(axis=0) + 1
        cells = int(np.clip(np.sqrt(len(np.unique(places[own], axis=0))) / 3, 1, _MOST_CELLS))
        columns, rows = ((places[own] - low) / (high - low) * cells).astype(int).T
        worst = np.full((cells, cells), np.nan)
        np.fmax.at(worst, (rows, columns), 1e3 * sizes[own])
        image = axes.imshow(worst, cmap="inferno_r", origin="lower", extent=(low[0], high[0], low[1], high[1]))
        axes.plot(*places[own][sizes[own].argmax()], marker="+", color="c", markersize=14)
        axes.set_title(f"The {np.median(levels[own]):.2f} V net: {1e3 * sizes[own].max():.4g} mV at worst")
        axes.grid(False)
        figure.colorbar(image, label="largest change (mV)")
    save_figure(figure, path)
