"""Model order reduction of large RLC circuits on extended Krylov subspaces."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# In a checkout, the compiled kernels are found in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"

# Imported on first use, so that `ekmor --help` does not wait for SciPy.
_HOMES = {
    "DescriptorSystem": "_system.descriptor",
    "EkmorError": "_errors",
    "EkmorWarning": "_errors",
    "NetArrays": "_nets.arrays",
    "NetModels": "_nets.collection",
    "PreparedSystem": "_reduce",
    "ReducedModel": "_model.model",
    "Report": "_model.report",
    "compare": "_analysis.compare",
    "export": "_export.formats",
    "from_control": "_export.conversions",
    "from_pymor": "_export.conversions",
    "from_scipy": "_export.conversions",
    "generate_grid": "_circuit.grid",
    "load": "_load",
    "load_model": "_model.model",
    "load_nets": "_nets.collection",
    "operating_point": "_load",
    "prepare": "_reduce",
    "reduce": "_reduce",
    "reduce_nets": "_nets.entrance",
    "shrink": "_shrink.files",
    "to_control": "_export.conversions",
    "to_pymor": "_export.conversions",
    "to_scipy": "_export.conversions",
    "tran": "_analysis.transient.waveforms",
    "decap": "_analysis.decap.entrance",
    "delays": "_nets.delays.entrance",
    "RCTrees": "_nets.timing.trees",
    "tran_all_branches": "_analysis.transient.all_branches",
    "tran_all_nodes": "_analysis.transient.all_nodes",
}

__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from ekmor_gpu._analysis.compare import compare as compare
    from ekmor_gpu._analysis.decap.entrance import decap as decap
    from ekmor_gpu._analysis.transient.all_branches import tran_all_branches as tran_all_branches
    from ekmor_gpu._analysis.transient.all_nodes import tran_all_nodes as tran_all_nodes
    from ekmor_gpu._analysis.transient.waveforms import tran as tran
    from ekmor_gpu._circuit.grid import generate_grid as generate_grid
    from ekmor_gpu._errors import EkmorError as EkmorError, EkmorWarning as EkmorWarning
    from ekmor_gpu._export.conversions import (
        from_control as from_control,
        from_pymor as from_pymor,
        from_scipy as from_scipy,
        to_control as to_control,
        to_pymor as to_pymor,
        to_scipy as to_scipy,
    )
    from ekmor_gpu._export.formats import export as export
    from ekmor_gpu._load import load as load, operating_point as operating_point
    from ekmor_gpu._model.model import ReducedModel as ReducedModel, load_model as load_model
    from ekmor_gpu._model.report import Report as Report
    from ekmor_gpu._nets.arrays import NetArrays as NetArrays
    from ekmor_gpu._nets.collection import NetModels as NetModels, load_nets as load_nets
    from ekmor_gpu._nets.delays.entrance import delays as delays
    from ekmor_gpu._nets.entrance import reduce_nets as reduce_nets
    from ekmor_gpu._nets.timing.trees import RCTrees as RCTrees
    from ekmor_gpu._reduce import PreparedSystem as PreparedSystem, prepare as prepare, reduce as reduce
    from ekmor_gpu._shrink.files import shrink as shrink
    from ekmor_gpu._system.descriptor import DescriptorSystem as DescriptorSystem


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
