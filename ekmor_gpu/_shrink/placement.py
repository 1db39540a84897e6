"""What it does to a switching net's delay when its capacitors move, although its Elmore delays stay."""

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._shrink.loads import Loads
from ekmor_gpu._shrink.nets import Nets
from ekmor_gpu._shrink.potentials import Potentials
from ekmor_gpu._types import Array


class Placement:
    """Where a network's capacitors are, in shares of a stage's delay.

    A coupling counts twice, as its other end may swing the other way.
    """

    def __init__(self, nets: Nets, loads: Loads, capacitors: Array, potentials: Potentials, home: Array) -> None:
        self._nets, self._switched_farads = nets, loads.switched_farads
        outer = capacitors[nets.net[capacitors["a"]] != nets.net[capacitors["b"]]]
        is_coupling = outer["b"] != 0
        currents = np.hstack([loads.of_capacitors(outer), loads.of_capacitors(outer[is_coupling])])
        of_all, of_couplings = potentials.of(currents).T
        # The drop at each terminal when the neighbours switch.
        self._injected = of_couplings[home] * nets.sensitivity
        # How late the capacitors to each other net load the driver: the second moments of the net's admittance.
        ends, others = np.r_[outer["a"], outer["b"]], np.r_[outer["b"], outer["a"]]
        late_farads = np.tile(outer["value"] * (1 + is_coupling), 2) * (of_all + of_couplings)[ends]
        self._lateness = sp.csr_array((late_farads, (nets.net[ends], nets.net[others])), shape=(nets.count,) * 2)

    def errors(self, original: "Placement") -> Array:
        """For each net. Those to different neighbours add up, since any of them may switch."""
        lateness = abs(self._lateness - original._lateness).sum(axis=1) / self._switched_farads
        injected = self._nets.maxima(abs(self._injected - original._injected))
        return lateness + injected * np.isfinite(self._switched_farads)
