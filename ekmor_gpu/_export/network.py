"""A model's or a system's S, Y or Z matrix, whichever way its ports are driven."""

from contextlib import suppress
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._linalg.lu import SingularMatrix, host_factor
from ekmor_gpu._linalg.sparse import dense
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.sweep import Response
from ekmor_gpu._system.descriptor import DescriptorSystem
from ekmor_gpu._types import Array, Sparse

# A conversion that loses more digits than this is not used.
_CONDITION = 1e6
_DENSE_ORDER = 2000


def check_reference(z0: Any) -> None:
    if not isinstance(z0, Real) or not 0 < float(z0) < np.inf:
        raise EkmorError(f"the reference impedance must be a positive number of ohms, not {z0!r}.")


class NetworkParameters:
    """The matrix takes `given`, a mix of each port's input u and output y, to another mix, `found`."""

    def __init__(
        self, model: ReducedModel | DescriptorSystem, parameter: str, z0: float, respond: Response | None = None
    ) -> None:
        self.model, self.parameter, self.z0 = model, parameter, z0
        self._respond = respond or model.frequency_response
        by_voltage = np.array(model.drives or ("current",) * len(model.input_names)) == "voltage"
        # The weights of u and of y.
        volts, amperes = np.array([by_voltage, ~by_voltage], float), np.array([~by_voltage, by_voltage], float)
        mixes = {"s": (volts - z0 * amperes, volts + z0 * amperes), "z": (volts, amperes), "y": (amperes, volts)}
        self._found, self._given = mixes[parameter]

    def at(self, hz: Array) -> Array:
        """By converting the response. That of a floating or shorted network has lost the digits at low frequencies."""
        H = self._respond(hz[hz > 0])
        matrices = np.empty((len(hz), *H.shape[1:]), complex)
        found, given = (np.diag(of_u) + of_y[:, None] * H for of_u, of_y in (self._found, self._given))
        for index, at in enumerate(np.flatnonzero(hz > 0)):
            matrix = _converted(found[index], given[index])
            matrices[at] = self._existing(self._solved(2j * np.pi * hz[at]) if matrix is None else matrix)
        if not hz.all():
            matrices[hz == 0] = self._existing(self.at_dc)
        return matrices

    def _existing(self, matrix: Array | None) -> Array:
        if matrix is None:
            raise EkmorError(f"this network has no {self.parameter.upper()} matrix. Export another parameter.")
        return matrix

    @cached_property
    def at_dc(self) -> Array | None:
        """None if it does not exist. Inner nodes that float at DC are no obstacle: the limit counts."""
        if (matrix := self._solved(0.0)) is not None:
            return matrix
        band = self.model.report.band if isinstance(self.model, ReducedModel) else self.model.band
        for decades in (4, 1, -2):
            s = 2 * np.pi * band[0] / 10**decades
            near, nearer = self._solved(2 * s), self._solved(s)
            if near is not None and nearer is not None:
                return 2 * nearer - near if abs(nearer).max() <= 1.001 * abs(near).max() else None
        return None

    @cached_property
    def _terminated(self) -> tuple[Sparse, Sparse, Sparse]:
        """E, A and the outputs of the model whose unknowns are its states and u, and whose inputs are `given`."""
        model, ports = self.model, len(self.model.input_names)
        u, y = sp.eye_array(ports, model.order + ports, k=model.order), sp.hstack([model.L, model.D])
        found, given = (
            sp.diags_array(of_u) @ u + sp.diags_array(of_y) @ y for of_u, of_y in (self._found, self._given)
        )
        E = sp.block_diag([model.E, sp.csr_array((ports, ports))], format="csr")
        A = sp.vstack([sp.hstack([model.A, model.B]), -given], format="csr")
        return (dense(E), dense(A), found) if model.order <= _DENSE_ORDER else (E, A, found)

    def _solved(self, s: complex) -> Array | None:
        E, A, found = self._terminated
        drives = np.eye(A.shape[0], found.shape[0], -self.model.order, dtype=type(s))
        with suppress(SingularMatrix):
            return found @ host_factor(s * E - A).solve(drives)
        return None


def _converted(found: Array, given: Array) -> Array | None:
    """found given^-1, unless that loses too many digits."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(given)
        if (abs(inverse) @ abs(given).sum(axis=1)).max() <= _CONDITION:
            return found @ inverse
    return None
