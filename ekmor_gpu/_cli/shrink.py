"""`ekmor shrink`."""

import math
from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show
from ekmor_gpu._interrupts import interruptible
from ekmor_gpu._progress import progress_bar


@click.command()
@click.argument("input")
@click.option("-o", "--output", required=True, metavar="OUT", help="One file, in the input's format.")
@click.option("--tol", type=float, default=0.01, show_default=True, help="The share by which a delay may change.")
@click.option("--keep", multiple=True, callback=shared.split_names, metavar="A,B", help="Nodes that must survive.")
@click.option("--keep-terminals", is_flag=True, help="Every terminal of a device keeps a node of its own.")
@click.option("--digital", is_flag=True, help="Only delays count: more goes, and offsets may change.")
@click.option("--merge-devices", is_flag=True, help="Join identical devices in parallel into one with a multiplier.")
@shared.param_option
@shared.scale_option
@shared.quiet_option
@shared.json_option
def shrink(input: str, output: str, quiet: bool, as_json: bool, **options: Any) -> None:
    """Shrink the parasitics of a SPICE, Spectre, DSPF or SPEF file, and keep its devices."""
    import ekmor_gpu as ek

    with interruptible(), progress_bar("shrink", None, "step", not quiet):
        report = ek.shrink(input, output, **shared.take(options, options))
    lines = [(name, "{:,} -> {:,}".format(*getattr(report, name))) for name in ("nodes", "resistors", "capacitors")]
    error = f"{report.error:.2g} of a stage's delay or swing at most"
    lines.append(("error", f"{error}, for a tolerance of {report.tol:g}"))
    if report.devices[0]:
        lines.insert(3, ("devices", "{:,} -> {:,}".format(*report.devices)))
        lines.append(("offset", f"changed by about {report.offset_change:.1e} V at most"))
    if report.resistance_net:
        ohms = _worst_change(report.resistance_change, report.resistance_before, "ohms", report.resistance_net)
        delay = _worst_change(1e12 * report.elmore_change, 1e12 * report.elmore_before, "ps", report.elmore_net)
        lines += [("resistance", ohms), ("Elmore", f"delay {delay}")]
    lines += [*note_lines(report.notes), ("wrote", f"{output} ({report.seconds:.2f} s)")]
    show({"input": input, "output": output, **report.to_dict()}, lines, as_json)


def _worst_change(change: float, before: float, unit: str, net: str) -> str:
    if not change:
        return "between terminals is unchanged"
    if math.isclose(change, before, rel_tol=1e-6):
        return (
            f"between terminals changed most in the net {net}, where two that were {before:.3g} {unit} apart now meet"
        )
    return f"between terminals changed most in the net {net}: by {change:.3g} {unit}, from {before:.3g}"
