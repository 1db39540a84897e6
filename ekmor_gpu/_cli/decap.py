"""`ekmor decap`."""

from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show, warn
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("netlist")
@click.option("-o", "--output", metavar="OUT", help="SPICE lines to include, or a CSV file of sensitivities.")
@click.option("--limit", type=shared.QUANTITY, help="The largest change of any node, in volts.")
@click.option("--sites", multiple=True, callback=shared.split_names, metavar="A,B:C", help="In place of the loads.")
@click.option("--max-per-site", type=shared.QUANTITY, help="Farads.")
@click.option("--series-ohms", type=shared.QUANTITY, help="In series with each decap.")
@click.option("--sensitivity", is_flag=True, help="Only find each site's volts per farad.")
@click.option("--stop", type=shared.QUANTITY, help="The last time, in place of .tran's.")
@shared.dialect_option
@shared.param_option
@shared.scale_option
@shared.plot_option
@shared.backend_options
@shared.quiet_option
@shared.json_option
def decap(netlist: str, output: str | None, plot: str | None, quiet: bool, as_json: bool, **options: Any) -> int:
    """Find the least decaps that keep a grid within a limit."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.heat_map import plot_decaps
    from ekmor_gpu._analysis.plots import check_plot

    if output:
        check_writable(output)
    if plot:
        check_plot(plot)
    shared.refuse_overwriting([netlist], output, plot)
    with interruptible():
        found = ek.decap(netlist, progress=not quiet, **shared.take(options, options))
    if output:
        found.save(output)
    if plot:
        plot_decaps(plot, found)
    before, last = float(abs(found.before.changes).max()), found.after or found.before
    facts: dict[str, Any] = {name: getattr(found, name) for name in ("limit", "met", "worst", "worst_node")}
    facts |= {"before": before, "farads": float(found.farads.sum()), "sites": int((found.farads > 0).sum())}
    lines = [("before", f"{before:.6g} V at the worst")]
    if found.sensitivities is None:
        lines.append(("decaps", f"{facts['farads']:.4g} F at {facts['sites']:,} of {len(found.sites):,} sites"))
        lines.append(("after", f"{found.worst:.6g} V at {found.worst_node}, in a transient of the full circuit"))
    else:
        best = int(found.sensitivities.argmin())
        lines.append(("best site", "{:.4g} V/F from {} to {}".format(found.sensitivities[best], *found.sites[best])))
    written = ", ".join(filter(None, (output, plot)))
    show(
        {"input": netlist, "output": output, **facts, "notes": last.notes},
        [*lines, *note_lines(last.notes), *[("wrote", written)] * bool(written)],
        as_json,
    )
    if not found.met and found.limit:
        warn(f"The limit of {found.limit:g} V was not met: {found.worst:.4g} V is left at {found.worst_node}.")
    return int(not found.met)
