"""Where on the die the voltages change most."""

import re
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from ekmor_gpu._analysis.plots import new_figure, plain, save_figure
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike
from ekmor_gpu._types import Array

if TYPE_CHECKING:
    from ekmor_gpu._analysis.decap.entrance import Decaps
    from ekmor_gpu._analysis.transient.all_nodes import NodeChanges

# n1_11583_14936 in IBM's grids, n1_m1_4800_0 in the contest's, and VDD_4800_0_1 with the layer last in PDNSim's.
_PLACE = re.compile(r"_(\d+)_(\d+)(?:_\d{1,2})?$")
_MOST_CELLS, _MOST_SUPPLIES = 200, 6


def plot_heat_maps(path: PathLike, found: "NodeChanges") -> None:
    """Draws a map for each supply. Each cell has the largest change of the nodes in it, on any layer."""
    if not (supplies := _supplies(found)):
        raise EkmorError(f"cannot draw {path}: no node's name holds its coordinates, as n1_400_1200 does.")
    figure, panels = new_figure(1, len(supplies), (6 * len(supplies), 5.4))
    for axes, own in zip(panels, supplies, strict=True):
        _draw(figure, axes, found, own, "")
    save_figure(figure, path)


def plot_decaps(path: PathLike, found: "Decaps") -> None:
    """For each supply, the changes before and after, with the sites. Without coordinates, the changes in their
    order.
    """
    runs = {"Before: ": found.before} | ({"After: ": found.after} if found.after else {})
    if not (supplies := _supplies(found.before)):
        figure, (axes,) = new_figure(1, 1, (7, 4.5))
        for label, run in runs.items():
            axes.plot(1e3 * np.sort(abs(run.changes))[::-1], label=label.rstrip(": "))
        axes.set(xlabel="nodes, the worst first", ylabel="largest change (mV)")
        axes.legend()
        return save_figure(figure, path)
    figure, panels = new_figure(len(runs), len(supplies), (6 * len(supplies), 5.4 * len(runs)))
    number = {name: at for at, name in enumerate(found.before.names)}
    nodes = np.array([number.get(f"{one}:{other}", number[one]) for one, other in found.sites])
    sizes = found.farads if found.sensitivities is None else np.maximum(-found.sensitivities, 0)
    for axes, ((label, run), own) in zip(panels, product(runs.items(), supplies), strict=True):
        sites = np.flatnonzero(np.isin(nodes, own) & (sizes > 0) & (run is (found.after or found.before)))
        if len(sites):
            places = _places([run.names[at] for at in nodes[sites]])[1]
            axes.scatter(
                *places.T,
                s=2 + 60 * sizes[sites] / sizes.max(),
                c="none",
                edgecolors="w",
                lw=0.6,
                zorder=2,
                label="site",
            )
        _draw(figure, axes, run, own, label, 1e3 * abs(found.before.changes[own]).max())
    save_figure(figure, path)


def _places(names: Sequence[str]) -> tuple[Array, Array]:
    """The names that hold coordinates, and those."""
    matches = [_PLACE.search(name) for name in names]
    return np.flatnonzero([match is not None for match in matches]), np.array(
        [match.groups() for match in matches if match], float
    ).reshape(-1, 2)


def _supplies(found: "NodeChanges") -> list[Array]:
    """The nodes of each, the highest supply first. Loads between two rails are a map of their own."""
    placed = _places(found.names)[0]
    is_pair = np.array([":" in found.names[at] for at in placed.tolist()], bool)
    nodes, ordered = placed[~is_pair], np.sort(found.levels[placed[~is_pair]])
    # Supplies lie further apart than any two neighbouring levels within one.
    edges = ordered[1:][np.diff(ordered) > max(abs(ordered).max(initial=0) / 20, 1e-3)][: _MOST_SUPPLIES - 1]
    supply = edges.searchsorted(found.levels[nodes], "right")
    return [own for own in (placed[is_pair], *(nodes[supply == at] for at in range(len(edges), -1, -1))) if len(own)]


def _draw(figure: Any, axes: Any, found: "NodeChanges", own: Array, label: str, most: float | None = None) -> None:
    names, sizes = [found.names[at] for at in own.tolist()], 1e3 * abs(found.changes[own])
    places, is_pad = _places(names)[1], np.isin(names, found.pads)
    low, high = places.min(axis=0), places.max(axis=0) + 1
    cells = int(np.clip(np.sqrt(len(np.unique(places, axis=0))) / 3, 1, _MOST_CELLS))
    columns, rows = ((places - low) / (high - low) * cells).astype(int).T
    worst = np.full((cells, cells), np.nan)
    np.fmax.at(worst, (rows, columns), sizes)
    # A cell without a node takes the colour of the nearest one that has some.
    worst = worst[tuple(distance_transform_edt(np.isnan(worst), return_distances=False, return_indices=True))]
    image = axes.imshow(
        worst, cmap="viridis", vmin=0, vmax=most, origin="lower", extent=(low[0], high[0], low[1], high[1])
    )
    if is_pad.any():
        axes.plot(*places[is_pad].T, "s", color="k", markeredgecolor="w", markersize=4, label="pad", clip_on=False)
    axes.plot(
        *places[sizes.argmax()],
        "X",
        color="r",
        markeredgecolor="w",
        markersize=11,
        label=plain(f"worst: {names[sizes.argmax()]}"),
        clip_on=False,
    )
    what = "rail to rail" if ":" in names[0] else f"the {np.median(found.levels[own]):.2f} V net"
    axes.set(
        title=f"{label}{what}, {sizes.max():.4g} mV at worst",
        xlabel="x (units of the names)",
        ylabel="y (units of the names)",
    )
    axes.grid(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, fontsize="small", facecolor="0.75")
    figure.colorbar(image, label="largest change (mV)")
