"""`ekmor tran`."""

from itertools import compress
from typing import TYPE_CHECKING, Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible

if TYPE_CHECKING:
    from ekmor_gpu._analysis.transient.all_branches import BranchCurrents
    from ekmor_gpu._analysis.transient.all_nodes import NodeChanges
    from ekmor_gpu._analysis.transient.waveforms import Waveforms

Summary = tuple[dict[str, Any], list[tuple[str, str]], str]  # the facts, the lines, and what a file's rows are
_LISTED = 5
# A static drop under this share of the supply is rounding.
_ROUNDING = 1e-10


@click.command()
@click.argument("netlist")
@click.option("-o", "--output", metavar="OUT.csv", help="The time and the printed nodes.")
@click.option(
    "--nodes",
    multiple=True,
    callback=shared.split_names,
    metavar="A,B",
    help="In place of .print: nodes, patterns such as 'n1_*', or i(R1).",
)
@click.option("--all-nodes", is_flag=True, help="Write each node's extremes, and when, in place of waveforms.")
@click.option("--all-branches", is_flag=True, help="Write each resistor's mean, RMS and peak current.")
@click.option("--step", type=shared.QUANTITY, help="Seconds between rows, in place of .tran's.")
@click.option("--stop", type=shared.QUANTITY, help="The last time, in place of .tran's.")
@click.option("--tol", type=float, help="As a share of the largest swing.  [default: 1e-4, and 1e-3 for --all-...]")
@shared.dialect_option
@shared.param_option
@shared.scale_option
@shared.plot_option
@shared.backend_options
@shared.quiet_option
@shared.json_option
def tran(
    netlist: str,
    output: str | None,
    all_nodes: bool,
    all_branches: bool,
    plot: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> int:
    """Simulate a netlist with its own sources."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.heat_map import plot_heat_maps
    from ekmor_gpu._analysis.plots import check_plot, plot_waveforms

    options = shared.take(options, options)
    if all_nodes + all_branches + ("nodes" in options) > 1:
        raise EkmorError("--nodes, --all-nodes and --all-branches each say what to write. Give only one of them.")
    if plot and all_branches:
        raise EkmorError("--all-branches draws nothing. Leave --plot out, or plot some currents with --nodes 'i(R1)'.")
    if output:
        check_writable(output)
    if plot:
        check_plot(plot)
    shared.refuse_overwriting([netlist], output, plot)
    kinds: list[tuple[bool, Any, Any, Any]] = [
        (all_nodes, ek.tran_all_nodes, _of_nodes, plot_heat_maps),
        (all_branches, ek.tran_all_branches, _of_branches, None),
        (True, ek.tran, _of_waveforms, plot_waveforms),
    ]
    simulate, summary, draw = next(kind for is_chosen, *kind in kinds if is_chosen)
    with interruptible():
        found = simulate(netlist, progress=not quiet, **options)
    if output:
        found.save(output)
    if plot:
        draw(plot, found)
    facts, lines, rows = summary(found)
    facts |= {name: getattr(found, name) for name in ("order", "full_order", "error", "converged", "backend", "notes")}
    lines.insert(0, ("model", f"{found.full_order:,} unknowns -> {found.order:,} states, on {found.backend}"))
    lines += note_lines(found.notes)
    if written := [f"{output} ({rows})"] * bool(output) + [f"{plot}"] * bool(plot):
        lines.append(("wrote", ", ".join(written)))
    show({"input": netlist, "output": output, **facts}, lines, as_json)
    return int(not found.converged)


def _error_line(errors: dict[str, float], converged: bool) -> tuple[str, str]:
    sizes = " and ".join(f"{error:.1e} {unit}" for unit, error in errors.items())
    return "error", f"about {sizes}{'' if converged else ', NOT CONVERGED'}"


def _of_waveforms(found: "Waveforms") -> Summary:
    keys = ("names", "droop", "droop_node", "droop_time", "rise", "rise_node", "current_error")
    facts = {"times": len(found.t)} | {key: getattr(found, key) for key in keys}
    columns = (each.tolist() for each in (found.lowest, found.lowest_times, found.highest, found.highest_times))
    keys_of_row = ("name", "lowest", "lowest_time", "highest", "highest_time")
    facts["extremes"] = rows = [
        dict(zip(keys_of_row, row, strict=True)) for row in zip(found.names, *columns, strict=True)
    ]
    has_volts, currents = not found.is_current.all(), list(compress(rows, found.is_current))
    errors = ({"V": found.error} if has_volts else {}) | ({"A": found.current_error} if currents else {})
    lines = [_error_line(errors, found.converged)]
    if has_volts:
        lines.append(
            ("droop", f"{found.droop:.6g} V below the start, at {found.droop_node} and {found.droop_time:.6g} s")
        )
        lines.append(("rise", f"{found.rise:.6g} V above the start, at {found.rise_node}"))
    for row in sorted(currents, key=lambda row: -max(row["highest"], -row["lowest"]))[:_LISTED]:
        side = "highest" if row["highest"] >= -row["lowest"] else "lowest"
        span = "from {lowest:.6g} to {highest:.6g} A".format(**row)
        lines.append(("peak", f"{row[side]:.6g} A in {row['name']} at {row[side + '_time']:.6g} s; it runs {span}"))
    return facts, lines, f"{len(found.t):,} times"


def _of_nodes(found: "NodeChanges") -> Summary:
    facts: dict[str, Any] = {"nodes": len(found.names)}
    lines, static = [_error_line({"V": found.error}, found.converged)], found.static_changes
    for kind, sizes, times, spots in (
        ("droop", found.levels - found.lowest, found.lowest_times, found.droop_spots),
        ("rise", found.highest - found.levels, found.highest_times, found.rise_spots),
    ):
        # Where it is the largest change, that has more digits than a difference of voltages.
        own = found.changes * (1 if kind == "rise" else -1)
        volts = [float(own[at] if own[at] > 0 else sizes[at]) for at in spots]
        rows: list[dict[str, Any]] = [
            {"node": found.names[at], "volts": size, "time": float(times[at])}
            for at, size in zip(spots, volts, strict=True)
        ]
        facts[f"worst_{kind}s"] = rows
        lines += [(kind, "{volts:.6g} V at {node} and {time:.6g} s".format(**row)) for row in rows]
    for key, side, sizes in (("static_drop", "under", -static), ("static_rise", "over", static)):
        at = int(sizes.argmax())
        facts[key] = {"node": found.names[at], "volts": max(float(sizes[at]), 0.0)}
        if sizes[at] > _ROUNDING * abs(found.levels).max():
            lines.append(("static", f"{found.names[at]} starts {sizes[at]:.6g} V {side} its supply"))
    return facts, lines, f"{len(found.names):,} nodes"


def _of_branches(found: "BranchCurrents") -> Summary:
    facts: dict[str, Any] = {"resistors": len(found.names)}
    lines = [_error_line({"A": found.error}, found.converged)]
    for kind in ("mean", "rms", "peak"):
        amperes = getattr(found, kind)
        at = int(abs(amperes).argmax())
        facts[f"worst_{kind}"] = {"resistor": found.names[at], "amperes": float(amperes[at])}
        lines.append((kind, f"{amperes[at]:.6g} A at the most, in {found.names[at]}"))
    return facts, lines, f"{len(found.names):,} resistors"
