"""`ekmor generate`."""

from typing import Any

import click

from ekmor_gpu._cli.options import json_option
from ekmor_gpu._cli.output import show


@click.command()
@click.option("-o", "--output", required=True, metavar="OUT", help="The SPICE netlist to write.")
@click.option("--nodes", type=int, default=10_000, show_default=True, help="About this many.")
@click.option("--layers", type=int, default=3, show_default=True)
@click.option("--loads", type=int, help="Pulsed current sources.  [default: one node in 50]")
@click.option("--inductive", is_flag=True, help="Feed the pads through package inductors.")
@click.option("--rail-to-rail", is_flag=True, help="Add a ground mesh, and put loads and capacitors between the two.")
@click.option("--seed", type=int, default=0, show_default=True)
@json_option
def generate(output: str, as_json: bool, **options: Any) -> None:
    """Write a multi-layer power grid of any size, RC or RLC."""
    from ekmor_gpu._circuit.grid import generate_grid

    generate_grid(output, **options)
    show({"output": output}, [("wrote", output)], as_json)
