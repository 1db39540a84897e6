"""`ekmor compare`."""

from pathlib import Path
from typing import Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import show, table
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._interrupts import interruptible


@click.command()
@click.argument("input")
@click.argument("roms", metavar="ROM...", nargs=-1, required=True)
@shared.band_option
@click.option("--points", type=click.IntRange(1, 100_000), metavar="N", help="Use N log-spaced frequencies.")
@shared.plot_option
@click.option(
    "--view",
    type=click.Choice(["errors", "s", "rlq"], case_sensitive=False),
    help="What --plot draws: the errors, S in dB, or R, L and Q.  [default: errors]",
)
@click.option("--z0", type=shared.QUANTITY, default=50.0, help="Reference of S parameters, in ohms.  [default: 50]")
@shared.load_options
@shared.quiet_option
@shared.json_option
def compare(
    input: str,
    roms: tuple[str, ...],
    band: Any,
    points: int | None,
    plot: str | None,
    view: str | None,
    z0: float,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Measure saved models against exact solves of their circuit.

    The ports, the band and the other options default to those that the first model was made with. With
    --scale, a model for a box of values is taken at that point.
    """
    import numpy as np

    import ekmor_gpu as ek
    from ekmor_gpu._analysis.compare import compare_all
    from ekmor_gpu._analysis.plots import check_plot, plot_comparison
    from ekmor_gpu._export.network import check_reference
    from ekmor_gpu._system.frequencies import checked_band

    if view and not plot:
        raise EkmorError("--view chooses what --plot draws. Give --plot FILE too.")
    check_reference(z0)
    if plot:
        check_plot(plot)
    models, given = [ek.load_model(rom) for rom in roms], shared.take(options, shared.LOAD)
    if "scale" in given and any(model.vary for model in models):
        factors = given.pop("scale")
        models = [model.at(factors) for model in models]
    remembered = shared.take(models[0]._origin.load_options, shared.LOAD)
    changes = () if "scale" in given else models[0]._origin.load_options.get("changes", ())
    if given.keys() & {"ports", "ports_file", "port_count"}:
        remembered = {name: value for name, value in remembered.items() if not name.startswith("port")}
    band = checked_band(band or models[0].report.band)
    hz = np.geomspace(band[0], band[1], points) if points else None
    with interruptible():
        system = ek.load(input, **remembered | given)
        for change in changes:
            system = system.with_values(**change)
        comparisons = compare_all(system, models, hz, band, not quiet)
    labels = [Path(rom).stem for rom in roms]
    if plot and view in ("s", "rlq"):
        _plot_ports(plot, view, z0, comparisons[0].hz, [system, *models], ["circuit", *labels])
    elif plot:
        plot_comparison(plot, models, comparisons, labels)
    keys = ("absolute_error", "relative_error", "worst_port", "worst_hz", "loaded_error", "loaded_hz")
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
        if comparisons[0].loaded_error is not None:
            forms, heads = forms | {"loaded_error": ".3g"}, [*heads, "under any load"]
        click.echo(
            table([heads, *([format(row[key], form) for key, form in forms.items()] for row in results)], 2) + "\n"
        )
    count = len(comparisons[0].hz)
    facts = {"input": input, "band": band, "frequencies": count, **results[0], "models": results}
    lines = [("measured", f"at {count} frequencies from {band[0]:g} to {band[1]:g} Hz")]
    show(facts, [*lines, ("wrote", plot)] if plot else lines, as_json)


def _plot_ports(path: str, view: str, z0: float, hz: Any, networks: list[Any], labels: list[str]) -> None:
    """The first network is the circuit, and the others are its models."""
    import numpy as np

    from ekmor_gpu._analysis.port_plots import SHOWN_PORTS, plot_scattering, plot_series_elements
    from ekmor_gpu._export.network import NetworkParameters

    circuit, names = networks[0], networks[1].input_names
    if len(circuit.input_names) != len(circuit.output_names) or circuit.input_names != names:
        raise EkmorError("S, R, L and Q need ports, and the same in the circuit as in the models. Use --view errors.")
    hz, matrices = hz[hz > 0], []
    for network in networks:
        parameters = NetworkParameters(network, "s" if view == "s" else "y", z0)
        batches = np.array_split(hz, min(len(hz), len(names)))
        matrices.append(np.concatenate([parameters.at(some)[:, :SHOWN_PORTS, :SHOWN_PORTS].copy() for some in batches]))
    if view == "s":
        plot_scattering(path, hz, matrices, labels, names[:SHOWN_PORTS], z0)
    else:
        plot_series_elements(path, hz, matrices, labels, names[:SHOWN_PORTS])
