"""`ekmor tran`."""

from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("netlist")
@click.option("-o", "--output", required=True, metavar="OUT.csv", help="The time and the printed nodes.")
@click.option(
    "--nodes", multiple=True, callback=shared.split_names, metavar="A,B", help="In place of .print: nodes, or i(V1)."
)
@click.option("--step", type=shared.QUANTITY, help="Seconds between rows, in place of .tran's.")
@click.option("--stop", type=shared.QUANTITY, help="The last time, in place of .tran's.")
@click.option("--tol", type=float, default=1e-4, show_default=True, help="As a share of the largest swing.")
@shared.dialect_option
@shared.plot_option
@shared.backend_options
@shared.quiet_option
@shared.json_option
def tran(netlist: str, output: str, plot: str | None, quiet: bool, as_json: bool, **options: Any) -> int:
    """Simulate a netlist with its own sources, through a reduced model."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.plots import check_plot, plot_waveforms

    check_writable(output)
    if plot:
        check_plot(plot)
    shared.refuse_overwriting([netlist], output, plot)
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
