"""Running `ekmor` as a user does."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from ekmor_gpu._cli.main import main

ROOT = Path(__file__).parents[2]
FAULTS = ROOT / "tests/readers/faults"
COMMAND = [sys.executable, "-m", "ekmor_gpu"]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))}


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        return json.loads(self.out)


def ekmor(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(list(map(str, arguments)))
        except SystemExit as exit:
            return Outcome(exit.code, out.getvalue(), err.getvalue())


def in_subprocess(*arguments, **options):
    options = {"env": ENVIRONMENT, "capture_output": True, "text": True, "timeout": 300} | options
    run = subprocess.run(list(map(str, arguments)), **options)
    return Outcome(run.returncode, run.stdout, run.stderr)
