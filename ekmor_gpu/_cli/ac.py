"""`ekmor ac`."""

from typing import Any

import click

from ekmor_gpu._choices import PARAMETERS
from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import note_lines, show
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("input")
@click.option("-o", "--output", metavar="OUT", help="The response: .sNp, .ts or .csv.")
@shared.band_option
@click.option("--points", type=click.IntRange(1, 1_000_000), metavar="N", help="Use N log-spaced frequencies.")
@click.option(
    "--parameter",
    type=click.Choice(PARAMETERS, case_sensitive=False),
    help="Default: by Touchstone's suffix, and z for CSV.",
)
@click.option("--z0", type=shared.QUANTITY, default=50.0, help="Reference of S parameters, in ohms.  [default: 50]")
@shared.plot_option
@click.option("--target", type=shared.QUANTITY, metavar="OHMS", help="The impedance that no port should pass.")
@shared.load_options
@shared.quiet_option
@shared.json_option
def ac(
    input: str,
    output: str | None,
    band: Any,
    points: int | None,
    parameter: str | None,
    z0: float,
    plot: str | None,
    target: float | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve a circuit exactly over a band, with no model, and name the peaks of its impedance."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.ac import AcSweep, check_sweep_output
    from ekmor_gpu._analysis.plots import check_plot
    from ekmor_gpu._analysis.port_plots import plot_impedances

    if target is not None and not 0 < target < float("inf"):
        raise EkmorError(f"the target must be a positive number of ohms, not {target!r}.")
    if output:
        check_sweep_output(output, None, parameter, z0)
        check_writable(output)
    if plot:
        check_plot(plot)
    shared.refuse_overwriting([input, options["ports_file"]], output, plot)
    with interruptible():
        system = ek.load(input, **shared.take(options, shared.LOAD))
        if output:
            check_sweep_output(output, system, parameter, z0)
        sweep = AcSweep(system, band, points, not quiet)
        if (plot or target or not output) and sweep.impedances is None:
            raise EkmorError(f"{input} has no impedance matrix at these ports. Write S or Y to a file, with -o alone.")
        if output:
            sweep.save(output, parameter, z0)
    if plot:
        plot_impedances(plot, sweep, target)
    (low, high), names = sweep.band, system.input_names
    facts: dict[str, Any] = {
        "input": input,
        "output": output,
        "band": sweep.band,
        "frequencies": len(sweep.hz),
        "ports": names,
    }
    facts |= {"peaks": [peak._asdict() for peak in sweep.peaks], "notes": system.notes}
    lines = [("solved", f"{system.order:,} unknowns at {len(sweep.hz):,} frequencies from {low:g} to {high:g} Hz")]
    lines += [("peak", f"{peak.ohms:.4g} ohms at {peak.port} and {peak.hz:.4g} Hz") for peak in sweep.peaks]
    if sweep.impedances is not None:
        facts["highest"] = (highest := sweep.highest())._asdict()
        lines.append(("highest", f"{highest.ohms:.4g} ohms at {highest.port} and {highest.hz:.4g} Hz"))
    if target:
        facts |= {"target": target, "above_target": (spans := sweep.spans_above(target))}
        above = ", ".join(f"{first:.3g} to {last:.3g} Hz" for first, last in spans)
        lines.append(("target", f"{target:g} ohms is exceeded from {above}" if spans else f"{target:g} ohms is met"))
    lines += note_lines(system.notes)
    written = ", ".join(filter(None, (output, plot)))
    show(facts, [*lines, ("wrote", written)] if written else lines, as_json)
