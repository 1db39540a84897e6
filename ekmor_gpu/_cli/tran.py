"""`ekmor tran`."""

from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible

_WORST_NODES = 5


@click.command()
@click.argument("netlist")
@click.option("-o", "--output", required=True, metavar="OUT.csv", help="The time and the printed nodes.")
@click.option(
    "--nodes", multiple=True, callback=shared.split_names, metavar="A,B", help="In place of .print: nodes, or i(V1)."
)
@click.option("--all-nodes", is_flag=True, help="Write each node's largest change, and when, in place of waveforms.")
@click.option("--step", type=shared.QUANTITY, help="Seconds between rows, in place of .tran's.")
@click.option("--stop", type=shared.QUANTITY, help="The last time, in place of .tran's.")
@click.option("--tol", type=float, help="As a share of the largest swing.  [default: 1e-4, and 1e-3 for all nodes]")
@shared.dialect_option
@shared.param_option
@shared.scale_option
@shared.plot_option
@shared.backend_options
@shared.quiet_option
@shared.json_option
def tran(
    netlist: str, output: str, all_nodes: bool, plot: str | None, quiet: bool, as_json: bool, **options: Any
) -> int:
    """Simulate a netlist with its own sources, through a reduced model."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.plots import check_plot, plot_waveforms

    check_writable(output)
    if plot:
        check_plot(plot)
    shared.refuse_overwriting([netlist], output, plot)
    options = shared.take(options, options)
    if all_nodes:
        return _all_nodes(netlist, output, plot, quiet, as_json, options)
    with interruptible():
        found = ek.tran(netlist, progress=not quiet, **options)
    found.save(output)
    if plot:
        plot_waveforms(plot, found)
    facts = {name: value for name, value in vars(found).items() if name not in ("t", "volts")}
    lines = [
        ("model", f"{found.full_order:,} unknowns -> {found.order:,} states, on {found.backend}"),
        ("error", f"about {found.error:.1e} V{'' if found.converged else ', NOT CONVERGED'}"),
        ("droop", f"{found.droop:.6g} V below the start, at {found.droop_node} and {found.droop_time:.6g} s"),
        ("rise", f"{found.rise:.6g} V above the start, at {found.rise_node}"),
        *note_lines(found.notes),
        ("wrote", f"{output} ({len(found.t):,} times){f', {plot}' if plot else ''}"),
    ]
    show({"input": netlist, "output": output, "times": len(found.t), **facts}, lines, as_json)
    return int(not found.converged)


def _all_nodes(netlist: str, output: str, plot: str | None, quiet: bool, as_json: bool, options: dict[str, Any]) -> int:
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.heat_map import plot_heat_maps

    if "nodes" in options:
        raise EkmorError("--all-nodes takes every node. Leave --nodes out.")
    with interruptible():
        found = ek.tran_all_nodes(netlist, progress=not quiet, **options)
    found.save(output)
    if plot:
        plot_heat_maps(plot, found)
    facts: dict[str, Any] = {
        name: getattr(found, name) for name in ("order", "full_order", "error", "converged", "backend", "notes")
    }
    lines = [
        ("model", f"{found.full_order:,} unknowns -> {found.order:,} states, on {found.backend}"),
        ("error", f"about {found.error:.1e} V{'' if found.converged else ', NOT CONVERGED'}"),
    ]
    for kind, sizes in (("droop", -found.changes), ("rise", found.changes)):
        worst = [at for at in (-sizes).argsort(kind="stable")[:_WORST_NODES].tolist() if sizes[at] > 0]
        rows = [{"node": found.names[at], "volts": float(sizes[at]), "time": float(found.times[at])} for at in worst]
        facts[f"worst_{kind}s"] = rows
        lines += [(kind, "{volts:.6g} V at {node} and {time:.6g} s".format(**row)) for row in rows]
    lines += [
        *note_lines(found.notes),
        ("wrote", f"{output} ({len(found.names):,} nodes){f', {plot}' if plot else ''}"),
    ]
    show({"input": netlist, "output": output, "nodes": len(found.names), **facts}, lines, as_json)
    return int(not found.converged)
