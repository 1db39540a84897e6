"""All nets of a SPEF file in one command, and the time that the README's example takes to start."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.common import EKMOR, data_folder, judge, run, show_machine


def main() -> None:
    show_machine()
    with tempfile.TemporaryDirectory() as folder:
        design = data_folder() / "spef/tau15_wb_dma.spef.xz"
        seconds, text = run(*EKMOR, "reduce", design, "-o", Path(folder, "nets"), "--json")
        nets = json.loads(text)["reduced"]
        judge(f"nets a second ({nets:,} in {seconds:.1f} s)", nets / seconds, at_least=200)
        imports = run(sys.executable, "-c", "import numpy, scipy.sparse.linalg", repeats=5)[0]
        example = Path(__file__).parents[1] / "examples/grid.sp"
        seconds = run(*EKMOR, "reduce", example, "-o", Path(folder, "rom.npz"), "--tol", 1e-3, repeats=5)[0]
        judge("seconds for the README's example", seconds, at_most=round(2 * imports + 1, 2))


if __name__ == "__main__":
    main()
