"""What holds for all nets of a SPEF file: its units, its name map and its comments."""

import re
from collections.abc import Mapping

from ekmor_gpu._circuit.values import factor_of, keys_matching, require_positive
from ekmor_gpu._errors import EkmorError

_UNITS = {
    "C": {"F": 1.0, "UF": 1e-6, "NF": 1e-9, "PF": 1e-12, "FF": 1e-15, "AF": 1e-18},
    "R": {"OHM": 1.0, "KOHM": 1e3},
    "L": {"HENRY": 1.0, "H": 1.0, "MH": 1e-3, "UH": 1e-6, "NH": 1e-9, "PH": 1e-12},
}
# A header shows within so many bytes, whatever comments come first.
START_BYTES = 20_000
_CORNERS = ("min", "typ", "max")
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# Within a name, /*4 is a slash and an index of the name map.
COMMENT = re.compile(rb'"[^"\n]*"|\\.|(//.*|/\*(?:(?<!\S..)|(?!\d))(?s:.*?)(?:\*/|\Z))')
_INDEX = re.compile(r"(?<!\\)\*\d+")
# These begin with a fixed character, which a search finds many times faster.
KEYWORD, COMMENT_START = re.compile(r"\*(?<!\S\*)[A-Za-z]\w*"), re.compile(rb"/[/*]")
# Those of the header and of *CONN that are read, or that do not bear on the parasitics.
KNOWN = {"*SPEF", "*DESIGN", "*DATE", "*VENDOR", "*PROGRAM", "*VERSION", "*DESIGN_FLOW", "*DIVIDER", "*DELIMITER"}
KNOWN |= {"*BUS_DELIMITER", "*T_UNIT", "*C_UNIT", "*R_UNIT", "*L_UNIT", "*NAME_MAP", "*POWER_NETS", "*GROUND_NETS"}
KNOWN |= {"*PORTS", "*PHYSICAL_PORTS", "*VARIATION_PARAMETERS", "*C", "*L", "*S", "*D", "*N", "*V"}


def is_spef(text: bytes) -> bool:
    start = re.sub(rb"//.*|/\*(?s:.*?)\*/", b"", text[:START_BYTES])
    return bool(re.match(rb'\s*\*SPEF\s+"', start, re.I) or re.search(rb"(?m)^\s*\*C_UNIT\s+\S+\s+[PF]F", start))


def without_comments(text: bytes) -> bytes:
    """The text with a blank for each comment. Its lines keep their numbers."""
    if not COMMENT_START.search(text):
        return text
    return COMMENT.sub(lambda match: b" " + b"\n" * match[1].count(b"\n") if match[1] else match[0], text)


def _section(keyword: str, text: str) -> str:
    """What stands between that keyword and the next."""
    if not (start := re.search(rf"\*(?i:{keyword})\s", text)):
        return ""
    end = KEYWORD.search(text, start.end())
    return text[start.end() : end.start() if end else None]


class SpefHeader:
    """All that comes before the first net. `quoted` is that text, without its comments.

    `units` are the file's own, by kind of element. A number is read in `scales`, which have the user's factors in them.
    """

    def __init__(self, path: str, quoted: str, corner: str | None, scale: Mapping[str, float]) -> None:
        if corner not in (None, *_CORNERS):
            raise EkmorError(f"corner must be min, typ or max, not {corner!r}.")
        self.path, self.text, self.corner = path, quoted, _CORNERS.index(corner or "typ")
        self.units: dict[str, float] = {}
        header = re.sub(r'"[^"\n]*"', '""', quoted)
        self.ignored = [word for word in dict.fromkeys(KEYWORD.findall(header)) if word.upper() not in KNOWN]
        for kind, factor, unit in re.findall(r"\*(?i:([CRL])_UNIT)\s+(\S+)\s+(\S+)", header):
            size = _UNITS[kind.upper()].get(unit.upper())
            if not (size and re.fullmatch(NUMBER, factor) and 0 < float(factor) < 1e30):
                raise EkmorError(f"{self.path}: *{kind}_UNIT {factor} {unit} is not a unit of SPEF. Check the header.")
            self.units[kind.upper()] = float(factor) * size
        require_positive(scale)
        if unmatched := scale.keys() - {key for kind in _UNITS for key in keys_matching(kind, scale)}:
            raise EkmorError(f"{path}: no element matches {min(unmatched)}. Those of SPEF are all named R, C or L.")
        self.scales = {kind: size * factor_of(kind, scale) for kind, size in self.units.items()}
        self.delimiter = (re.findall(r"\*(?i:DELIMITER)\s+(\S)", header) or [":"])[0]
        mapped = _section("NAME_MAP", quoted)
        entries = mapped.split()
        if '"' in mapped:
            entries = [inside or bare for inside, bare in re.findall(r'"([^"\n]+)"|(\S+)', mapped)]
        self.names = dict(zip(entries[0::2], entries[1::2], strict=False))
        if len(entries) % 2 or not all(map(_INDEX.fullmatch, self.names)):
            raise EkmorError(f"{self.path}: the *NAME_MAP is damaged. Each entry is an index and a name, as in *1 clk.")
        if len(self.names) < len(entries) // 2:
            for index, name in zip(entries[0::2], entries[1::2], strict=True):
                if self.names[index] != name:
                    raise EkmorError(
                        f"{self.path}: the *NAME_MAP gives {index} to both {name} and {self.names[index]}."
                    )
        self.grounds = {self.expanded(name, 1) for name in _section("GROUND_NETS", header).split()}

    def expanded(self, name: str, line: int) -> str:
        try:
            return _INDEX.sub(lambda index: self.names[index[0]], name) if "*" in name else name
        except KeyError as error:
            raise EkmorError(f"{self.path}, near line {line}: {error.args[0]} is not in the *NAME_MAP.") from None
