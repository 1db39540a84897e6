"""Where simulators read the same text differently, and the record of what was assumed or passed over."""

from typing import NamedTuple

from ekmor_gpu._choices import DIALECTS
from ekmor_gpu._errors import listed, require_choice


class Difference(NamedTuple):
    """`usual` is what is taken by default. The dialects `others` take `other`."""

    subject: str
    usual: str
    other: str
    others: str
    is_transient: bool = False  # it matters to `ekmor tran` alone


LOG = Difference("log()", "the natural logarithm", "the logarithm to base 10", "xyce")
CARET = Difference("the operator ^", "a power", "an exclusive or", "xyce ltspice")
NEGATIVE_POWER = Difference("a power of a negative number", "signed", "that of its magnitude", "ngspice")
PWR = Difference("pwr() of a negative number", "the power of its magnitude", "signed", "hspice xyce")
POW = Difference("pow() with a fraction", "the full power", "the power to the whole part", "hspice")
NINT = Difference("nint() of a half", "the even neighbour", "the one further from zero", "hspice xyce ltspice")
MEGA_X = Difference("the suffix x", "mega", "a unit letter", "ngspice ltspice")
INNER_SUFFIX = Difference("digits after a suffix, as in 4k7", "a fraction", "no part of it", "ngspice hspice xyce")
AMPERES = Difference("the suffix A of a parameter", "amperes", "atto", "hspice")
ATTO = Difference("the suffix a of a parameter", "atto", "a unit letter", "xyce ltspice")
SIBLING = Difference(
    "an instance's value that names a parameter of its subcircuit",
    "the subcircuit's",
    "the caller's",
    "hspice xyce ltspice",
)
SHADOWING = Difference("a parameter that the top level defines too", "the local one", "the top level's", "hspice")
GLOBAL_PIN = Difference("a pin that is named as a global node", "that node", "a pin", "xyce ltspice")
DOLLAR_GLOBAL = Difference("a node named $G_...", "global", "local", "ngspice hspice")
NARROW = Difference("a model's NARROW", "a loss of width alone", "one loss of both length and width", "xyce")
MULTIPLIER = Difference("R=, C= or L= in a model", "a multiplier", "a default value", "ngspice hspice")
DEFAULT_VALUE = Difference("R= in a model after a value", "a default value", "a multiplier", "xyce ltspice")
ROOM = Difference("the temperature that is not given", "27 degrees Celsius", "25 degrees Celsius", "hspice")
GSHUNT = Difference("the option gshunt", "a conductance from each node to ground", "of no effect", "ngspice xyce")
COIL_LOSS = Difference("an inductor without Rser", "lossless", "having 1 milliohm", "ltspice")
PLUS_TIME = Difference("a PWL time with a plus sign", "absolute", "relative to the one before", "ltspice")
ZERO_TIME = Difference("a PULSE width or an EXP delay of 0", "zero", "left to its default", "ngspice", True)
IC_ALONE = Difference("IC= without uic", "of no effect", "a value that the operating point holds", "xyce", True)


class Dialect:
    """One reading of one netlist. With no name, each difference has its usual reading."""

    def __init__(self, name: str | None = None) -> None:
        if name is not None:
            require_choice("dialect", name, DIALECTS)
        self.name = name
        self.has_measurements = False
        self._met: dict[Difference, None] = {}
        self._passed_over: dict[str, dict[str, None]] = {}

    def differs(self, difference: Difference) -> bool:
        """Whether the other reading holds. It leaves no note."""
        return self.name in difference.others.split()

    def meets(self, difference: Difference) -> bool:
        """The same, for something that the file uses."""
        self._met[difference] = None
        return self.differs(difference)

    def pass_over(self, what: str, *names: str) -> None:
        """Records things that were not honoured, for a note that begins with `what`."""
        if names:
            self._passed_over.setdefault(what, {}).update(dict.fromkeys(name[:60] for name in names))

    def notes(self) -> list[str]:
        passed = [f"{what}: {listed(list(names), 12)}." for what, names in self._passed_over.items()]
        return passed + [self._note(difference) for difference in self._met if not difference.is_transient]

    def transient_notes(self) -> list[str]:
        measured = ["The .meas lines were not evaluated. The summary has the extremes."] * self.has_measurements
        return measured + [self._note(difference) for difference in self._met if difference.is_transient]

    def _note(self, difference: Difference) -> str:
        taken, left = difference.usual, difference.other
        if self.differs(difference):
            taken, left = left, taken
        opening = f"Simulators differ on {difference.subject}. It was read as {taken}"
        if self.name:
            return f"{opening}, for --dialect {self.name}."
        return f"{opening}; --dialect {difference.others.split()[0]} reads it as {left}."
