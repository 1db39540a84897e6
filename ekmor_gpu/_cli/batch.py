"""`ekmor reduce` into a folder: one model for each input, or for each net of a SPEF file."""

import os
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import click

from ekmor_gpu._batch.jobs import COLUMNS, Settings, check_settings, plan
from ekmor_gpu._batch.pool import run_jobs
from ekmor_gpu._cli.output import show, table, yes_no
from ekmor_gpu._errors import EkmorError, counted, printable
from ekmor_gpu._files import make_folder, write_csv
from ekmor_gpu._progress import progress_bar

_TABLE_ROWS = 40
SUMMARY = "summary.csv"


def reduce_all(inputs: Sequence[str], output: str, settings: Settings, as_json: bool) -> int:
    start = perf_counter()
    if Path(output).suffix.lower() in (".npz", ".sp", ".mat") and not (os.path.isdir(output) or output.endswith("/")):
        raise EkmorError(
            f"several inputs need a folder, but {output} names a file. Choose the kind of file with --format."
        )
    check_settings(settings)
    jobs = plan(inputs, Path(output), settings)
    if all(job.failure for job in jobs):
        raise EkmorError(" ".join(job.failure for job in jobs[:3]))
    folder, rows = make_folder(output), dict[int, dict[str, Any]]()
    with progress_bar("reduce", len(jobs), "model", settings.reducing["progress"]) as advance:
        for index, row in run_jobs(jobs, settings):
            rows[index] = row
            advance(1)
    results = [rows[index] for index in range(len(jobs))]
    write_csv(folder / SUMMARY, [COLUMNS, *([row.get(column) for column in COLUMNS] for row in results)])
    failed, unconverged = (
        [row for row in results if row["status"] == status] for status in ("failed", "not converged")
    )
    for row in failed[:_TABLE_ROWS]:
        click.echo(f"ekmor: error: {printable(row['message'])}", err=True)
    seconds = perf_counter() - start
    totals = {"reduced": len(results) - len(failed), "failed": len(failed), "not_converged": len(unconverged)}
    listed = results if len(results) <= _TABLE_ROWS else (failed + unconverged)[:_TABLE_ROWS]
    if listed and not as_json:
        heads = ["input", "status", "ports", "unknowns", "states", "error", "passive"]
        click.echo(table([heads, *map(_cells, listed)], 2) + "\n")
    done = f"{counted(totals['reduced'], 'model')} in {seconds:.1f} s"
    done += f"; {len(failed)} failed, {len(unconverged)} not converged"
    lines = [("reduced", done), ("summary", str(folder / SUMMARY))]
    show({"output": output, "seconds": seconds, **totals, "results": results}, lines, as_json)
    return 2 if failed else int(bool(unconverged))


def _cells(row: dict[str, Any]) -> list[str]:
    sizes = [f"{row[key]:,}" if key in row else "-" for key in ("ports", "full_order", "order")]
    error = "-" if row.get("error") is None else f"{row['error']:.1e}"
    return [row["net"] or row["input"], row["status"], *sizes, error, yes_no(row.get("passive"))]
