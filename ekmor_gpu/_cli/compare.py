"""`ekmor compare`."""

from pathlib import Path
from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import show, table
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("input")
@click.argument("roms", metavar="ROM...", nargs=-1, required=True)
@shared.band_option
@click.option("--points", type=click.IntRange(1, 100_000), metavar="N", help="Use N log-spaced frequencies.")
@shared.plot_option
@shared.load_options
@shared.quiet_option
@shared.json_option
def compare(
    input: str,
    roms: tuple[str, ...],
    band: Any,
    points: int | None,
    plot: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Measure saved models against exact solves of their circuit.

    The ports, the band and the other options default to those that the first model was made with.
    """
    import numpy as np

    import ekmor_gpu as ek
    from ekmor_gpu._analysis.compare import compare_all
    from ekmor_gpu._analysis.plots import check_plot, plot_comparison
    from ekmor_gpu._system.frequencies import checked_band

    if plot:
        check_plot(plot)
    models, given = [ek.load_model(rom) for rom in roms], shared.take(options, shared.LOAD)
    remembered = shared.take(models[0]._load_options, shared.LOAD)
    if given.keys() & {"ports", "ports_file", "port_count"}:
        remembered = {name: value for name, value in remembered.items() if not name.startswith("port")}
    band = checked_band(band or models[0].report.band)
    hz = np.geomspace(band[0], band[1], points) if points else None
    with interruptible():
        comparisons = compare_all(ek.load(input, **remembered | given), models, hz, band, not quiet)
    if plot:
        plot_comparison(plot, models, comparisons, [Path(rom).stem for rom in roms])
    keys = ("absolute_error", "relative_error", "worst_port", "worst_hz")
    results = [
        {"model": rom, "order": model.order} | {key: getattr(found, key) for key in keys}
        for rom, model, found in zip(roms, models, comparisons, strict=True)
    ]
    if not as_json:
        forms = {
            "model": "",
            "worst_port": "",
            "worst_hz": ".4g",
            "order": ",",
            "absolute_error": ".3g",
            "relative_error": ".3g",
        }
        heads = ["model", "worst port", "at Hz", "states", "absolute error", "relative error"]
        click.echo(
            table([heads, *([format(row[key], form) for key, form in forms.items()] for row in results)], 2) + "\n"
        )
    count = len(comparisons[0].hz)
    facts = {"input": input, "band": band, "frequencies": count, **results[0], "models": results}
    lines = [("measured", f"at {count} frequencies from {band[0]:g} to {band[1]:g} Hz")]
    show(facts, [*lines, ("wrote", plot)] if plot else lines, as_json)
