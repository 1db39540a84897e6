"""A circuit's ports as a designer measures them, beside its models': S in dB, or R, L and Q."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ekmor_gpu._analysis.plots import CIRCUIT_STYLE, model_style, new_figure, plain, save_figure, with_prefix
from ekmor_gpu._files import PathLike
from ekmor_gpu._types import Array

if TYPE_CHECKING:
    from ekmor_gpu._analysis.ac import AcSweep

# Matplotlib's cycle has so many.
_COLOURS = 10
# More ports than this would not fit on a page.
SHOWN_PORTS = 4


def plot_scattering(
    path: PathLike, hz: Array, matrices: Sequence[Array], labels: Sequence[str], ports: Sequence[str], z0: float
) -> None:
    """Draws a panel for each entry of S. The first matrices are the circuit's, and the others the models'."""
    count = len(ports)
    figure, panels = new_figure(count, count, (3 + 3 * count, 2 + 2.4 * count), sharex=True)
    for axes, (row, column) in zip(panels, np.ndindex(count, count), strict=True):
        _draw(axes, hz, [20 * np.log10(abs(S[:, row, column]) + 1e-15) for S in matrices])
        axes.set_title(f"{plain(ports[column])} to {plain(ports[row])}", fontsize="medium")
        axes.set(ylabel="" if column else "|S| (dB)", xlabel="frequency (Hz)" if row == count - 1 else "")
    figure.suptitle(f"S parameters in {z0:g} Ω")
    panels[0].legend(panels[0].lines, list(map(plain, labels)), fontsize="small")
    save_figure(figure, path)


def plot_series_elements(
    path: PathLike, hz: Array, admittances: Sequence[Array], labels: Sequence[str], ports: Sequence[str]
) -> None:
    """Draws each port's R, L and Q while the other ports are shorted, which is from 1 / Y."""
    count = len(ports)
    figure, panels = new_figure(3, count, (3 + 3.2 * count, 9), sharex=True)
    for port, name in enumerate(ports):
        resistance, inductance, quality = panels[port::count]
        with np.errstate(all="ignore"):
            impedances = [1 / Y[:, port, port] for Y in admittances]
            _draw(resistance, hz, [Z.real for Z in impedances])
            _draw(inductance, hz, [Z.imag / (2 * np.pi * hz) for Z in impedances])
            _draw(quality, hz, [Z.imag / Z.real for Z in impedances])
        resistance.set(title=plain(name), ylabel="R (Ω)", yscale="log" if (impedances[0].real > 0).any() else "linear")
        inductance.set(ylabel="L (H)")
        quality.set(ylabel="Q", xlabel="frequency (Hz)")
    figure.suptitle("Each port while the others are shorted")
    panels[0].legend(panels[0].lines, list(map(plain, labels)), fontsize="small")
    save_figure(figure, path)


def plot_impedances(path: PathLike, sweep: "AcSweep", target: float | None) -> None:
    """Draws each port's own |Z|. Those that rise highest get a colour and a name."""
    assert sweep.impedances is not None
    figure, (axes,) = new_figure(1, 1, (9, 5.5))
    ranked = np.argsort(-sweep.impedances.max(axis=0), kind="stable")
    lines = axes.loglog(sweep.solved_hz, sweep.impedances[:, ranked], linewidth=1.5)
    for line in lines[_COLOURS:]:
        line.set(color="0.8", linewidth=0.8, zorder=1)
    lines, names = lines[:_COLOURS], [plain(sweep.system.input_names[port]) for port in ranked[:_COLOURS]]
    for peak in sweep.peaks:
        axes.plot(peak.hz, peak.ohms, "v", color="0.2", markersize=4)
        text = f"{with_prefix(peak.ohms, 'Ω')}\n{with_prefix(peak.hz, 'Hz')}"
        axes.annotate(text, (peak.hz, peak.ohms), (0, 6), textcoords="offset points", ha="center", fontsize="small")
    if target:
        lines.append(axes.axhline(target, color="0.2", linestyle="--", linewidth=1))
        names.append(f"target, {with_prefix(target, 'Ω')}")
    axes.margins(y=0.15)
    axes.set(title="Impedance of each port while the others are open", xlabel="frequency (Hz)", ylabel="|Z| (Ω)")
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    save_figure(figure, path)


def _draw(axes: Any, hz: Array, curves: Sequence[Array]) -> None:
    axes.semilogx(hz, curves[0], **CIRCUIT_STYLE)
    for index, curve in enumerate(curves[1:]):
        axes.semilogx(hz, curve, **model_style(index))
