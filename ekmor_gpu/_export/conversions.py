"""To and from the models of pyMOR, python-control and SciPy."""

from typing import Any

import numpy as np
import scipy.linalg as la

from ekmor_gpu._errors import EkmorError, import_extra
from ekmor_gpu._export.matrices import named_matrices
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array


def to_pymor(model: ReducedModel | DescriptorSystem) -> Any:
    """A pyMOR LTIModel."""
    iosys, m = import_extra("pymor.models.iosys", "pymor", "conversion to pyMOR"), named_matrices(model)
    return iosys.LTIModel.from_matrices(m["A"], m["B"], m["C"], m["D"], m["E"])


def from_pymor(model: Any) -> DescriptorSystem:
    """From a continuous-time pyMOR LTIModel without parameters."""
    if not hasattr(model, "to_abcde_matrices") or model.sampling_time or model.parametric:
        raise EkmorError("a continuous-time pyMOR LTIModel without parameters is needed.")
    A, B, C, D, E = model.to_abcde_matrices()
    return DescriptorSystem(E, A, B, C, D)


def to_control(model: ReducedModel) -> Any:
    """A python-control StateSpace."""
    return import_extra("control", "control", "conversion to python-control").ss(*_state_space(model))


def from_control(model: Any) -> DescriptorSystem:
    """From a continuous-time python-control StateSpace or TransferFunction."""
    control = import_extra("control", "control", "conversion from python-control")
    if not isinstance(model, control.StateSpace | control.TransferFunction) or not model.isctime():
        raise EkmorError("a continuous-time python-control StateSpace or TransferFunction is needed.")
    model = control.ss(model)
    return DescriptorSystem(None, model.A, model.B, model.C, model.D)


def to_scipy(model: ReducedModel) -> Any:
    """A scipy.signal.StateSpace."""
    from scipy.signal import StateSpace

    return StateSpace(*_state_space(model))


def from_scipy(model: Any) -> DescriptorSystem:
    """From a continuous-time scipy.signal.lti."""
    from scipy.signal import lti

    if not isinstance(model, lti):
        raise EkmorError("a continuous-time scipy.signal system is needed.")
    model = model.to_ss()
    return DescriptorSystem(None, model.A, model.B, model.C, model.D)


def _state_space(model: ReducedModel) -> tuple[Array, Array, Array, Array]:
    if not isinstance(model, ReducedModel):
        raise EkmorError(f"a reduced model is needed, not {type(model).__name__}. Call reduce() first.")
    forms, top = model._modal_forms, 2 * np.pi * model.report.band[1]
    if any(
        top * abs(form.slope).max() > 1e-9 * abs(form.response(np.array([top / 2 / np.pi]))).max() for form in forms
    ):
        raise EkmorError(
            "the model grows with frequency (a capacitor across a driven pin, or an inductor before a port), which"
            " a state space without E cannot express. Use to_pymor, or drive the ports the other way."
        )
    A, at = la.block_diag(*(form.F for form in forms)), 0
    B, C, D = np.zeros((len(A), model._shape[1])), np.zeros((model._shape[0], len(A))), np.zeros(model._shape)
    for block, form in zip(model._blocks, forms, strict=True):
        states, at = slice(at, at + len(form.F)), at + len(form.F)
        B[states, block.inputs], C[block.outputs, states] = form.G, form.C
        D[block.outputs[:, None], block.inputs] = form.D
    return A, B, C, D
