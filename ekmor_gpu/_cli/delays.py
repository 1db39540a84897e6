"""`ekmor delays`."""

from time import perf_counter
from typing import TYPE_CHECKING, Any

import click

from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import Line, note_lines, show, show_failures
from ekmor_gpu._errors import EkmorError, counted, listed
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible

if TYPE_CHECKING:
    from ekmor_gpu._nets.delays.entrance import Delays

_LISTED = 5


@click.command()
@click.argument("parasitics")
@click.option("-o", "--output", metavar="OUT", help="A CSV file with a row for each sink, or an SDF file.")
@click.option("--driver-ohms", type=shared.QUANTITY, help="Of every driver.  [default: 1k]")
@click.option("--input-slew", type=shared.QUANTITY, help="Seconds, at every driver's input.  [default: 50p]")
@click.option("--pin-load", type=shared.QUANTITY, help="Farads at every sink.  [default: 0]")
@click.option("--values", metavar="FILE.csv", help="Those three, by net or by pin.")
@click.option("--liberty", multiple=True, metavar="FILE", help="A library of the cells. May be repeated.")
@click.option(
    "--corner", multiple=True, type=click.Choice(["min", "typ", "max"]), help="May be repeated.  [default: typ]"
)
@click.option("--thresholds", nargs=2, type=float, metavar="LOW HIGH", help="Of a slew.  [default: 0.1 0.9]")
@click.option("--crosstalk", is_flag=True, help="Add the early and the late delay, and the glitch.")
@click.option("--windows", metavar="FILE.csv", help="When each net can switch: net, start, end.")
@click.option("--tol", type=float, help="Of the crosstalk.  [default: 0.01]")
@click.option("--victim", nargs=2, metavar="NET OUT.sp", help="Write this net and its aggressors as one subcircuit.")
@click.option(
    "--backend", type=click.Choice(["auto", "cpu", "cuda"]), help="Where to compute.  [default: auto, the CPU]"
)
@shared.param_option
@shared.scale_option
@shared.plot_option
@shared.json_option
def delays(
    parasitics: str, output: str | None, victim: tuple[str, str] | None, plot: str | None, as_json: bool, **options: Any
) -> int:
    """Find every sink's delay in a SPEF or DSPF file."""
    import ekmor_gpu as ek
    from ekmor_gpu._analysis.plots import check_plot, plot_delays

    start, written = perf_counter(), [path for path in (output, victim and victim[1], plot) if path]
    for path in written:
        (check_plot if path == plot else check_writable)(path)
    shared.refuse_overwriting([parasitics, options["values"], options["windows"], *options["liberty"]], *written)
    if victim and len(options["corner"]) > 1:
        raise EkmorError("a subcircuit is of one corner. Give --corner once with --victim.")
    with interruptible():
        found = ek.delays(parasitics, **{name: value for name, value in options.items() if value not in (None, ())})
        if victim:
            reading = shared.take(options, ("params", "scale"))
            reading["corner"] = next(iter(options["corner"]), None)
            cluster = ek.load(parasitics, nets=found.cluster(victim[0]), **reading)
            ek.export(ek.reduce(cluster), victim[1])
    if output:
        found.save(output)
    if plot:
        plot_delays(plot, found)
    show_failures(found.failures.values())
    facts, lines = _described(found)
    lines += [
        ("time", f"{(seconds := perf_counter() - start):.2f} s"),
        *[("wrote", ", ".join(written))] * bool(written),
    ]
    show({"input": parasitics, "output": output, "seconds": seconds, **facts}, lines, as_json)
    return 2 if found.failures else int(bool(found.not_converged))


def _described(found: "Delays") -> tuple[dict[str, Any], list[Line]]:
    facts: dict[str, Any] = {"nets": len(set(found.net)), "rows": len(found)}
    facts |= {
        name: getattr(found, name) for name in ("aggressors", "glitch_failures", "not_converged", "failures", "notes")
    }
    lines = [("sinks", f"{len(found):,} rows of {counted(facts['nets'], 'net')}; {len(found.failures)} failed")]
    columns = found.columns | ({"push": found.late - found.delay} if "late" in found.columns else {})
    wording = {"delay": "{:.4g} s", "push": "{:.4g} s later by crosstalk", "glitch": "{:.1%} of the supply"}
    for name in filter(columns.__contains__, wording):
        facts[f"worst_{name}"] = worst = _worst(found, columns[name])
        for row in worst:
            main = found.aggressors.get(row["net"], {}) if name == "glitch" else {}
            causes = ", ".join(f"{net} ({share:.1%})" for net, share in main.items())
            place = f"at {row['pin']} of {row['net']}"
            lines.append(
                (
                    name,
                    f"{wording[name].format(row['value'])} {place}{', most from ' * bool(main)}{causes}",
                )
            )
    if found.glitch_failures:
        lines.append(
            (
                "FAILED",
                (
                    f"a glitch passes the threshold in {counted(len(found.glitch_failures), 'net')}:"
                    f" {listed(found.glitch_failures)}"
                ),
            )
        )
    return facts, lines + note_lines(found.notes)


def _worst(found: "Delays", column: Any) -> list[dict[str, Any]]:
    """The worst sink of each of the worst nets."""
    rows: dict[str, dict[str, Any]] = {}
    for at in (-column).argsort(kind="stable"):
        if len(rows) == _LISTED or not column[at] > 0:
            break
        rows.setdefault(found.net[at], {"net": found.net[at], "pin": found.pin[at], "value": float(column[at])})
    return list(rows.values())
