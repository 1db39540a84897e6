"""The back end can use only what the stand-in has. These tests hold that against the real packages."""

import ctypes
import importlib
import inspect
import re
import sys
from enum import Enum
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support import standin
from support.command import ROOT, in_subprocess
from support.needs import need


@pytest.fixture(autouse=True)
def packages():
    need(find_spec("cupy") and find_spec("nvmath"), "the extra [cuda] is not installed")


def parameters(function):
    """Compiled functions give their signature in the first line of their documentation."""
    try:
        found = list(inspect.signature(function).parameters)
        # A constructor may hand its arguments on to a base class.
        bases = function.__mro__[1:-1] if "kwargs" in found and inspect.isclass(function) else ()
        return found + [name for base in bases for name in inspect.signature(base.__init__).parameters]
    except ValueError:
        return re.findall(r"(\w+)(?:=[^,]*)?[,)]", function.__doc__.strip().splitlines()[0])


def assert_exists_alike(ours, real, name):
    if inspect.isfunction(ours) and ours.__name__ not in ("on_arrays", "<lambda>"):
        mine, theirs = ([p for p in parameters(f) if p != "self"] for f in (ours, real))
        assert [p for p in dict.fromkeys(theirs) if p in mine] == mine, f"{name} takes {theirs}"
    elif inspect.isclass(ours) and ours.__module__ != "contextlib":
        if issubclass(ours, Enum):
            assert all(real[member.name] == member for member in ours), name
            return
        if ours.__name__ != "ndarray" and "__init__" in vars(ours):
            assert_exists_alike(ours.__init__, real, name)
        for member, value in vars(ours).items():
            if not re.match(
                r"_[a-z]|__(module|doc|dict|weakref|init|annot|dataclass|match|static|first|iter|slot)", member
            ):
                assert_exists_alike(value if member[0] != "_" else None, getattr(real, member), f"{name}.{member}")


@pytest.mark.parametrize("module", standin.API)
def test_every_name_and_signature_exists(module):
    real = importlib.import_module(module)
    for name, ours in standin.API[module].items():
        assert_exists_alike(ours, getattr(real, name), f"{module}.{name}")


def test_the_attributes_of_returned_objects_exist():
    import cupy
    from cupyx import cusparse
    from cupyx.scipy.sparse import csr_matrix
    from nvmath.bindings import cudss
    from nvmath.internal.typemaps import NAME_TO_DATA_TYPE

    from ekmor_gpu._backends.cuda.cudss import DATA_TYPES

    assert cusparse.MatDescriptor(0).descriptor == 0 and cudss.cuDSSError(2).status == cudss.Status.ALLOC_FAILED
    assert csr_matrix.has_canonical_format.fset and issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert cupy.cuda.MemoryPool.free_bytes and cupy.cuda.MemoryPool.free_all_blocks and cupy.cuda.MemoryPointer.ptr
    assert cupy.cuda.Stream.null.ptr == 0 and cupy.cuda.Device.__enter__ and cupy.cuda.Stream.synchronize
    assert not hasattr(csr_matrix, "data") and not hasattr(csr_matrix, "__copy__"), "a copy must take other values"
    assert cudss.get_data_param_dtype(cudss.DataParam.FLOPS) == standin.cudss.get_data_param_dtype(
        cudss.DataParam.FLOPS
    )
    assert [DATA_TYPES[kind] for kind in "fci"] == [NAME_TO_DATA_TYPE[n] for n in ("float64", "complex128", "int32")]


def test_the_real_cudss_takes_our_settings():
    """Its configuration needs no device."""
    from nvmath.bindings import cudss

    config, value, written = cudss.config_create(), np.array([1], np.int32), np.zeros(1, np.uint64)
    settings = {"IR_N_STEPS": 2, "MATCHING_ALG": 0, "HYBRID_MEMORY_MODE": 1, "UBATCH_SIZE": 8, "SCHUR_MODE": 1}
    for name, setting in (settings | {"REORDERING_ALG": cudss.ReorderingAlg.AMD}).items():
        value[0] = setting
        cudss.config_set(config, cudss.ConfigParam[name], value.ctypes.data, value.nbytes)
    cudss.config_get(config, cudss.ConfigParam.ND_NLEVELS, value.ctypes.data, value.nbytes, written.ctypes.data)
    cudss.config_destroy(config)
    assert (value[0], written[0]) == (standin.cudss.LEVELS, 4)


def test_the_threading_layer_is_found_and_loads():
    from ekmor_gpu._backends.cuda.cudss import threading_layer

    assert ctypes.CDLL(threading_layer()).cudssThreadingInterface


def test_mypy_accepts_every_call_against_the_packages_source(tmp_path):
    need(find_spec("mypy"), "mypy is not installed")
    config = tmp_path / "mypy.ini"
    config.write_text(
        "[mypy]\nignore_missing_imports = True\n[mypy-cupy.*,cupyx.*,nvmath.*]\nfollow_untyped_imports = True\n"
    )
    options = ["--config-file", config, "--cache-dir", tmp_path]
    run = in_subprocess(sys.executable, "-m", "mypy", *options, "ekmor_gpu/_backends/cuda", cwd=ROOT)
    assert run.status == 0, run.out


def c_type(declaration):
    from ekmor_gpu._backends.cuda.cusolver import Complex

    kind, stars = re.fullmatch(r"\s*(?:const\s+)?(\w+)\s*(\*?)\s*\w+\s*", declaration).groups()
    plain = {"int": ctypes.c_int, "double": ctypes.c_double, "size_t": ctypes.c_size_t, "cuDoubleComplex": Complex}.get(
        kind, ctypes.c_void_p
    )
    # Arrays are device addresses, while single results are written to the host.
    is_array = re.search(r"\b(csr(Val|RowPtr|ColInd)A|b|x|pBuffer)\s*$", declaration)
    return plain if not stars else ctypes.c_void_p if is_array else ctypes.POINTER(plain)


def test_every_ctypes_prototype_agrees_with_the_header_and_the_library():
    from ekmor_gpu._backends.cuda.cusolver import PROTOTYPES, open_library

    library = open_library()
    include = Path(library._name).parents[1] / "include"
    headers = "".join((include / name).read_text() for name in ("cusolverSp.h", "cusolverSp_LOWLEVEL_PREVIEW.h"))
    declared = dict(re.findall(r"cusolverStatus_t\s+CUSOLVERAPI\s+(\w+)\s*\((.*?)\)\s*;", headers, re.S))
    for name, arguments in PROTOTYPES.items():
        assert tuple(map(c_type, declared[name].split(","))) == arguments, name
        assert getattr(library, name)
    assert re.search(r"CUSOLVER_STATUS_ALLOC_FAILED\s*=\s*2\b", (include / "cusolver_common.h").read_text())
