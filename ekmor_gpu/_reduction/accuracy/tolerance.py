"""What error control is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ekmor_gpu._model.errors import LOSSLESS_Q, column_errors, loaded_errors, loss_weights
from ekmor_gpu._model.sampling import FINEST
from ekmor_gpu._reduction.accuracy.peak_rounding import PeakRounding
from ekmor_gpu._reduction.options import Options
from ekmor_gpu._system.definiteness import Form
from ekmor_gpu._system.port_basis import PortBasis
from ekmor_gpu._types import Array, Band

# Sampling finds the top of an error's peak to within the rest.
_SAMPLED_SHARE = 0.97
# A fast way to a model's response may add this share of the tolerance.
_SWEEP_SHARE = 0.01
# Near a narrow peak, losses count only from where its rounding is this many times under the tolerance.
_ROUNDING_MARGIN = 100


@dataclass(frozen=True)
class Tolerance:
    """The options, and what is known of the system, as far as they decide whether a model is good enough."""

    options: Options
    form: Form
    peak_rounding: PeakRounding = field(default_factory=PeakRounding)
    port_basis: PortBasis | None = None  # the combinations of the ports in which responses are given
    watcher: Callable[[int, float], None] = lambda order, error: None
    finest: float = FINEST  # the narrowest resonance that is looked into
    sampled_share: float = _SAMPLED_SHARE

    @property
    def tol(self) -> float:
        assert self.options.tol is not None
        return self.options.tol

    @property
    def limit(self) -> float:
        """The largest error that a sample may show."""
        return self.sampled_share * self.tol

    @property
    def sweep_accuracy(self) -> float:
        return _SWEEP_SHARE * self.tol

    @property
    def solve_accuracy(self) -> float:
        """A column error that cannot hide the losses of any Q that counts."""
        return self.tol / LOSSLESS_Q

    @property
    def band(self) -> Band:
        return self.options.band

    def weights(self, hz: Array, exact: Any) -> Any:
        """The loss weights of exact responses, or None where only the column error counts."""
        if self.options.measure != "loaded":
            return None
        return loss_weights(exact, self.tol, _ROUNDING_MARGIN * self.peak_rounding.uncertainty(hz))

    def errors(self, hz: Array, found: Any, exact: Any, weights: Any) -> Array:
        """The larger of the two errors at each frequency, beyond what the exact response is uncertain by."""
        at_the_ports = (self.port_basis.at_the_ports(H) if self.port_basis else H for H in (found, exact))
        errors = column_errors(*at_the_ports).max(axis=1) - self.peak_rounding.uncertainty(hz)
        return np.maximum(errors, 0.0 if weights is None else loaded_errors(found, exact, weights))
