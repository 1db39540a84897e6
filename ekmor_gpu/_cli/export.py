"""`ekmor export`."""

from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import show


@click.command()
@click.argument("rom")
@click.option("-o", "--output", required=True, metavar="OUT", help="The file: .sp, .sNp, .ts, .mat or .mtx.")
@shared.export_options
@shared.band_option
@click.option(
    "--points", type=click.IntRange(1, 1_000_000), metavar="N", help="Touchstone frequencies.  [default: 20 a decade]"
)
@shared.json_option
def export(rom: str, output: str, band: Any, points: int | None, as_json: bool, **options: Any) -> None:
    """Write a saved model as a SPICE subcircuit, Touchstone or matrices."""
    import numpy as np

    import ekmor_gpu as ek
    from ekmor_gpu._model.sampling import lattice
    from ekmor_gpu._system.frequencies import checked_band

    shared.refuse_overwriting([rom], output)
    model = ek.load_model(rom)
    hz = None
    if band or points:
        (low, high), dc = checked_band(band or model.report.band), [0.0] * bool(band and band[0] == 0)
        low = max(low, min(model.report.band[0], high)) if dc else low
        hz = np.r_[dc, np.geomspace(low, high, points - len(dc)) if points else lattice((low, high), 20)]
    written = [str(path) for path in ek.export(model, output, hz=hz, **shared.take(options, shared.EXPORT))]
    facts = {"model": rom, "output": output, "files": written, "order": model.order, "passive": model.report.passive}
    show(facts, [("wrote", ", ".join(written))], as_json)
