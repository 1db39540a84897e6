"""Writing a model in the format that a file's suffix names."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ekmor_gpu._choices import FORMATS, PARAMETERS
from ekmor_gpu._errors import EkmorError, EkmorWarning, require_choice
from ekmor_gpu._export.network import NetworkParameters, check_reference
from ekmor_gpu._export.realization import realization
from ekmor_gpu._export.spectre import spectre_lines
from ekmor_gpu._export.spice import spice_lines
from ekmor_gpu._export.subcircuit import subcircuit_of
from ekmor_gpu._export.touchstone import touchstone_lines
from ekmor_gpu._files import PathLike, write_lines
from ekmor_gpu._model.modal import ModalForm
from ekmor_gpu._model.model import ReducedModel
from ekmor_gpu._model.sampling import lattice
from ekmor_gpu._system.frequencies import checked_frequencies

_SPICE_SUFFIXES = (".sp", ".spice", ".cir", ".ckt", ".sub", ".subckt", ".lib", ".inc", ".net", ".spi")
_BY_SUFFIX = {".npz": "npz", ".mat": "mat", ".mtx": "mtx", ".ts": "touchstone", ".scs": "spectre"} | dict.fromkeys(
    _SPICE_SUFFIXES, "spice"
)
_TOUCHSTONE = re.compile(r"\.([syz])(\d+)p")


@runtime_checkable
class Library(Protocol):
    """The models of many nets, as NetModels holds them."""

    def save(self, path: PathLike) -> None: ...

    def _library_lines(self, reference_pin: bool) -> Iterator[str]: ...


def is_touchstone(path: PathLike) -> bool:
    suffix = Path(path).suffix.lower()
    return suffix == ".ts" or bool(_TOUCHSTONE.fullmatch(suffix))


def format_of(path: PathLike, format: str | None = None, shape: tuple[int, int] | None = None) -> str:
    """Also refuses a format that cannot hold a model of `shape`, outputs by inputs."""
    suffix = Path(path).suffix.lower()
    numbered = _TOUCHSTONE.fullmatch(suffix)
    format = format or ("touchstone" if numbered else _BY_SUFFIX.get(suffix))
    if format is None:
        raise EkmorError(
            f"{path} does not name a format. End it in .npz, .sp, .scs, .sNp (N ports), .ts, .mat or .mtx."
        )
    require_choice("format", format, FORMATS)
    if format == "touchstone" and shape:
        if shape[0] != shape[1]:
            raise EkmorError(
                f"Touchstone holds ports, but there are {shape[1]} inputs and {shape[0]} outputs. Use .mat."
            )
        if numbered and int(numbered[2]) != shape[0]:
            raise EkmorError(f"the suffix of {path} must count the model's ports. End it in .{numbered[1]}{shape[0]}p.")
    return format


def nets_format_of(path: PathLike, format: str | None) -> str:
    if (format or _BY_SUFFIX.get(Path(path).suffix.lower())) not in ("npz", "spice"):
        raise EkmorError(
            f"all nets go into one .npz file or one SPICE library, and {path} is neither. End it in .npz or .sp."
        )
    return format_of(path, format)


def export(
    model: ReducedModel | Library,
    path: PathLike,
    *,
    format: str | None = None,
    keep_dc: bool = False,
    force: bool = False,
    parameter: str | None = None,
    z0: float = 50.0,
    hz: Any = None,
    reference_pin: bool = False,
) -> list[Path]:
    """Write a model for another tool, or all nets of a chip as "spice" or "npz", and return the files written.

    format: "spice", "spectre", "touchstone", "mat", "mtx" or "npz". Default: by the suffix.
    keep_dc: a subcircuit's pins keep the DC values that the circuit's own sources gave them.
    force: write a subcircuit of an unstable model too.
    parameter, z0, hz: for Touchstone: "s", "y" or "z", the reference in ohms, and the frequencies.
        Those default to 20 a decade over the band, and 0 Hz if the parameter exists there.
    reference_pin: a subcircuit gets a last pin, which takes the place of node 0.
    """
    if isinstance(model, Library):
        if nets_format_of(path, format) == "npz":
            model.save(path)
        else:
            write_lines(path, model._library_lines(reference_pin))
        return [Path(path)]
    if not isinstance(model, ReducedModel):
        raise EkmorError(f"only a reduced model can be exported, not {type(model).__name__}. Call reduce() first.")
    path = Path(path)
    format = format_of(path, format, model._shape)
    if format == "npz":
        model.save(path)
    elif format in ("spice", "spectre"):
        _write_subcircuit(model, path, format, keep_dc, force, reference_pin)
    elif format == "touchstone":
        write_touchstone(model, path, parameter, z0, hz)
    else:
        from ekmor_gpu._export.matrices import market_paths, write_mat, write_matrix_market

        (write_mat if format == "mat" else write_matrix_market)(model, path)
        return [path] if format == "mat" else market_paths(path)
    return [path]


def _write_subcircuit(
    model: ReducedModel, path: Path, format: str, keep_dc: bool, force: bool, reference_pin: bool
) -> None:
    report, cautions = model.report, []
    if not report.stable:
        if not force:
            raise EkmorError(
                "the model is unstable, so a transient simulation of it would diverge. Reduce in block mode or to a"
                " smaller tolerance, or export it all the same with --force (force=True in Python)."
            )
        cautions.append("the model is unstable: use it for AC analysis only.")
    elif report.passive is False:
        remedy = "even in block mode, as its matrices are not in passive form"
        remedy = remedy if report.mode == "block" else "unlike one from block mode (--mode block)"
        cautions.append(f"the model is not passive, {remedy}. It may oscillate with a passive load.")
    forms = [] if report.method == "sparse" else [realization(block, report) for block in model._blocks]
    error = max((form.error for form in forms if isinstance(form, ModalForm)), default=0.0)
    if error > (report.tol / 10 if report.tol else 1e-6):
        cautions.append(f"writing the model as state equations added a relative error of {error:.1e}.")
    if keep_dc and model.dc_outputs is None:
        cautions.append("the circuit has no DC sources, so there are no DC values to keep.")
    subcircuit = subcircuit_of(model, forms, path.stem, keep_dc, reference_pin, for_ngspice=format == "spice")
    write_lines(path, (spice_lines if format == "spice" else spectre_lines)(subcircuit))
    for caution in cautions:
        warnings.warn(caution, EkmorWarning, stacklevel=3)


def write_touchstone(model: Any, path: Path, parameter: str | None, z0: float, hz: Any, respond: Any = None) -> None:
    """Writes a model, or a system whose response at `hz` is given by `respond`."""
    numbered = _TOUCHSTONE.fullmatch(path.suffix.lower())
    parameter = str(parameter or (numbered[1] if numbered else "s")).lower()
    require_choice("parameter", parameter, PARAMETERS)
    check_reference(z0)
    is_default, hz = hz is None, np.r_[0, lattice(model.report.band, 20)] if hz is None else checked_frequencies(hz)
    if not len(hz := np.unique(hz)) or hz[0] < 0:
        raise EkmorError("a Touchstone file needs at least one frequency, and none below zero.")
    network = NetworkParameters(model, parameter, float(z0), respond)
    if hz[0] == 0 and len(hz) > 1 and network.at_dc is None:
        hz = hz[1:]
        if not is_default:
            caution = f"this network has no {parameter.upper()} matrix at 0 Hz, so that point was left out."
            warnings.warn(caution, EkmorWarning, stacklevel=3)
    write_lines(path, touchstone_lines(network, hz, path.suffix.lower() == ".ts"))
