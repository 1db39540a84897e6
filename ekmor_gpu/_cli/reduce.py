"""`ekmor reduce`."""

import os
from pathlib import Path
from shlex import quote
from typing import Any

import click

from ekmor_gpu._choices import MEASURES, METHODS, MODES
from ekmor_gpu._cli import options as shared
from ekmor_gpu._cli.importing import without_collection
from ekmor_gpu._cli.output import model_facts, model_lines, show, warn
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import check_writable
from ekmor_gpu._interrupts import interruptible
from ekmor_gpu._notes import shortfalls
from ekmor_gpu._progress import progress_bar

_REDUCE = (
    *("method", "order_per_port", "tol", "band", "mode", "max_order_per_port", "aeks_m", "compress"),
    *("backend", "solver", "scheduler", "checkpoint", "measure", "couplings_db", "sparse", "vary"),
)


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="OUT", help="A file (.npz, .sp, .sNp, .mat, .mtx) or a folder.")
@click.option("--crosstalk", is_flag=True, help="With --each-net, keep the couplings for `ekmor delays`.")
@click.option("--each-net", is_flag=True, help="Write a model of each net of a SPEF or DSPF file into one file.")
@click.option("--tol", type=float, help="The relative error to reach over the band.  [default: 1e-2]")
@click.option(
    "--measure",
    type=click.Choice(MEASURES),
    default="auto",
    help="What --tol bounds: the error under any load, or with ideal sources. Default: loaded, where it applies.",
)
@click.option("--couplings", "couplings_db", type=float, metavar="DB", help="Hold couplings down to this, such as -60.")
@click.option("--sparse", is_flag=True, default=None, help="A grid's model as a sparse network of R, L and C.")
@click.option("--order-per-port", type=int, metavar="N", help="States a port, in place of a tolerance.")
@shared.vary_option
@shared.band_option
@click.option(
    "--method",
    type=click.Choice(METHODS, case_sensitive=False),
    default="auto",
    help="Default: auto, or eks with an order.",
)
@click.option("--mode", type=click.Choice(MODES), default="auto", help="Default: block, if that fits in memory.")
@click.option("--max-order-per-port", type=int, metavar="N", help="Where a tolerance gives up.")
@click.option("--aeks-m", type=int, metavar="M", help="AEKS's cheap steps for each dear one.  [default: 3]")
@click.option("--compress/--no-compress", default=True, help="Keep only the states that the tolerance needs.")
@shared.load_options
@shared.backend_options
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler, or `local` or `local:N` to start one.")
@click.option("--checkpoint", metavar="FOLDER", help="Keep finished work here, and resume from it.")
@shared.export_options
@shared.quiet_option
@shared.json_option
def reduce(
    inputs: tuple[str, ...], output: str, each_net: bool, crosstalk: bool, quiet: bool, as_json: bool, **options: Any
) -> int:
    """Reduce SPICE netlists, DSPF and SPEF files, or matrices.

    With a folder as OUT, each input and each net of a DSPF or SPEF file gets a model of its own.
    """
    loading, reducing, writing = (shared.take(options, names) for names in (shared.LOAD, _REDUCE, shared.EXPORT))
    reducing["progress"] = not quiet
    is_folder = os.path.isdir(output) or output.endswith(("/", os.sep)) or not Path(output).suffix
    if "vary" in reducing and writing.get("format", "npz" if is_folder else Path(output).suffix[1:].lower()) != "npz":
        raise EkmorError("only an .npz file holds a box of values. Write one, and then use `ekmor export --scale`.")
    if crosstalk and (is_folder or not each_net):
        raise EkmorError("--crosstalk keeps couplings in a file of nets. Give it with --each-net and one output file.")
    if each_net and not is_folder:
        from ekmor_gpu._cli.each_net import reduce_each_net

        if len(inputs) > 1:
            raise EkmorError("--each-net takes one input. For several, give a folder as the output.")
        return reduce_each_net(inputs[0], output, loading | reducing | {"crosstalk": crosstalk}, writing, as_json)
    if len(inputs) > 1 or is_folder:
        with without_collection():
            from ekmor_gpu._batch.jobs import Settings
            from ekmor_gpu._cli.batch import reduce_all

        return reduce_all(inputs, output, Settings(loading, reducing, writing), as_json)
    return _reduce_one(inputs[0], output, loading, reducing, writing, as_json)


def _better_commands(input: str, output: str) -> str:
    """A dense model of every load is slower in a simulator than the grid itself."""
    grid, model = quote(input), quote(output)
    return (
        " A simulator will be slower on such a model than on the circuit. For a power grid, these fit better:"
        f" `ekmor tran {grid} --all-nodes` for the worst droop;"
        f" `ekmor reduce {grid} --ports 'vdd=PATTERN' --keep-sources -o {model}` for the die as its package sees it;"
        f" `ekmor reduce {grid} --sparse --port-count 200 -o {model}` for a small grid with loads of your own."
    )


def _reduce_one(
    input: str, output: str, loading: dict[str, Any], reducing: dict[str, Any], writing: dict[str, Any], as_json: bool
) -> int:
    import ekmor_gpu as ek
    from ekmor_gpu._export.formats import format_of
    from ekmor_gpu._reduction.running.budget import size_notice

    format_of(output, writing.get("format"))
    check_writable(output)
    shared.refuse_overwriting([input, loading.get("ports_file")], output)
    with interruptible():
        with progress_bar("read", 1, "file", reducing["progress"]):
            system = ek.load(input, **loading)
        check_writable(output)
        format_of(output, writing.get("format"), (len(system.output_names), len(system.input_names)))
        if not loading.keys() & {"ports", "ports_file", "port_count"} and (notice := size_notice(system)):
            warn(notice + _better_commands(input, output) * (system._matrices.entries[0] > 0))
        model = ek.reduce(system, **reducing)
    with progress_bar("write", 1, "file", reducing["progress"]):
        written = [str(path) for path in ek.export(model, output, **writing)]
    facts = {"input": input, "output": output, "files": written, **model_facts(model)}
    show(facts, [*model_lines(model), ("wrote", ", ".join(written))], as_json)
    if model.report.converged is False:
        warn(shortfalls(model.report.notes)[0])
    return int(model.report.converged is False)
