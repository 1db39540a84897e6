"""What the subcommands print."""

import json
import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from ekmor_gpu._errors import printable
from ekmor_gpu._notes import RoutineNote

if TYPE_CHECKING:
    from ekmor_gpu._model.model import ReducedModel

Line = tuple[str, str]

_SHOWN_FAILURES = 40


def show_failures(messages: Iterable[str]) -> None:
    """The first few of the nets that failed. The summary counts them all."""
    for message in islice(messages, _SHOWN_FAILURES):
        click.echo(f"ekmor: error: {printable(message)}", err=True)


def warn(message: str) -> None:
    click.echo(f"ekmor: warning: {printable(message)}", err=True)


def show(facts: Any, lines: Iterable[Line], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(_finite(facts), indent=2))
    else:
        click.echo("\n".join(f"{label:<10} {printable(text)}" for label, text in lines))


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _finite(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """The first columns hold text, and the others numbers."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligned = (
        [f"{cell:{'<' if at < text_columns else '>'}{widths[at]}}" for at, cell in enumerate(row)] for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def yes_no(flag: bool | None) -> str:
    return "-" if flag is None else "yes" if flag else "NO"


def note_lines(notes: Iterable[str]) -> list[Line]:
    return [("note", note) for note in notes if not isinstance(note, RoutineNote)]


def model_facts(model: "ReducedModel") -> dict[str, Any]:
    return {"inputs": len(model.input_names), "outputs": len(model.output_names), **model.report.to_dict()}


def model_lines(model: "ReducedModel") -> list[Line]:
    report, (outputs, inputs) = model.report, model._shape
    ports = f"{inputs:,} port{'s' * (inputs > 1)}" if inputs == outputs else f"{inputs:,} inputs, {outputs:,} outputs"
    if sources := len(model._origin.kept_sources):
        pins = inputs - sources + bool(model._origin.reference)
        ports = f"{pins:,} pin{'s' * (pins > 1)} and {sources:,} source{'s' * (sources > 1)} of its own"
    accuracy = "not measured: run `ekmor compare`, or ask for --tol"
    if report.error is not None:
        verdict = "converged" if report.converged else "NOT CONVERGED"
        accuracy = f"{report.error:.2g} for a tolerance of {report.tol:g}, {verdict} ({report.error_method})"
    phases = ", ".join(f"{phase} {seconds:.2f}" for phase, seconds in report.times.items() if phase != "total")
    return [
        ("model", f"{report.full_order:,} unknowns -> {model.order:,} states, {ports}"),
        ("method", f"{report.method}, {report.mode} mode, on {report.backend} ({report.solver})"),
        ("band", "{:g} to {:g} Hz".format(*report.band)),
        ("error", accuracy),
        *([("promise", report.promise)] if report.promise else []),
        *([("simulator", _gain_in_words(report.simulator_gain))] if report.simulator_gain else []),
        ("stable", f"{yes_no(report.stable)} ({report.stability_method})"),
        ("passive", f"{yes_no(report.passive)} ({report.passivity_method})"),
        ("time", f"{report.times['total']:.2f} s ({phases})"),
        *note_lines(report.notes),
    ]


def _gain_in_words(gain: float) -> str:
    return f"about {float(f'{gain:.1g}'):,.15g} times as fast as the circuit, by a rough estimate"
