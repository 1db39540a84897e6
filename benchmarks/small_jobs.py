"""The time that the README's example takes to start."""

import sys
import tempfile
from pathlib import Path

from benchmarks.common import EKMOR, judge, run, show_machine


def main() -> None:
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        imports = run(sys.executable, "-c", "import numpy, scipy.sparse.linalg", repeats=5)[0]
        example = Path(__file__).parents[1] / "examples/grid.sp"
        seconds = run(*EKMOR, "reduce", example, "-o", Path(folder, "rom.npz"), "--tol", 1e-3, repeats=5)[0]
        judge("seconds for the README's example", seconds, at_most=round(2 * imports + 1, 2))


if __name__ == "__main__":
    main()
