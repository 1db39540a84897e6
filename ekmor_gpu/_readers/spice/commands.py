"""The dot commands that describe analyses and outputs."""

import re
from contextlib import suppress

from ekmor_gpu._circuit.circuit import Circuit, Transient
from ekmor_gpu._errors import EkmorError, listed
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import Statement, assignments, words

_ROOM_CELSIUS = 27.0
_PROBE = re.compile(r"[a-z]+\(.*\)|\{.*\}", re.I)
_OTHER_ANALYSES = {"ac", "dc", "noise", "op", "disto", "hb", "sens"}
_WITHOUT_EFFECT = re.compile(
    r"\.(op|opt\w*|width|title|end|temp|dc|noise|tf|pz|sens|disto|four|fft|meas\w*|nodeset|backanno|lin|net"
    r"|(un)?prot\w*|preprocess|graph|result|csparam|print|plot|probe|save|ac|tran|ic)"
)


def temperatures(commands: list[Statement], parameters: Parameters) -> tuple[float, float]:
    """That of the circuit, and the one at which its values are given."""
    found = {"temp": _ROOM_CELSIUS, "tnom": _ROOM_CELSIUS}
    for statement in commands:
        command, *fields = words(statement.text.lower())
        with suppress(EkmorError):
            if command == ".temp" and fields:
                found["temp"] = parameters.evaluate(fields[0])
            elif command.startswith(".opt"):
                given = assignments(fields)[1]
                found |= {key: parameters.evaluate((words(given[key]) or [""])[0]) for key in found if key in given}
    return found["temp"], found["tnom"]


def apply_commands(commands: list[Statement], parameters: Parameters, circuit: Circuit) -> None:
    """A faulty analysis line does not stop a reduction, which does not need it."""
    ignored: dict[str, None] = {}
    probed: list[str] = []
    for statement in commands:
        command, *fields = words(re.sub(r"(?i)\b([vi])\s+\(", r"\1(", statement.text))
        command, lowered = command.lower(), [word.lower() for word in fields]
        try:
            if command == ".ac":
                _read_band(lowered, parameters, circuit)
            elif command == ".tran":
                _read_transient(lowered, parameters, circuit)
        except (EkmorError, ValueError):
            circuit.notes.append(f"The {command} line {statement.line} was not understood, and is ignored.")
        if command in (".print", ".plot", ".probe", ".save") and not _OTHER_ANALYSES.intersection(lowered[:1]):
            (circuit.printed if command == ".print" else probed).extend(filter(_PROBE.fullmatch, fields))
        if not _WITHOUT_EFFECT.fullmatch(command):
            ignored[command] = None
        circuit.initial_conditions |= command == ".ic" or (command == ".tran" and "uic" in lowered)
    circuit.printed = circuit.printed or probed
    if ignored:
        circuit.notes.append(f"Ignored commands: {listed(list(ignored))}.")


def _read_band(fields: list[str], parameters: Parameters, circuit: Circuit) -> None:
    start = {"list": 1, "poi": 2, "dec": 2, "oct": 2, "lin": 2}.get("".join(fields[:1]), 1)
    limits = fields[start:] if fields[:1] in (["list"], ["poi"]) else fields[start : start + 2]
    hz = [parameters.evaluate(word) for word in limits]
    low, high = min(hz), max(hz)
    if not (1e-20 < high < 1e30 and low >= 0) or hz[0] > hz[-1]:
        raise ValueError
    circuit.band = (low if low > 1e-30 else min(1.0, high / 1e3), high)


def _read_transient(fields: list[str], parameters: Parameters, circuit: Circuit) -> None:
    leading, options = assignments([word for word in fields if word not in ("uic", "noop", "startup")])
    times = [parameters.evaluate(word) for word in leading]
    # LTspice gives the stop time alone, or a step of zero.
    step, stop, start, *_ = (0.0, *times, 0.0) if len(times) == 1 else (*times, 0.0)
    start = parameters.evaluate(options["start"]) if "start" in options else start
    if not (step >= 0 and 0 <= start < stop):
        raise ValueError
    circuit.transient = Transient(step or stop / 1000, stop, start)
