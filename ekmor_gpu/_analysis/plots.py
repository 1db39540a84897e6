"""Figures. Matplotlib is an extra, so it is imported only when one is asked for."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ekmor_gpu._errors import EkmorError, import_extra, printable
from ekmor_gpu._files import PathLike, atomic_write, check_writable

if TYPE_CHECKING:
    from ekmor_gpu._analysis.compare import Comparison
    from ekmor_gpu._analysis.transient.waveforms import Waveforms
    from ekmor_gpu._model.model import ReducedModel
    from ekmor_gpu._nets.delays.entrance import Delays

_SUFFIXES = (".png", ".svg", ".pdf")
_DASHES = ("--", "-.", ":", (0, (6, 2, 1, 2, 1, 2)))
_LEGEND_LINES = 20
CIRCUIT_STYLE = {"color": "0.7", "linewidth": 4}


def check_plot(path: PathLike) -> None:
    """Fail before long work, rather than after it."""
    import_extra("matplotlib", "matplotlib", "a plot")
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise EkmorError(f"cannot draw {path}: end the name in {', '.join(_SUFFIXES)}.")
    check_writable(path)


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, list[Any]]:
    figure = import_extra("matplotlib.figure", "matplotlib", "a plot").Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
    for each in axes:
        each.grid(alpha=0.3)
        each.set_axisbelow(True)
    return figure, axes


def save_figure(figure: Any, path: PathLike) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=130)


def plain(text: str) -> str:
    """Matplotlib reads dollar signs as formulas."""
    return printable(text if len(text) <= 48 else f"...{text[-45:]}").replace("$", r"\$")


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix."""
    return import_extra("matplotlib.ticker", "matplotlib", "a plot").EngFormatter(unit)(float(f"{value:.3g}"))


def model_style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.7}


def plot_comparison(
    path: PathLike, models: Sequence["ReducedModel"], comparisons: Sequence["Comparison"], labels: Sequence[str]
) -> None:
    figure, (response, absolute, relative) = new_figure(3, 1, (8.5, 9), sharex=True)
    worst = max(comparisons, key=lambda found: found.relative_error)
    port, drives = models[0].input_names.index(worst.worst_port), set(models[0].drives or ())
    unit = " (Ω)" if drives == {"current"} else " (S)" if drives == {"voltage"} else ""
    lines = response.plot(worst.hz, worst.exact[:, port], **CIRCUIT_STYLE)
    names = ["exact"]
    for index, (model, found, label) in enumerate(zip(models, comparisons, labels, strict=True)):
        style = model_style(index)
        lines += response.plot(found.hz, found.reduced[:, port], **style)
        names.append(f"{plain(label)} ({model.report.method}, {model.order:,} states)")
        promised = found.relative_errors.max(axis=1)
        if found.loaded_errors is not None and model.report.measure == "loaded":
            promised = np.maximum(promised, found.loaded_errors)
        for axes, errors in ((absolute, found.absolute_errors.max(axis=1)), (relative, promised)):
            axes.plot(found.hz, np.maximum(errors, 1e-30), **style)
    for tol in {model.report.tol for model in models if model.report.tol}:
        relative.axhline(tol, color="0.3", linewidth=0.8)
        relative.annotate("tolerance", (0.01, tol), (0, 3), ("axes fraction", "data"), "offset points", color="0.3")
    response.set(title=f"Response at the worst port, {plain(worst.worst_port)}", ylabel=f"|H|{unit}", xscale="log")
    response.set_yscale("log" if worst.exact[:, port].max() > 10 * worst.exact[:, port].min() > 0 else "linear")
    absolute.set(title="Absolute error, largest over all ports", ylabel=f"|H reduced - H|{unit}", yscale="log")
    relative.set(title="The relative error that each model's tolerance bounds", ylabel="relative error", yscale="log")
    relative.set_xlabel("frequency (Hz)")
    for axes in (absolute, relative):
        # Rounding noise at low frequencies would otherwise take most of the height.
        peaks = [line.get_ydata().max() for line in axes.lines[: len(models)]]
        top = max(np.max(line.get_ydata()) for line in axes.lines)
        axes.set_ylim(max(axes.get_ylim()[0], min(peaks) * 1e-5), 5 * top)
    response.legend(lines, names, fontsize="small")
    save_figure(figure, path)


def plot_waveforms(path: PathLike, waveforms: "Waveforms") -> None:
    """Supply and ground nodes get a panel each, as their ripple is small beside the distance between them."""
    volts, is_current = waveforms.volts, waveforms.is_current
    levels, ripple = np.sort(volts[0, ~is_current]), np.ptp(volts, axis=0).max(where=~is_current, initial=0)
    gaps = np.diff(levels)
    upper = volts[0] > (levels[gaps.argmax()] if len(gaps) and gaps.max() > 2 * ripple else -np.inf)
    groups = [np.flatnonzero(side) for side in (upper & ~is_current, ~upper & ~is_current, is_current) if side.any()]
    figure, panels = new_figure(len(groups), 1, (10, 1.5 + 3 * len(groups)), sharex=True)
    for axes, group in zip(panels, groups, strict=True):
        group = group[np.argsort(-np.ptp(volts[:, group], axis=0), kind="stable")]
        lines = axes.plot(waveforms.t, volts[:, group], linewidth=1)
        for line in lines[10:_LEGEND_LINES]:
            line.set_linestyle("--")
        for line in lines[_LEGEND_LINES:]:
            line.set(color="0.8", zorder=1)
        names = [plain(waveforms.names[at]) for at in group[:_LEGEND_LINES]]
        axes.legend(lines[:_LEGEND_LINES], names, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="x-small")
        axes.set_ylabel("current (A)" if is_current[group[0]] else "voltage (V)")
    if not is_current.all():
        panels[0].set_title(f"Worst droop: {1e3 * waveforms.droop:.4g} mV at {plain(waveforms.droop_node)}")
    panels[-1].set_xlabel("time")
    panels[-1].xaxis.set_major_formatter(import_extra("matplotlib.ticker", "matplotlib", "a plot").EngFormatter("s"))
    save_figure(figure, path)


def plot_delays(path: PathLike, found: "Delays") -> None:
    """Histograms of the sinks' delays, and with crosstalk also of how late it makes them and of their glitches."""
    shown = {"delay (ps)": 1e12 * found.delay}
    if "late" in found.columns:
        shown |= {
            "later by crosstalk (ps)": 1e12 * (found.late - found.delay),
            "glitch (% of the supply)": 100 * found.glitch,
        }
    figure, panels = new_figure(1, len(shown), (4.5 * len(shown) + 1, 4))
    for axes, (label, values) in zip(panels, shown.items(), strict=True):
        known = values[np.isfinite(values)]
        axes.hist(known, bins=50, log=len(known) > 0)
        axes.set(xlabel=label, ylabel="sinks", title=f"At worst {known.max(initial=0):.4g}")
    save_figure(figure, path)
