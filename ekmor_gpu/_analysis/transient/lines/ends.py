"""The ends of a circuit's lines, and the circuit with its lines at DC, at one frequency, and in time."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ekmor_gpu._analysis.transient.lines.waves import characteristics, wave_model
from ekmor_gpu._analysis.transient.stepping.dynamics import Dynamics
from ekmor_gpu._circuit.circuit import Circuit, of_kind
from ekmor_gpu._circuit.lines.ladders import placed_lines
from ekmor_gpu._circuit.lines.line import Line
from ekmor_gpu._system.matrices import Matrices
from ekmor_gpu._system.mna import Equations
from ekmor_gpu._types import Array, Band, Sparse

# An end is stamped as a resistor that joins its two nodes in the topology, and carries nothing.
_OPEN_OHMS = 1e30


def with_open_ends(circuit: Circuit) -> Circuit:
    if not circuit.lines:
        return circuit
    elements, is_end = circuit.elements.copy(), of_kind(circuit.elements, "w")
    elements["kind"][is_end], elements["value"][is_end] = ord("r"), _OPEN_OHMS
    return replace(circuit, elements=elements)


@dataclass(frozen=True)
class LineEnds:
    """Each line has its near ends and then its far ends. Their voltages are incidence^T x + offsets."""

    lines: list[Line]
    incidence: Sparse
    offsets: Array

    @classmethod
    def of(cls, circuit: Circuit, equations: Equations) -> "LineEnds":
        ends = circuit.elements[of_kind(circuit.elements, "w")]
        scaled = cache(Line.scaled)
        lines = [scaled(line, float(circuit.elements["value"][first])) for line, first in placed_lines(circuit)]
        offsets = equations.offset[ends["a"]] - equations.offset[ends["b"]]
        return cls(lines, sp.csr_array(equations.incidence(ends["a"], ends["b"])), offsets)

    def at_dc(self, A: Sparse, forcing: Array) -> tuple[Sparse, Array]:
        """A and the columns of forcing, with the ends' currents as further unknowns."""
        of_volts, of_amperes = map(sp.block_diag, zip(*map(_static_relation, self.lines), strict=True))
        bordered = sp.block_array([[A, -self.incidence], [of_volts @ self.incidence.T, of_amperes]], format="csr")
        return bordered, np.r_[forcing, np.outer(of_volts @ self.offsets, np.ones(forcing.shape[1]))]

    def pencil_at(self, matrices: Matrices, s: complex) -> Sparse:
        """s E - A with the exact lines, bordered likewise."""
        of_volts, of_amperes = map(sp.block_diag, zip(*(_relation(line, s) for line in self.lines), strict=True))
        own = s * matrices.E - matrices.A
        return sp.block_array([[own, self.incidence], [of_volts @ self.incidence.T, of_amperes]], format="csc")

    def joined_to(self, dynamics: Dynamics, band: Band, from_rest: bool) -> Dynamics:
        """From rest, the supplies at the ends come on with the last input. Otherwise only changes travel."""
        own, model_of = dynamics.matrices, cache(partial(wave_model, band=band))
        models = [model_of(line) for line in self.lines for _ in range(2)]
        ends, counts = [model.end() for model in models], [model.admittances.shape[1] for model in models]
        E, A, B, L, D = (sp.block_diag([getattr(end, name) for end in ends], format="csr") for name in "EABLD")
        ports = np.split(np.arange(D.shape[0]), np.cumsum([len(end.D.indptr) - 1 for end in ends])[:-1])
        pins = np.concatenate([each[:count] for each, count in zip(ports, counts, strict=True)])
        waves = [each[count:] for each, count in zip(ports, counts, strict=True)]
        leaving, arriving = np.concatenate(waves), np.concatenate([waves[at ^ 1] for at in range(len(waves))])
        delays = np.concatenate([np.repeat(model.delays, count) for model, count in zip(models, counts, strict=True)])
        N, from_volts, direct = self.incidence, B[:, pins], D[pins][:, pins]
        supplies = sp.csr_array(np.outer(self.offsets * from_rest, np.arange(own.B.shape[1]) == own.B.shape[1] - 1))
        matrices = Matrices(
            sp.block_diag([own.E, E]),
            sp.block_array([[own.A - N @ direct @ N.T, -N @ L[pins]], [from_volts @ N.T, A]]),
            sp.block_array(
                [[own.B - N @ direct @ supplies, -N @ D[pins][:, arriving]], [from_volts @ supplies, B[:, arriving]]]
            ),
            sp.block_diag([own.L, L[leaving]]),
            sp.block_diag([own.D, sp.csr_array((len(delays),) * 2)]),
        ).to_sparse()
        pad = partial(np.pad, pad_width=(0, A.shape[0]))
        units, is_current = np.ones(matrices.size), pad(dynamics.unknown_is_current)
        return Dynamics(matrices, units, is_current, dynamics.output_is_current, pad(dynamics.charges), delays)


def _static_relation(line: Line) -> tuple[Array, Array]:
    """The matrices of the ends' voltages and of their currents, in equations whose right side is zero."""
    count, none = line.conductors, 0 * line.ohms
    chain, unit = la.expm(np.block([[none, -line.ohms], [-line.siemens, none]])), np.eye(2 * count)
    return np.c_[chain[:, :count], -unit[:, :count]], np.c_[chain[:, count:], unit[:, count:]]


def _relation(line: Line, s: complex) -> tuple[Array, Array]:
    (admittance,), (propagation,), _ = characteristics(line, np.array([s]))
    across, unit = np.kron([[0, 1], [1, 0]], propagation), np.eye(2 * line.conductors)
    return (across - unit) @ np.kron(np.eye(2), admittance), across + unit
