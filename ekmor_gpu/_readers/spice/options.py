"""The commands that change values: .options, .temp and .step."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, Circuit, of_kind
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice import dialect as differences
from ekmor_gpu._readers.spice.deck import Deck
from ekmor_gpu._readers.spice.dialect import Dialect
from ekmor_gpu._readers.spice.expressions import Parameters
from ekmor_gpu._readers.spice.lines import Statement, words

_NUMERIC = {"temp", "tnom", "scale", "rshunt", "cshunt", "gshunt", "rseries"}
# Xyce's packages that set up solvers and output alone, and those whose options are looked at.
_SOLVER_PACKAGES = re.compile(r"timeint|nonlin(-\w+)?|linsol(-\w+)?|output|restart|hbint|loca|measure|fft|dist")
_PACKAGES = {"device", "parser"}
# Tolerances, iteration, integration, printing, and the defaults of transistors.
_WITHOUT_EFFECT = re.compile(
    r"\w*tol|abs[hiv]\w*|rel[hiqv]\w*|itl\w*|gmin\w*|srcsteps|piv\w+|method|maxord|maxstep|delmax|xmu|lvltim|dvdt"
    r"|accurate|fast|runlvl|converge|dcon|klu|sparse|solver|noopac|noopiter|keepopinfo|num_threads|interp|seed"
    r"|acct|brief|list|node|no(acct|init|mod|page|warn|elck|top)|opts|post\w*|probe|ingold|numdgt|measdgt|measform"
    r"|captab|co|width|limpts|lvlcod|warn\w*|savecurrents|plotwinsize|psf|artist|csdf|autostop|nomarch|filetype"
    r"|def(l|w|ad|as|pd|ps|nrd|nrs)|wl|badmos3|voltlim|debuglevel"
)


@dataclass
class Settings:
    room: float  # degrees Celsius
    given: dict[str, float] = field(default_factory=dict)
    has_ground_alias: bool = False  # the node `ground` is node 0

    temperature = property(lambda self: self.given.get("temp", self.room))
    nominal = property(lambda self: self.given.get("tnom", self.room))
    scale = property(lambda self: self.given.get("scale", 1.0))


def read_settings(deck: Deck, commands: list[Statement], parameters: Parameters) -> Settings:
    settings, temperature = Settings(25.0 if deck.dialect.differs(differences.ROOM) else 27.0), dict[str, float]()
    for statement in commands:
        command, *fields = words(re.sub(r"(?i)^\.temp\s*=", ".temp ", statement.text).lower())
        with deck.at(statement):
            if command == ".temp" and fields:
                temperature["temp"] = parameters.evaluate(fields[0])
                deck.dialect.pass_over("Only the first temperature is used, and not", *fields[1:])
            elif command.startswith(".opt") and not _SOLVER_PACKAGES.fullmatch("".join(fields[:1])):
                _read_options([word for word in fields if word not in _PACKAGES], parameters, settings)
            elif command == ".preprocess" and fields[:1] == ["replaceground"]:
                settings.has_ground_alias = fields[1:] == ["true"]
            elif command == ".preprocess" and fields[:1] != ["removeunused"]:
                deck.dialect.pass_over("Ignored commands", " ".join([command, *fields[:1]]))
    settings.given |= temperature
    parameters.context.constants |= dict.fromkeys(("temper", "temp"), settings.temperature)
    return settings


def _read_options(fields: list[str], parameters: Parameters, settings: Settings) -> None:
    while fields:
        name, has_value, value = fields.pop(0).partition("=")
        if name in _NUMERIC and (has_value or fields):
            settings.given[name] = parameters.evaluate(value or fields.pop(0), "storage")
        elif name == "parhier":
            parameters.context.top_level_wins = value == "global"
        elif not _WITHOUT_EFFECT.fullmatch(name) and not re.match(r"[\d.]", name):
            parameters.context.dialect.pass_over("Ignored options", name)


def define_stepped(commands: list[Statement], parameters: Parameters) -> None:
    """A parameter that only .step defines takes its first value."""
    for statement in commands:
        command, *fields = words(statement.text.lower().replace("=", " "))
        fields = [word for word in fields if word not in ("param", "lin", "dec", "oct", "list")]
        if command == ".step" and len(fields) > 1:
            with suppress(EkmorError):
                if fields[0].isidentifier() and fields[0] != "temp" and not parameters.knows(fields[0]):
                    parameters.evaluate(fields[1])
                    parameters.definitions[fields[0]] = fields[1]
            what = "There is one run, so .step is not followed. A stepped parameter has its .param or its first value"
            parameters.context.dialect.pass_over(what, fields[0])


def add_implied_elements(circuit: Circuit, settings: Settings, dialect: Dialect, is_from_ltspice: bool) -> None:
    """What the options put at every node, or in series with every inductor."""
    given = settings.given
    siemens = 1 / given["rshunt"] if given.get("rshunt") else 0.0
    if given.get("gshunt") and not dialect.meets(differences.GSHUNT):
        siemens += given["gshunt"]
    added = []
    for kind, value in (("r", siemens and 1 / siemens), ("c", given.get("cshunt"))):
        if value:
            added.append(_to_ground(kind, value, np.flatnonzero(circuit.used_nodes())[1:]))
    if given.get("rseries"):
        added.append(_in_series(circuit, of_kind(circuit.elements, "l"), given["rseries"]))
    elif is_from_ltspice or dialect.differs(differences.COIL_LOSS):
        elements = circuit.elements
        couplings = elements[of_kind(elements, "k")]
        is_coupled = np.isin(elements["label"], [couplings["c"], couplings["d"]])
        is_bare = of_kind(elements, "l") & (elements["d"] < 0) & ~is_coupled
        if is_bare.any() and dialect.meets(differences.COIL_LOSS):
            added.append(_in_series(circuit, is_bare, 1e-3))
    if added:
        circuit.elements = np.concatenate([circuit.elements, *added], dtype=ELEMENT)


def _to_ground(kind: str, value: float, nodes: np.ndarray) -> np.ndarray:
    rows = np.zeros(len(nodes), ELEMENT)
    rows["kind"], rows["value"], rows["a"] = ord(kind), value, nodes
    rows["c"] = rows["d"] = rows["label"] = -1
    return rows


def _in_series(circuit: Circuit, chosen: np.ndarray, ohms: float) -> np.ndarray:
    indices = np.flatnonzero(chosen)
    rows = _to_ground("r", ohms, circuit.elements["b"][indices])
    rows["b"] = circuit.elements["b"][indices] = [circuit.nodes.add(f"#rseries{at}") for at in indices.tolist()]
    return rows
