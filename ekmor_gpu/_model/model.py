"""The reduced model."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from ekmor_gpu._circuit.kept_sources import KeptSource
from ekmor_gpu._circuit.values import checked_numbers
from ekmor_gpu._errors import EkmorError, EkmorWarning
from ekmor_gpu._files import PathLike, atomic_write
from ekmor_gpu._linalg.arrays import is_finite, is_on_device, namespace, to_host
from ekmor_gpu._linalg.autograd import Knob, differentiable, without_tensors
from ekmor_gpu._linalg.device_errors import guarded
from ekmor_gpu._linalg.foreign import adopted, returned_like, warn_of_lost_gradient
from ekmor_gpu._linalg.memory import require_memory
from ekmor_gpu._model.archive import DAMAGE, FORMAT_VERSION, HoldsNets, NewerFormat, read_from_stream, write_to_stream
from ekmor_gpu._model.block import Block
from ekmor_gpu._model.modal import ModalForm, modal_form
from ekmor_gpu._model.report import Report
from ekmor_gpu._model.simulation import checked_waveform, simulate
from ekmor_gpu._model.sweep import sweeper
from ekmor_gpu._model.variation import Variation
from ekmor_gpu._system.frequencies import checked_band, checked_frequencies
from ekmor_gpu._system.origin import Origin
from ekmor_gpu._types import Array, Sparse

# A sum of modes may be off by this much, and by this share of the tolerance.
_SWEEP_ACCURACY, _SWEEP_SHARE = 1e-10, 1e-7


class ReducedModel:
    """E x' = A x + B u, y = L x + D u, as `reduce` and `load_model` return it.

    It is held as small dense blocks, one a port in per-port mode. `E`, `A`, `B`, `L` and `D` put
    them together as SciPy sparse arrays. `dc_outputs` is what the circuit's own sources hold the
    outputs at, or None if it has no sources.
    """

    _knobs: tuple[Knob, ...] = ()
    _by_logarithms: Callable[[Array, Array], Array]

    def __init__(
        self,
        blocks: Sequence[Block],
        input_names: Sequence[str],
        output_names: Sequence[str],
        drives: Sequence[str] | None,
        dc_outputs: Array | None,
        report: Report,
        origin: Origin | None = None,
        variation: Variation | None = None,
    ) -> None:
        self._blocks, self._origin, self._variation = list(blocks), origin or Origin(), variation
        self.input_names, self.output_names = tuple(input_names), tuple(output_names)
        self.drives = None if drives is None else tuple(drives)
        self.dc_outputs, self.report = dc_outputs, report
        self._on_devices: dict[tuple[str, int], Any] = {}

    @property
    def order(self) -> int:
        """The states of all blocks."""
        return sum(block.order for block in self._blocks)

    E = property(lambda self: assembled(self._blocks, "E", self._shape))
    A = property(lambda self: assembled(self._blocks, "A", self._shape))
    B = property(lambda self: assembled(self._blocks, "B", self._shape))
    L = property(lambda self: assembled(self._blocks, "L", self._shape))
    D = property(lambda self: assembled(self._blocks, "D", self._shape))

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.output_names), len(self.input_names)

    @property
    def vary(self) -> dict[str, tuple[float, float]]:
        """The least and the largest factor of each group that `at` can scale. It is empty for an ordinary model."""
        return {name: (low, high) for name, low, high in self._variation.box.ranges} if self._variation else {}

    def at(self, scale: Mapping[str, float] | None = None) -> "ReducedModel":
        """The ordinary model for these factors on the groups of `vary`. A group that is left out stays nominal."""
        if self._variation is None:
            raise EkmorError(
                "this model holds for one set of values. Make one for a box with --vary (vary= in Python)."
            )
        scale, tensors = without_tensors(scale)
        factors, box, report = checked_numbers("scale", scale), self._variation.box, self.report
        point, (low, high) = box.point(factors), box.limits
        if outside := [f"{box.names[at]} = {point[at]:g}" for at in np.flatnonzero((point < low) | (point > high))]:
            caution = f"{', '.join(outside)} lies outside the model's box ({box}), so its error is not known."
            warnings.warn(caution, EkmorWarning, stacklevel=2)
            report = report._unmeasured(caution)
        blocks, dc_outputs = self._variation.at(point, self._blocks, self.dc_outputs)
        origin = self._origin.changed({}, factors)
        model = ReducedModel(blocks, self.input_names, self.output_names, self.drives, dc_outputs, report, origin)
        if tensors:
            model._knobs = tuple(Knob(own, factors[key], box.point({key: 2.0}) - 1) for key, own in tensors.items())
            model._by_logarithms = partial(self._variation.by_logarithms, point, blocks, model._knobs)
        return model

    def frequency_response(self, hz: Any) -> Any:
        """The response at s = 2 pi j hz: complex, (frequencies, outputs, inputs).

        If `hz` is on a GPU, the work is done there, and the result stays there.
        """
        given, hz = hz, adopted(hz)
        xp, hz = namespace(hz) if is_on_device(hz) else np, checked_frequencies(hz)
        if xp is np:
            require_memory(16 * len(hz) * self._shape[0] * self._shape[1], "the response", "Ask for fewer frequencies")
        # The model's own band lets every call use the same modes.
        band = hz.min(initial=self.report.band[0]), hz.max(initial=self.report.band[1])
        # Small losses need digits beyond those of the tolerance.
        accuracy = min(_SWEEP_ACCURACY, (self.report.tol or 1) * _SWEEP_SHARE)
        with guarded():
            response = xp.zeros((len(hz), *self._shape), complex)
            for block, own, (outputs, inputs) in zip(self._blocks, *self._placed(xp, "blocks"), strict=True):
                by_modes = block.order > 100 and len(hz) > 0 and hz.min() > 0
                values = (sweeper(own, band, accuracy, len(hz)) if by_modes else own.response)(hz)
                if xp is not np and not hz.all() and not is_finite(values):
                    # Only the host can tell a pole at zero from a mode that no input excites.
                    values = xp.asarray(block.response(hz))
                response[:, outputs[:, None], inputs] = values
        if self._knobs:
            return differentiable(to_host(response), self._knobs, partial(self._by_logarithms, hz))
        return returned_like(given, response)

    def simulate(self, t: Any, u: Any) -> Any:
        """The outputs, (times, outputs), for inputs `u`, (times, inputs), that are straight between the times `t`.

        The model starts from the steady state of u[0], and is integrated exactly. The result is the
        response to `u` alone: add `dc_outputs` for the circuit's own sources. A batch of stimuli,
        (stimuli, times, inputs), gives (stimuli, times, outputs). If `u` is on a GPU, the work is done
        there, and the result stays there.
        """
        for knob in self._knobs:
            warn_of_lost_gradient(knob.tensor)
        given, (t, u) = u, checked_waveform(t, u, len(self.input_names))
        xp, batch = namespace(u), u if u.ndim == 3 else u[None]
        with guarded():
            y = xp.zeros((len(batch), len(t), len(self.output_names)))
            for form, (outputs, inputs) in zip(*self._placed(xp, "forms"), strict=True):
                if xp is not np or batch[:, :, inputs].any():
                    y[:, :, outputs] += simulate(form, t, batch[:, :, inputs])
        return returned_like(given, y if u.ndim == 3 else y[0])

    def _placed(self, xp: Any, kind: str) -> tuple[list[Any], list[tuple[Any, Any]]]:
        """The "blocks" or their modal "forms", and their outputs and inputs. They go to each device once."""
        pieces: list[Any] = self._blocks if kind == "blocks" else self._modal_forms
        if xp is np:
            return pieces, [(block.outputs, block.inputs) for block in self._blocks]
        if (key := (kind, xp.cuda.runtime.getDevice())) not in self._on_devices:
            ports = [(xp.asarray(block.outputs), xp.asarray(block.inputs)) for block in self._blocks]
            self._on_devices[key] = [piece.moved(xp.asarray) for piece in pieces], ports
        return self._on_devices[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_devices": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        vars(self).update({"_origin": Origin.of_pickle(state), "_variation": None, "_on_devices": {}} | state)

    @cached_property
    def _modal_forms(self) -> list[ModalForm]:
        return [modal_form(block, self.report.band) for block in self._blocks]

    def save(self, path: PathLike) -> None:
        """Write an .npz file that `load_model` reads. An existing file is replaced whole or not at all."""
        with atomic_write(path) as stream:
            self._write(stream)

    def _write(self, stream: BinaryIO) -> None:
        header = {
            "input_names": self.input_names,
            "output_names": self.output_names,
            "drives": self.drives,
            "dc_outputs": None if self.dc_outputs is None else self.dc_outputs.tolist(),
            "load_options": self._origin.load_options,
            "pins": self._origin.pins,
            "reference": self._origin.reference,
            "sources": [source.saved() for source in self._origin.kept_sources],
            **self.report._saved(),
        }
        if self._variation:
            header["box"] = self._variation.box.ranges
        write_to_stream(stream, header, self._blocks, **self._variation.saved() if self._variation else {})

    def __repr__(self) -> str:
        return f"ReducedModel(order={self.order}, inputs={self._shape[1]}, outputs={self._shape[0]})"


def assembled(blocks: Sequence[Block], name: str, shape: tuple[int, int]) -> Sparse:
    """One of the matrices E, A, B, L and D of all blocks together; `shape` is that of D."""
    order, pieces = 0, []
    for block in blocks:
        states, order = np.arange(order, order + block.order), order + block.order
        rows, columns = block.outputs if name in "LD" else states, block.inputs if name in "BD" else states
        values = getattr(block, name)
        row, column = np.nonzero(values)
        pieces.append((values[row, column], rows[row], columns[column]))
    values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    size = shape[0] if name in "LD" else order, shape[1] if name in "BD" else order
    return sp.csr_array((values, (rows, columns)), shape=size)


def load_model(path: PathLike) -> ReducedModel:
    """Read a model that `ReducedModel.save` or `ekmor reduce` wrote."""
    if not os.path.isfile(path):
        raise EkmorError(f"cannot read {path}: there is no such file. Check the name.")
    try:
        with open(path, "rb") as stream:
            return model_from_stream(stream)
    except HoldsNets:
        raise EkmorError(
            f"{path} holds many nets, and not one model. Open it with load_nets, or `ekmor export --net`."
        ) from None
    except NewerFormat as version:
        raise EkmorError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade ekmor-gpu."
        ) from None
    except PermissionError as error:
        raise EkmorError(f"cannot read {path}: {error.strerror}.") from None
    except (*DAMAGE, EkmorError):
        raise EkmorError(
            f"{path} is not a saved model, or it is damaged. Give an .npz file that `ekmor reduce` wrote."
        ) from None


def model_from_stream(stream: BinaryIO) -> ReducedModel:
    header, blocks, arrays = read_from_stream(stream)
    inputs, outputs, drives, dc = (header[key] for key in ("input_names", "output_names", "drives", "dc_outputs"))
    report = Report._from_saved(header)
    checked_band(report.band)
    covered = np.sort(np.concatenate([block.inputs for block in blocks]))
    if (
        not np.array_equal(covered, np.arange(len(inputs)))
        or not all(0 <= block.outputs.min() <= block.outputs.max() < len(outputs) for block in blocks)
        or not all(isinstance(name, str) for name in (*inputs, *outputs))
        or (drives is not None and len(drives) != len(inputs))
    ):
        raise ValueError("the ports do not match the blocks")
    dc = None if dc is None else np.array(dc, float).reshape(len(outputs))
    pins = tuple((str(pin), inputs[inputs.index(port)]) for pin, port in header.get("pins", ()))
    origin = Origin(dict(header["load_options"]), pins, tuple(map(KeptSource.of, header.get("sources", ()))))
    origin = replace(origin, reference=str(header.get("reference", "")))
    variation = Variation.of(header["box"], arrays, blocks) if "box" in header else None
    return ReducedModel(blocks, inputs, outputs, drives, dc, report, origin, variation)
