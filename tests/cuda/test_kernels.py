"""The .cu sources: NVRTC compiles them for real GPUs, and the shim runs them under the address sanitizer."""

import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support.command import ENVIRONMENT, ROOT, in_process
from support.needs import need
from support.standin.shim import kernel_names

SOURCE = (ROOT / "kernels/cuda/ports.cu").read_text()


@pytest.mark.parametrize("architecture", [70, 75, 80, 86, 89, 90, 100, 120])
def test_nvrtc_compiles_every_kernel_without_spills(architecture):
    need(find_spec("cupy"), "CuPy is not installed")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(SOURCE, "ports.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch=sm_{architecture}", "--std=c++17", "--ptxas-options=-v"])
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert binary.startswith(b"\x7fELF")
    assert sorted(re.findall(r"entry function '(\w+)'", log)) == sorted(kernel_names(SOURCE)) != []
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}


def run_sanitized(*arguments):
    need(shutil.which("g++"), "the shim needs g++")
    preload = " ".join(
        in_process("g++", f"-print-file-name={name}").out.strip() for name in ("libasan.so", "libstdc++.so")
    )
    sanitized = {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0", "SHIM_SANITIZE": "1"}
    return in_process(
        sys.executable, Path(__file__).with_name("ragged_kernels.py"), *arguments, env=ENVIRONMENT | sanitized
    )


def test_the_kernels_match_numpy_on_ragged_sizes():
    run = run_sanitized()
    assert run.out == "all agree\n", run.err


@pytest.mark.parametrize(
    ("right", "wrong", "symptom"),
    [("__syncthreads();", "", "AssertionError"), ("row < rows", "row <= rows", "heap-buffer-overflow")],
)
def test_the_shim_notices_a_broken_kernel(write, right, wrong, symptom):
    assert symptom in run_sanitized(write(SOURCE.replace(right, wrong, 1), "broken.cu")).err
