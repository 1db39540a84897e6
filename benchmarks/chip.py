"""A chip's nets at once: a million nets into one file, and a real design into a folder and as one system."""

import json
import lzma
import re
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.common import EKMOR, data_folder, judge, run, show_machine

# So many copies have values of their own, and the later ones repeat those under other names.
VARIED_COPIES = 8
# The command, and then its own peak memory.
MEASURED = """
import atexit, sys
from ekmor_gpu._bench.machine import peak_bytes
from ekmor_gpu._cli.main import main
atexit.register(lambda: open(sys.argv[-1] + ".peak", "w").write(str(peak_bytes())))
main()
"""


def write_chip(path: Path, design: Path, nets: int) -> None:
    """Copies of a design's nets, each value within 30% of its own, until there are at least so many."""
    text, random = lzma.decompress(design.read_bytes()).decode(), np.random.default_rng(0)
    header, body = text[: text.index("*D_NET")], text[text.index("*D_NET") :]

    def varied(match: re.Match[str]) -> str:
        return f"{match[1]}{float(match[2]) * random.uniform(0.7, 1.3):.4f}"

    body = re.sub(r"(?m)^(\*D_NET \S+) \S+", r"\1 0", body)
    body = re.sub(r"(?m)((?:^\*D_NET|^\*[IP]|^\d+) )(\S+)(?: ([a-zA-Z]\S+)(?= \d))?", _marked, body)
    copies = [re.sub(r"(?m)^(\d.* )([\d.]+)$", varied, body) for _ in range(VARIED_COPIES)]
    with open(path, "w") as file:
        file.write(header)
        for copy in range(-(-nets // body.count("*D_NET"))):
            file.write(copies[copy % VARIED_COPIES].replace("@", f"c{copy}/"))


def _marked(match: re.Match[str]) -> str:
    return f"{match[1]}@{match[2]}" + (f" @{match[3]}" if match[3] else "")


def into_one_file(folder: Path, design: Path, nets: int) -> tuple[float, float]:
    """Nets a second, and the peak in GB."""
    write_chip(chip := folder / "chip.spef", design, nets)
    seconds, text = run(
        sys.executable, "-c", MEASURED, "reduce", chip, "--each-net", "--json", "-o", folder / "chip.npz"
    )
    count, size = json.loads(text)["reduced"], (folder / "chip.npz").stat().st_size
    print(f"{count:,} nets in {seconds:.1f} s, from {chip.stat().st_size / 1e6:.0f} MB to {size / 1e6:.0f} MB")
    return count / seconds, float((folder / "chip.npz.peak").read_text()) / 1e9


def main() -> None:
    show_machine()
    design = data_folder() / "spef/tau15_wb_dma.spef.xz"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small_rate = into_one_file(folder, design, 100_000)[0]
        rate, peak = into_one_file(folder, design, 1_000_000)
        judge("nets a second, into one file", rate, at_least=20_000)
        judge("peak GB", peak, at_most=2)
        judge("that rate over the rate at 100,000 nets", rate / small_rate, at_least=0.9)
        seconds = run(sys.executable, "-c", MEASURED, "shrink", folder / "chip.spef", "-o", folder / "small.spef")[0]
        print(f"`shrink` on the million nets takes {float((folder / 'small.spef.peak').read_text()) / 1e9:.2f} GB")
        judge("nets a second of `shrink`", 1_000_000 / seconds, at_least=15_000)
        seconds = median(run(*EKMOR, "reduce", design, "-o", folder / f"nets{at}")[0] for at in range(5))
        judge("nets a second, into a folder", len(list(folder.glob("nets0/*.npz"))) / seconds, at_least=2000)
        print(f"As one system: {run(*EKMOR, 'reduce', design, '-o', folder / 'whole.npz')[0]:.1f} s")


if __name__ == "__main__":
    main()
