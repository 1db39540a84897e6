"""The .cu sources: NVRTC compiles them for real GPUs, and the shim runs them under the address sanitizer."""

import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support.command import ENVIRONMENT, ROOT, in_subprocess
from support.needs import need
from support.standin.shim import kernel_names

from ekmor_gpu._backends.cuda.sources import cuda_source

FILES = sorted(path.name for path in (ROOT / "kernels/cuda").glob("*.cu"))
SOURCE = (ROOT / "kernels/cuda/ports.cu").read_text()


@pytest.mark.parametrize(
    "architecture", [70, *(pytest.param(each, marks=pytest.mark.slow) for each in (75, 80, 86, 89, 90, 100)), 120]
)
@pytest.mark.parametrize("name", FILES)
def test_nvrtc_compiles_every_kernel_without_spills(architecture, name):
    need(find_spec("cupy"), "CuPy is not installed")
    from cupy_backends.cuda.libs import nvrtc

    source = cuda_source(name)
    program = nvrtc.createProgram(source, name, [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch=sm_{architecture}", "--std=c++17", "--ptxas-options=-v"])
        log, binary = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)
    assert binary.startswith(b"\x7fELF")
    assert sorted(re.findall(r"entry function '(\w+)'", log)) == sorted(kernel_names(source)) != []
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", log)) == {"0"}


@pytest.mark.parametrize("name", FILES)
def test_nvcc_compiles_every_kernel(name, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("there is no nvcc")
    run = in_subprocess("nvcc", "--std=c++17", "--cubin", ROOT / "kernels/cuda" / name, "-o", tmp_path / "kernels")
    assert run.status == 0, run.err
    assert all(kernel.encode() in (tmp_path / "kernels").read_bytes() for kernel in kernel_names(cuda_source(name)))


def run_sanitized(*arguments, script="ragged_kernels.py"):
    need(shutil.which("g++"), "the shim needs g++")
    preload = " ".join(
        in_subprocess("g++", f"-print-file-name={name}").out.strip() for name in ("libasan.so", "libstdc++.so")
    )
    sanitized = {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0", "SHIM_SANITIZE": "1"}
    return in_subprocess(sys.executable, Path(__file__).with_name(script), *arguments, env=ENVIRONMENT | sanitized)


def test_the_kernels_match_numpy_on_ragged_sizes():
    run = run_sanitized()
    assert run.out == "all agree\n", run.err


@pytest.mark.parametrize(
    ("right", "wrong", "symptom"),
    [("__syncthreads();", "", "AssertionError"), ("row < rows", "row <= rows", "heap-buffer-overflow")],
)
def test_the_shim_notices_a_broken_kernel(write, right, wrong, symptom):
    assert symptom in run_sanitized(write(SOURCE.replace(right, wrong, 1), "broken.cu")).err


def test_the_kernels_for_nets_give_the_cpus_models_and_stay_in_their_arrays(kernels):
    run = run_sanitized(script="ragged_nets.py")
    assert run.out == "all agree\n", run.err
