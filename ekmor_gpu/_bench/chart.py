"""The benchmark's results as bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ekmor_gpu._analysis.plots import new_figure, save_figure
from ekmor_gpu._files import PathLike


def plot_runs(path: PathLike, runs: Sequence[dict[str, Any]]) -> None:
    grids = list(dict.fromkeys(run["grid"] for run in runs))
    has_errors = any(run["error"] for run in runs)
    figure, axes = new_figure(1 + has_errors, len(grids), (2 + 3.3 * len(grids), 3.6 * (1 + has_errors)))
    engines = list(dict.fromkeys(f"{run['backend']} ({run['solver']})" for run in runs))
    handles = {}
    for column, grid in enumerate(grids):
        own, times = [run for run in runs if run["grid"] == grid], axes[column]
        methods, width = list(dict.fromkeys(run["method"] for run in own)), 0.8 / len(engines)
        for run in own:
            engine = engines.index(f"{run['backend']} ({run['solver']})")
            place = methods.index(run["method"]) - 0.4 + width * (engine + 0.5)
            handles[engines[engine]] = times.bar(place, 1e3 * run["seconds_per_port"], width, color=f"C{engine}")
            times.bar_label(handles[engines[engine]], fmt="%.3g", fontsize="small")
        times.set(title=f"{grid}, {own[0]['ports']} ports", ylabel="milliseconds a port")
        times.set_xticks(np.arange(len(methods)), [method.upper() for method in methods])
        times.margins(y=0.12)
        if has_errors:
            errors, by_method = (axes[len(grids) + column], {run["method"].upper(): run["error"] for run in own})
            errors.bar_label(errors.bar(list(by_method), list(by_method.values()), 0.6, color="0.55"), fmt="%.2g")
            errors.set_ylabel("largest error (Ω)")
            errors.margins(y=0.12)
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=3)
    save_figure(figure, path)
