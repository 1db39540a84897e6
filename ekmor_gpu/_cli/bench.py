"""`ekmor bench`."""

import json
from typing import Any

import click

from ekmor_gpu._choices import BACKENDS, METHODS
from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.output import show, table
from ekmor_gpu._files import check_writable, write_lines


@click.command()
@click.argument("folder", required=False)
@click.option("--nodes", type=int, multiple=True, help="A generated grid of this size. Default without FOLDER: 20000.")
@click.option("--grids", multiple=True, callback=shared.split_names, metavar="A,B", help="Only these grids of FOLDER.")
@click.option("--port-count", type=click.IntRange(1), metavar="N", help="Default: the paper's, or 100.")
@click.option("--order-per-port", type=click.IntRange(1), metavar="N", help="Default: the paper's, or 4.")
@click.option("--method", "methods", type=click.Choice(METHODS), multiple=True, help="Default: mm, eks and aeks.")
@click.option(
    "--backend", "backends", type=click.Choice(BACKENDS[1:]), multiple=True, help="Default: all that work here."
)
@click.option(
    "--points", type=click.IntRange(0, 1000), default=25, show_default=True, help="Frequencies for the errors."
)
@click.option(
    "--time-limit",
    type=click.FloatRange(0, min_open=True),
    default=120,
    show_default=True,
    help="Seconds for each run.",
)
@click.option("-o", "--output", metavar="OUT.json", help="Write the results, the device and the versions here too.")
@shared.plot_option
@shared.quiet_option
@shared.json_option
def bench(output: str | None, plot: str | None, quiet: bool, as_json: bool, **options: Any) -> None:
    """Measure error, time and memory on the IBM grids in FOLDER, or on generated grids.

    The default job and a batch of nets come first. Every back end and solver that passes its self-test takes part.
    """
    from ekmor_gpu._analysis.plots import check_plot
    from ekmor_gpu._bench.chart import plot_runs
    from ekmor_gpu._bench.suite import run_suite

    if output:
        check_writable(output)
    if plot:
        check_plot(plot)

    def show_row(kind: str, row: dict[str, Any]) -> None:
        if not as_json or not quiet:
            click.echo(_finished(kind, row), err=as_json)

    results = run_suite(show_row=show_row, **options)
    if output:
        write_lines(output, [json.dumps(results, indent=2)])
    if plot:
        plot_runs(plot, results["runs"])
    if not as_json:
        heads = ["grid", "back end", "method", "dimension", "ports", "order", "error", "reduction", "ms a port"]
        heads += ["factor s", "expand s", "check s", "peak GB"]
        click.echo("\n" + table([heads, *map(_cells, results["runs"])], 3) + "\n")
        heads = ["default job", "back end", "ports", "order", "error", "converged", "passive", "seconds", "peak GB"]
        click.echo(table([heads, *map(_default_cells, results["default_jobs"])], 2) + "\n")
    machine = results["machine"]
    lines = [("machine", f"{machine['cpu']}, {machine['cores']} cores, kernels: {machine['kernels']}")]
    lines += [("gpu", results["cuda"]["device"]), *(("note", note) for note in results["notes"])]
    show(results, lines, as_json)


def _finished(kind: str, row: dict[str, Any]) -> str:
    what = f"{row['nets']:,} nets" if kind == "net_batches" else f"{row['grid']}, {row.get('method', 'default job')}"
    ratio = (
        f", {row['times_the_cpu']:.2g} times as fast as cpu" if row["times_the_cpu"] and row["backend"] != "cpu" else ""
    )
    return f"{what} on {row['backend']}: {row['seconds']:.2f} s{ratio}"


def _default_cells(job: dict[str, Any]) -> list[str]:
    return [
        *(job["grid"], f"{job['backend']} ({job['solver']})", f"{job['ports']:,}", f"{job['order']:,}"),
        f"{job['error']:.1e}",
        *("yes" if job[key] else "no" for key in ("converged", "passive")),
        *(f"{job['seconds']:.2f}", f"{job['peak_bytes'] / 1e9:.2f}"),
    ]


def _cells(run: dict[str, Any]) -> list[str]:
    def number(key: str, form: str) -> str:
        return "-" if run[key] is None else format(run[key], form)

    return [
        *(run["grid"], f"{run['backend']} ({run['solver']})", run["method"]),
        *(number(key, ",") for key in ("dimension", "ports", "order")),
        *(number("error", ".2e"), number("error_reduction", ".0%"), f"{1e3 * run['seconds_per_port']:.2f}"),
        *(f"{run['times'][phase]:.2f}" for phase in ("factor", "expand", "check")),
        f"{run['peak_bytes'] / 1e9:.2f}",
    ]
