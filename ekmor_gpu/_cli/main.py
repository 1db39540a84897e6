"""The `ekmor` command. Nothing here loads NumPy or SciPy before a subcommand runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from ekmor_gpu import __version__
from ekmor_gpu._cli.ac import ac
from ekmor_gpu._cli.bench import bench
from ekmor_gpu._cli.compare import compare
from ekmor_gpu._cli.decap import decap
from ekmor_gpu._cli.delays import delays
from ekmor_gpu._cli.doctor import doctor
from ekmor_gpu._cli.export import export
from ekmor_gpu._cli.generate import generate
from ekmor_gpu._cli.info import info
from ekmor_gpu._cli.output import warn
from ekmor_gpu._cli.reduce import reduce
from ekmor_gpu._cli.shrink import shrink
from ekmor_gpu._cli.tran import tran
from ekmor_gpu._errors import EkmorError, EkmorWarning, printable
from ekmor_gpu._files import discard_unfinished, keeping_inputs


@click.group(
    commands=[info, ac, reduce, shrink, compare, export, tran, decap, delays, generate, bench, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="ekmor")
def cli() -> None:
    """Reduce large RLC circuits to small models with the same port behaviour.

    Exit status: 0 done, 1 the accuracy was not reached, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), keeping_inputs():
        warnings.simplefilter("always", EkmorWarning)
        warnings.showwarning = _show_warning
        sys.exit(_run(arguments))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    warn(str(message))


def _run(arguments: Sequence[str] | None) -> int:
    try:
        return cli.main(arguments, "ekmor", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        return _refuse(f"{error.format_message()} See `{error.ctx.command_path if error.ctx else 'ekmor'} --help`.")
    except EkmorError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("memory ran out. Choose fewer ports or a lower order, or use a machine with more memory.")
    except (click.Abort, KeyboardInterrupt):
        click.echo("ekmor: interrupted", err=True)
        discard_unfinished()
        # Threads may be in the middle of a long factorization.
        os._exit(130)


def _refuse(message: str) -> int:
    click.echo(f"ekmor: error: {printable(message)}", err=True)
    return 2
