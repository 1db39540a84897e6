"""The equations in which a subcircuit holds each block of a model: its modes, or else the block as it is."""

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.arrays import is_symmetric_dense
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.errors import column_errors, loaded_errors, loss_weights
from ekmor_gpu._model.modal import ModalForm, modal_form
from ekmor_gpu._model.report import Report
from ekmor_gpu._model.sampling import lattice, resonances
from ekmor_gpu._types import Array

# The modes may add this share of the tolerance, which is what error control leaves over.
_SHARE = 0.02
# A model of a fixed order is held as closely as one of this tolerance.
_FIXED_ORDER_TOL = 1e-3
# Up to this order, the check by plain solves at every resonance takes under a second.
_SMALL_ORDER = 200
# A larger block is checked once in so many decades, and at so many of its resonances.
_SPARSE_DECADES, _SPARSE_PEAKS = 3, 3
# The block's own equations are written wherever they take under this share of the modes' lines.
_FAR_SPARSER = 0.2


def realization(block: Block, report: Report) -> ModalForm | Block:
    """Modes simulate fastest, but a decomposition can lose small losses and series paths that a load brings out."""
    if not (report.mode == "block" and report.passivity_method == "structure" and is_symmetric_dense(block.E)):
        return modal_form(block, report.band)
    entries = sum(np.count_nonzero(matrix) for matrix in (block.E, block.A, block.B, block.L))
    if entries < _FAR_SPARSER * 2 * block.B.size:
        return block
    try:
        form = modal_form(block, report.band)
    except EkmorError:
        return block
    return form if not block.order or _holds_under_load(form, block, report) else block


def _holds_under_load(form: ModalForm, block: Block, report: Report) -> bool:
    tol, band = report.tol or _FIXED_ORDER_TOL, report.band
    hz, peaks = lattice(band, 1), resonances(block.poles_in(band), band, flanks=False)
    if block.order > _SMALL_ORDER:
        hz, peaks = np.r_[hz[:-1:_SPARSE_DECADES], hz[-1]], peaks[:: len(peaks) // _SPARSE_PEAKS + 1]
    return all(_error_at(np.array([at]), form, block, tol) <= _SHARE * tol for at in np.r_[hz, peaks])


def _error_at(hz: Array, form: ModalForm, block: Block, tol: float) -> float:
    found, exact = form.response(hz), block.response(hz)
    loaded = loaded_errors(found, exact, loss_weights(exact, _SHARE * tol))
    return max(float(loaded.max()), min(form.error, float(column_errors(found, exact).max())))
