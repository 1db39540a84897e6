"""What shrinking a network has changed, as the user is told."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._shrink.method import shrink_network
from ekmor_gpu._shrink.network import Network, Shrunk

# Beyond this, or below its inverse, the products of the elimination overflow.
_LARGEST_VALUE = 1e100


@dataclass(frozen=True, kw_only=True)
class ShrinkReport:
    """The counts are (before, after), and the resistors and capacitors are the parasitics alone."""

    nodes: tuple[int, int]
    resistors: tuple[int, int]
    capacitors: tuple[int, int]
    devices: tuple[int, int] = (0, 0)  # MOSFETs and a PDK's resistors and capacitors
    offset_change: float = 0.0  # volts: an estimate of the largest change in an offset that comes from the wiring
    tol: float
    error: float  # the largest change in a terminal's drop or delay, as a share of the swing or of a stage's delay
    resistance_change: float  # the worst between two terminals, in ohms
    resistance_before: float  # between those two
    resistance_net: str
    elmore_change: float  # the worst from one terminal to another, in seconds
    elmore_before: float
    elmore_net: str
    seconds: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(self).items()}


def shrunk_with_report(
    network: Network,
    path: str,
    tol: float,
    moves_terminals: bool = True,
    keeps_matching: bool = True,
    effort: float = 1,
) -> tuple[Shrunk, ShrinkReport]:
    sizes = abs(np.r_[network.resistors["value"], network.capacitors["value"]])
    if ((sizes > _LARGEST_VALUE) | ((sizes < 1 / _LARGEST_VALUE) & (sizes > 0))).any():
        raise EkmorError(f"{path}: some values are too large or too small. Check their units.")
    shrunk, measured = shrink_network(network, tol, moves_terminals, keeps_matching, effort)
    ohms, delay = measured.resistance, measured.delay
    probed = f"In larger nets, the changes were measured from the {measured.probes or 0:,} most suspect terminals."
    return shrunk, ShrinkReport(
        nodes=(network.size - 1, int(shrunk.stays.sum()) - 1),
        resistors=(len(network.resistors), len(shrunk.resistors)),
        capacitors=(len(network.capacitors), len(shrunk.capacitors)),
        offset_change=measured.offset,
        tol=tol,
        error=measured.error,
        resistance_change=ohms.size,
        resistance_before=ohms.before,
        resistance_net=network.name(measured.roots[ohms.net]) if ohms.net >= 0 else "",
        elmore_change=delay.size,
        elmore_before=delay.before,
        elmore_net=network.name(measured.roots[delay.net]) if delay.net >= 0 else "",
        seconds=0.0,
        notes=(probed,) if measured.probes else (),
    )


def joined(reports: Sequence[ShrinkReport]) -> ShrinkReport:
    """Of the pieces of one file. The last piece with a note had the fewest probes."""
    fields: dict[str, Any] = {"error": max(report.error for report in reports)}
    for name in ("nodes", "resistors", "capacitors"):
        fields[name] = tuple(np.sum([getattr(report, name) for report in reports], axis=0).tolist())
    for kind in ("resistance", "elmore"):
        worst = reports[int(np.argmax([getattr(report, f"{kind}_change") for report in reports]))]
        fields |= {name: value for name, value in vars(worst).items() if name.startswith(kind)}
    return replace(reports[0], **fields, notes=next((report.notes for report in reversed(reports) if report.notes), ()))
