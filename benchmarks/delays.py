"""The timing of a chip's nets: large clock nets, a real design, and crosstalk on copies of a real block.

`--against FOLDER` also times tau15_wb_dma, and `--each-net`, with the install of another version in that folder.
"""

import argparse
import json
import lzma
import re
import sys
import tempfile
from pathlib import Path

from benchmarks.common import EKMOR, data_folder, judge, run, show_machine, with_install

CLOCKS = Path(__file__).parents[1] / "tests/nets/faults"
MEASURED = """
import sys, time, timeit, ekmor_gpu as ek
from ekmor_gpu._bench.machine import peak_bytes
reduce_nets, start = ek.reduce_nets, time.perf_counter()
print([{}, time.perf_counter() - start, peak_bytes() / 1e9])
"""
TIMING = "min(timeit.repeat(lambda nets=reduce_nets(sys.argv[1]): nets.timing(200, 2e-11, 1e-15), number=1, repeat=9))"


def measured(expression: str, path: Path, install: str | None = None) -> list[float]:
    """Its value, the seconds, and the GB."""
    return json.loads(run(sys.executable, "-c", MEASURED.format(expression), path, **with_install(install))[1])


def write_copies(path: Path, copies: int) -> int:
    """Of caravan, each with names of its own. Gives the count of the nets."""
    text = lzma.decompress((data_folder() / "timing/caravan.spef.xz").read_bytes()).decode()
    head, _, rest = text.partition("*NAME_MAP")
    names, body = re.findall(r"(?m)^\*(\d+) (\S+)$", rest[: rest.index("*PORTS")]), rest[rest.index("*D_NET") :]
    ports = set(re.findall(r"\*P (\S+)", body))
    template = re.sub(
        r"\S+", lambda word: f"c@{word[0]}" if word[0] in ports else re.sub(r"^\*(?=\d)", "*@", word[0]), body
    )
    with path.open("w") as file:
        file.write(f"{head}*NAME_MAP\n")
        for copy in range(1000, 1000 + copies):
            file.writelines(f"*{copy}{index} c{copy}{name}\n" for index, name in names)
        file.writelines(template.replace("@", str(copy)) for copy in range(1000, 1000 + copies))
    return copies * body.count("*D_NET")


def clock_nets() -> None:
    for nodes, limit in ((5000, 3), (20000, 15)):
        _, seconds, gigabytes = measured(
            "reduce_nets(sys.argv[1]).timing(100, 1e-12).delays.size", CLOCKS / f"clock_{nodes}.spef.xz"
        )
        judge(f"clock_{nodes}, read and timed in {gigabytes:.2f} GB: seconds", seconds, at_most=limit)


def crosstalk(path: Path) -> None:
    nets = write_copies(path, 413)
    _, seconds, gigabytes = measured(
        "len(ek.delays(sys.argv[1], driver_ohms=2e3, input_slew=1e-10, crosstalk=True))", path
    )
    judge(f"{nets:,} nets with crosstalk in {seconds:.0f} s: nets a second", nets / seconds, at_least=5000)
    judge("  GB", gigabytes, at_most=4)


def against(other: str, path: Path) -> None:
    ours, theirs = (measured(TIMING, data_folder() / "spef/tau15_wb_dma.spef.xz", each)[0] for each in (None, other))
    judge(f"timing tau15_wb_dma: the other's {theirs:.3f} s over our {ours:.3f} s", theirs / ours, at_least=5)
    write_copies(path, 60)
    command = *EKMOR, "reduce", path, "--each-net", "-o", path.with_suffix(".npz")
    seconds = [run(*command, **with_install(each))[0] for each in (None, other) * 4]
    judge("--each-net: our time over the other's", min(seconds[::2]) / min(seconds[1::2]), at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against")
    install = parser.parse_args().against
    show_machine()
    clock_nets()
    with tempfile.TemporaryDirectory() as folder:
        if install:
            against(install, Path(folder, "chip.spef"))
        crosstalk(Path(folder, "chip.spef"))
