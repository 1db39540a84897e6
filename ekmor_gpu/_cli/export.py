"""`ekmor export`."""

from itertools import islice
from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import show
from ekmor_gpu._errors import EkmorError, suggest


@click.command()
@click.argument("rom")
@click.option("-o", "--output", required=True, metavar="OUT", help="The file: .sp, .sNp, .ts, .mat or .mtx.")
@click.option("--net", metavar="NAME", help="Take one net from a file of nets.")
@shared.scale_option
@shared.export_options
@shared.band_option
@click.option(
    "--points", type=click.IntRange(1, 1_000_000), metavar="N", help="Touchstone frequencies.  [default: 20 a decade]"
)
@shared.json_option
def export(
    rom: str, output: str, net: str | None, scale: Any, band: Any, points: int | None, as_json: bool, **options: Any
) -> None:
    """Write a saved model as a SPICE subcircuit, Touchstone or matrices."""
    import numpy as np

    import ekmor_gpu as ek
    from ekmor_gpu._model.sampling import lattice
    from ekmor_gpu._nets.archive import holds_nets
    from ekmor_gpu._system.frequencies import checked_band

    shared.refuse_overwriting([rom], output)
    if holds_nets(rom) and net is None and not scale:
        nets = ek.load_nets(rom)
        ek.export(nets, output, **shared.take(options, shared.EXPORT))
        show({"model": rom, "output": output, "files": [output], "nets": len(nets)}, [("wrote", output)], as_json)
        return
    if net is None:
        model = ek.load_model(rom)
    elif net in (nets := ek.load_nets(rom)):
        model = nets[net]
    else:
        raise EkmorError(f"{rom} has no net {net}.{suggest(net, islice(nets, 20_000)) or ' Check its spelling.'}")
    model, hz = model.at(scale) if scale else model, None
    if band or points:
        (low, high), dc = checked_band(band or model.report.band), [0.0] * bool(band and band[0] == 0)
        low = max(low, min(model.report.band[0], high)) if dc else low
        hz = np.r_[dc, np.geomspace(low, high, points - len(dc)) if points else lattice((low, high), 20)]
    written = [str(path) for path in ek.export(model, output, hz=hz, **shared.take(options, shared.EXPORT))]
    facts = {"model": rom, "output": output, "files": written, "order": model.order, "passive": model.report.passive}
    show(facts, [("wrote", ", ".join(written))], as_json)
