"""Shrinking a SPEF file of any length: piece by piece, unless its nets reach each other."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from ekmor_gpu._errors import counted
from ekmor_gpu._files import write_chunks
from ekmor_gpu._linalg.native import core_count
from ekmor_gpu._linalg.parallel import in_order
from ekmor_gpu._readers.spef.stream import Piece, SpefScanner, header_with_comments, open_spef, refuse_twins
from ekmor_gpu._shrink.report import ShrinkReport, joined, shrunk_with_report
from ekmor_gpu._shrink.spef import SpefNets, with_scaled_henries


class _ReachesOut(Exception):
    """A net names a node that may lie in another piece, as a coupling does."""


def shrink_spef(path: str, output: str, tol: float, keep: Sequence[str], scale: Mapping[str, float]) -> ShrinkReport:
    try:
        return _shrunk(path, output, tol, keep, scale, is_whole=bool(keep))
    except _ReachesOut:
        return _shrunk(path, output, tol, keep, scale, is_whole=True)


def _shrunk(
    path: str, output: str, tol: float, keep: Sequence[str], scale: Mapping[str, float], is_whole: bool
) -> ShrinkReport:
    (scanner, pieces), reports, seen, reduced = open_spef(path, None, scale), [], set[bytes](), list[int]()
    if is_whole:
        first = next(pieces)
        pieces = iter([Piece(b"".join([first.text, *(piece.text for piece in pieces)]), first.line)])

    def chunks() -> Iterator[bytes]:
        yield with_scaled_henries(header_with_comments(scanner.header), scanner.header)
        task = partial(_shrunk_piece, scanner, tol, keep, is_whole)
        with ThreadPoolExecutor(core_count()) as pool:
            for nets, text, report in in_order(pool, core_count(), task, enumerate(pieces)):
                refuse_twins(path, nets.listing.names, nets.listing.lines, seen)
                reports.append(report)
                reduced.append(len(nets.listing.reduced))
                yield text

    write_chunks(output, chunks())
    report, note = joined(reports), f"Kept as they are: {counted(sum(reduced), 'reduced net')} (*R_NET)."
    return replace(report, notes=(note,) * any(reduced) + report.notes)


def _shrunk_piece(
    scanner: SpefScanner, tol: float, keep: Sequence[str], is_whole: bool, numbered: tuple[int, Piece]
) -> tuple[SpefNets, bytes, ShrinkReport]:
    at, piece = numbered
    nets = SpefNets(piece, scanner, keep)
    if nets.listing.reaches_out and not is_whole:
        raise _ReachesOut
    # However many pieces follow, their shares of the time for the report add up to little more than one.
    shrunk, report = shrunk_with_report(nets.network, scanner.header.path, tol, effort=1 / (at + 1) ** 2)
    return nets, nets.text(shrunk), report
