"""The dot commands that describe analyses and outputs."""

import re

from ekmor_gpu._circuit.circuit import Circuit, Transient
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import Statement, assignments, node_values, words

_PROBE = re.compile(r"([a-z]+\(.*\)|\{.*\})", re.I)
_OTHER_ANALYSES = {"ac", "dc", "noise", "op", "disto", "hb", "sens"}
_KNOWN = re.compile(
    r"\.(op|opt\w*|width|title|end|temp(=.*)?|dc|noise|tf|pz|sens|disto|four|fft|meas\w*|nodeset|backanno|lin|net|sp"
    r"|(un)?prot\w*|preprocess|graph|result|csparam|print|plot|probe|save|ac|tran|ic|dcvolt|step)"
)
# The first two skip the operating point. The others only tell LTspice what to keep.
_FROM_REST, _TRAN_FLAGS = {"uic", "noop"}, {"nodiscard", "steady"}


def apply_commands(deck: Deck, commands: list[Statement], parameters: Parameters, circuit: Circuit) -> None:
    """A faulty analysis line does not stop a reduction, which does not need it."""
    probed: list[str] = []
    for statement in commands:
        command, *fields = words(re.sub(r"(?i)\b([vi])\s+\(", r"\1(", statement.text))
        command, lowered = command.lower(), [word.lower() for word in fields]
        try:
            if command == ".ac":
                _read_band(lowered, parameters, circuit)
            elif command == ".tran":
                _read_transient(lowered, parameters, circuit)
            elif command in (".ic", ".dcvolt"):
                held = node_values(statement.text)
                circuit.initial.named += [(a, b, parameters.evaluate(value, "current")) for a, b, value in held]
        except (EkmorError, ValueError):
            circuit.notes.append(f"The {command} line {statement.line} was not understood, and is ignored.")
        if command in (".print", ".plot", ".probe", ".save") and not _OTHER_ANALYSES.intersection(lowered[:1]):
            (circuit.printed if command == ".print" else probed).extend(filter(_PROBE.fullmatch, fields))
        if command.startswith(".meas"):
            deck.dialect.has_measurements = True
        if not _KNOWN.fullmatch(command):
            deck.dialect.pass_over("Ignored commands", command)
    circuit.printed = circuit.printed or probed


def _read_band(fields: list[str], parameters: Parameters, circuit: Circuit) -> None:
    start = {"list": 1, "poi": 2, "dec": 2, "oct": 2, "lin": 2}.get("".join(fields[:1]), 1)
    limits = fields[start:] if fields[:1] in (["list"], ["poi"]) else fields[start : start + 2]
    hz = [parameters.evaluate(word) for word in limits]
    low, high = min(hz), max(hz)
    if not (1e-20 < high < 1e30 and low >= 0) or hz[0] > hz[-1]:
        raise ValueError
    circuit.band = (low if low > 1e-30 else min(1.0, high / 1e3), high)


def _read_transient(fields: list[str], parameters: Parameters, circuit: Circuit) -> None:
    leading, options = assignments([word for word in fields if word not in {*_FROM_REST, *_TRAN_FLAGS, "startup"}])
    times = [parameters.evaluate(word) for word in leading]
    # LTspice gives the stop time alone, or a step of zero.
    step, stop, start, *_ = (0.0, *times, 0.0) if len(times) == 1 else (*times, 0.0)
    start = parameters.evaluate(options["start"]) if "start" in options else start
    if not (step >= 0 and 0 <= start < stop):
        raise ValueError
    circuit.transient = Transient(step or stop / 1000, stop, start)
    circuit.initial.skips_dc = not _FROM_REST.isdisjoint(fields)
    ignored = [*options.keys() - {"start"}, *{"startup"}.intersection(fields)]
    parameters.context.dialect.pass_over("Ignored fields of .tran", *ignored)
