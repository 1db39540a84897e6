"""Options that several subcommands share."""

import os
import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from ekmor_gpu._choices import BACKENDS, DIALECTS, FORMATS, PARAMETERS, SOLVERS
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import check_writable, note_as_read

_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "K": 3, "M": 6, "meg": 6, "g": 9, "G": 9, "T": 12}


class _Quantity(click.ParamType):
    """A number, plain or with an SI prefix: 1e9, 1G, 1GHz, 10ps. Unlike in a netlist, M is mega."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        scaled = re.fullmatch(r"([\d.]+)((?i:meg)|[fpnumkKMgGT])?(?:[Hh]z|s|F)?", str(value))
        try:
            if scaled and scaled[2]:
                return float(f"{scaled[1]}e{_EXPONENTS.get(scaled[2], 6)}")
            return float(scaled[1] if scaled else value)
        except ValueError:
            self.fail(f"{value!r} is not a number such as 1e9 or 1G.", param, ctx)


QUANTITY = _Quantity()


def split_names(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> list[str] | None:
    """Commas separate names, except within brackets."""
    names = [name.strip() for text in given for name in re.split(r",(?![^(\[]*[)\]])", text)]
    return [name for name in names if name] if given else None


def _assignments(form: str, convert: Callable[[str], Any]) -> Callable[..., dict[str, Any] | None]:
    """A callback that makes a dict of an option that is given as NAME=TEXT, any number of times."""

    def callback(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> dict[str, Any] | None:
        found = dict[str, Any]()
        for each in given:
            name, _, text = each.partition("=")
            if not name.strip() or not text.strip():
                raise click.BadParameter(f"{each!r} is not of the form {form}.")
            if name.strip().lower() in map(str.lower, found):
                raise click.BadParameter(f"{name} is given twice.")
            found[name.strip()] = convert(text.strip())
        return found or None

    return callback


def _factor(text: str) -> float:
    return QUANTITY.convert(text, None, None)


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that were given."""
    return {name: options[name] for name in names if options.get(name) is not None}


def refuse_overwriting(inputs: Iterable[str | None], *outputs: str | os.PathLike[str] | None) -> None:
    """Before the work begins. Files that the inputs include are refused as they are read."""
    for path in filter(None, inputs):
        note_as_read(path)
    written = [os.path.realpath(path) for path in outputs if path]
    for own, real in zip(filter(None, outputs), written, strict=True):
        if written.count(real) > 1:
            raise EkmorError(f"{own} is also another output. Give another name.")
        if os.path.isfile(own):
            check_writable(own)


json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")
band_option = click.option("--band", nargs=2, type=QUANTITY, metavar="F0 F1", help="The band in Hz.")
plot_option = click.option("--plot", metavar="FILE", help="Draw the result: .png, .svg or .pdf.")

dialect_option = click.option(
    "--dialect", type=click.Choice(DIALECTS, case_sensitive=False), help="Whose reading counts where simulators differ."
)
scale_option = click.option(
    "--scale",
    multiple=True,
    callback=_assignments("'C*=1.2'", _factor),
    metavar="NAME=X",
    help="Multiply the values of the elements with this name or pattern.",
)
param_option = click.option(
    "--param",
    "params",
    multiple=True,
    callback=_assignments("cd=2n", str),
    metavar="NAME=VALUE",
    help="In place of a .param, written as in the netlist.",
)
vary_option = click.option(
    "--vary",
    multiple=True,
    callback=_assignments("'C*=0.7:1.3'", lambda text: tuple(map(_factor, text.split(":")))),
    metavar="NAME=LOW:HIGH",
    help="One model for all factors in this range, on the elements with this name or pattern.",
)

LOAD = (
    "ports",
    "ports_file",
    "port_count",
    "drive",
    "subckt",
    "nets",
    "corner",
    "node_capacitance",
    "seed",
    "dialect",
    "keep_sources",
    "params",
    "scale",
)
load_options = together(
    click.option(
        "--ports", multiple=True, callback=split_names, metavar="A,B", help="Nodes, pairs as a:b, or V sources."
    ),
    click.option("--ports-file", metavar="FILE", help="A file that lists the ports."),
    click.option("--port-count", type=int, metavar="N", help="Take N evenly spaced ports."),
    click.option("--drive", type=click.Choice(["current", "voltage"]), help="Impedance or admittance."),
    click.option("--subckt", metavar="NAME", help="The subcircuit of a SPICE library."),
    click.option("--nets", multiple=True, callback=split_names, metavar="A,B", help="The nets of DSPF or SPEF."),
    click.option("--corner", type=click.Choice(["min", "typ", "max"]), help="Of a SPEF file.  [default: typ]"),
    click.option(
        "--node-capacitance", nargs=2, type=QUANTITY, metavar="LOW HIGH", help="Add random farads to each node."
    ),
    click.option("--seed", type=int, help="For --node-capacitance.  [default: 0]"),
    dialect_option,
    click.option("--keep-sources", is_flag=True, default=None, help="The model keeps the circuit's own waveforms."),
    param_option,
    scale_option,
)
backend_options = together(
    click.option("--backend", type=click.Choice(BACKENDS), default="auto", show_default=True),
    click.option("--solver", type=click.Choice(SOLVERS), default="auto", show_default=True),
)
EXPORT = ("format", "keep_dc", "force", "reference_pin", "parameter", "z0")
export_options = together(
    click.option("--format", type=click.Choice(FORMATS), help="Default: by the output's suffix."),
    click.option("--keep-dc", is_flag=True, help="A subcircuit keeps the DC voltages of the original's sources."),
    click.option("--reference-pin", is_flag=True, help="A subcircuit gets a last pin in place of node 0."),
    click.option("--force", is_flag=True, help="Write a subcircuit of an unstable model too."),
    click.option(
        "--parameter", type=click.Choice(PARAMETERS, case_sensitive=False), help="Of Touchstone.  [default: s]"
    ),
    click.option("--z0", type=QUANTITY, help="Reference of S parameters, in ohms.  [default: 50]"),
)
