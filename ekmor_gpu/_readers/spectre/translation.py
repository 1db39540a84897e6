"""Spectre's statements as SPICE's, each on the lines that it came from."""

import re
from collections.abc import Callable, Iterator

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spectre.blocks import Blocks
from ekmor_gpu._readers.spectre.names import Spellings, node_spellings, value_in_spice
from ekmor_gpu._readers.spectre.primitives import (
    LETTERS,
    MODEL_PARAMETERS,
    TRANSFORMER,
    UNSUPPORTED,
    fields_of,
    renamed,
)

SWITCH = re.compile(rb"(?im)^[ \t]*simulator[ \t]+lang[ \t]*=[ \t]*(spectre|spice)\b.*")
WORD = r"(?:\\\S|[^\s()\\])+"
_COMMENT = re.compile(r'("[^"]*"|\\\S)|//.*|^\s*\*.*')
KEY = re.compile(r"(?<![^\s)])([A-Za-z_][\w.!]*)\s*=(?!=)")
_KEYWORDS = {"subckt", "ends", "parameters", "model", "include", "global", "save", "ic", "section", "endsection"}
_SAME_IN_SPICE = {"ends": ".ends", "section": ".lib", "endsection": ".endl"}
_CONTROLS = {"dc", "noise", "xf", "sp", "stb", "pz", "pss", "pac", "pnoise", "hb", "info", "set", "check", "assert"}
# Spectre chooses its own steps, so a run that names none gets so many rows.
_ROWS = 1000
# A parameter of this name tells the reader that an instance's values are worked out where it stands.
IN_SPECTRE = "given_in_spectre"
_INSENSITIVE = re.compile(rb"(?i)\binsensitive[ \t]*=[ \t]*yes")
_DEFINED = re.compile(rf"(?m)^\s*(?:inline\s+)?(subckt|model)\s+({WORD})[ \t]*(\w*)")
# The names that follow a whole value are parameters without a default.
_WITHOUT_DEFAULT = re.compile(r"(?<=[\w.)])(\s+[A-Za-z_]\w*)+$")


def starts_as_spectre(path: str) -> bool:
    return bool(re.search(r"\.scs(\.(gz|bz2|xz))?$", path))


def ends_as_spectre(text: bytes, at_first: bool) -> bool:
    switches = SWITCH.findall(text) if has_switch(text) else []
    return switches[-1].lower() == b"spectre" if switches else at_first


def has_switch(text: bytes) -> bool:
    """One byte is found many times faster than a pattern, and large netlists of plain elements hold no equals sign."""
    return b"=" in text and bool(SWITCH.search(text))


class Translator:
    """It serves all files of one netlist. One that `keeps_all` passes what it cannot read on as devices."""

    def __init__(self, keeps_all: bool = False) -> None:
        self._keeps_all = keeps_all
        self.nodes, self._masters, self._instances = node_spellings(), Spellings(), Spellings()
        self._parameters, self._ignores_case = Spellings(), False
        # SPICE's multiplier must keep its name.
        self._parameters("m")
        self._kinds: dict[str, str] = {}  # of the masters that the netlist defines
        self._transformers = 0
        self._has_ground = False
        self.spectre_lines: list[range] = []  # of the latest text

    def in_spice(self, text: bytes, path: str, where: Callable[[int], str]) -> bytes:
        is_spectre, self.spectre_lines = starts_as_spectre(path), []
        if not is_spectre and not has_switch(text):
            return text
        pieces, parts, line, transformers = [], SWITCH.split(text), 1, self._transformers
        switches = [b"", *(switch[0] for switch in SWITCH.finditer(text))]
        for switch, language, part in zip(switches, [b"spectre" * is_spectre, *parts[1::2]], parts[::2], strict=True):
            self._ignores_case = bool(_INSENSITIVE.search(switch))
            for names in (self.nodes, self._masters, self._instances, self._parameters):
                names.ignores_case = self._ignores_case
            count = part.count(b"\n")
            if language.lower() == b"spectre":
                self.spectre_lines.append(range(line, line + count + 1))
                part = self._part(part.decode(), line, where).encode()
            pieces.append(part)
            line += count
        return b"".join(pieces) + TRANSFORMER.encode() * (self._transformers > transformers == 0)

    def _part(self, text: str, first_line: int, where: Callable[[int], str]) -> str:
        lines = [_COMMENT.sub(lambda match: match[1] or "", line).strip() for line in text.split("\n")]
        written, definitions = [""] * len(lines), list[int]()
        for keyword, name, kind in _DEFINED.findall("\n".join(lines)):
            self._kinds[self._masters(name)] = kind if keyword == "model" else keyword
        blocks = Blocks(self._value)
        for first, last, statement in _statements(lines):
            try:
                of_a_block = None if self._keeps_all else blocks.translated(statement)
                own = self._statement(statement) if of_a_block is None else of_a_block
            except EkmorError as error:
                raise EkmorError(f"{where(first_line + first)}: {error}") from None
            # An instance may set any of its subcircuit's parameters.
            if own.startswith(".param") and definitions:
                written[definitions[-1]] += own.removeprefix(".param")
                continue
            if own.startswith(".subckt"):
                definitions.append(first)
            elif own.startswith(".ends") and definitions:
                definitions.pop()
            written[first : last + 1] = [own, *["+" if own else ""] * (last - first)]
        if blocks.is_open:
            raise EkmorError(f"{where(first_line + len(lines) - 1)}: a block in braces is never closed. Add its }}.")
        return "\n".join(written)

    def _statement(self, statement: str) -> str:
        head, *pairs = KEY.split(statement)
        given = {key: text.strip() for key, text in zip(pairs[::2], pairs[1::2], strict=True)}
        keyword, *rest = re.findall(WORD, head.removeprefix("inline ")) or [""]
        if keyword in ("if", "else"):
            raise EkmorError("an if block of Spectre cannot be shrunk. Write the netlist without it.")
        if self._ignores_case:
            given = {key.lower(): text for key, text in given.items()}
            keyword = keyword.lower() if keyword.lower() in _KEYWORDS else keyword
            rest[-1:] = [word.lower() if word.lower() in (*LETTERS, *_CONTROLS) else word for word in rest[-1:]]
        if keyword in _SAME_IN_SPICE:
            return " ".join([_SAME_IN_SPICE[keyword], *rest])
        if keyword in ("library", "endlibrary"):
            return ""
        if keyword == "include":
            return f"{'.lib' if 'section' in given else '.include'} {head[7:].strip()} {given.get('section', '')}"
        if keyword == "parameters":
            return ".param " + self._assigned({key: _WITHOUT_DEFAULT.sub("", text) for key, text in given.items()})
        if keyword == "subckt" and rest:
            return " ".join([".subckt", self._masters(rest[0]), *map(self.nodes, rest[1:])])
        if keyword == "model" and rest[1:] and rest[1] in MODEL_PARAMETERS and not self._keeps_all:
            values = renamed(f"the model {rest[0]}", given, MODEL_PARAMETERS[rest[1]], self._value)
            return " ".join([".model", self._masters(rest[0]), LETTERS[rest[1]], *values])
        if keyword == "model" and len(rest) > 1:
            return f".model {self._masters(rest[0])} {rest[1]}"
        if keyword == "global" and rest:
            return self._global(rest)
        if keyword == "save":
            return ".print tran " + " ".join(map(self._probe, rest))
        if keyword == "ic":
            return ".ic " + " ".join(f"v({self.nodes(node)})={self._value(volts)}" for node, volts in given.items())
        is_control = not rest or (rest[-1] in (*_CONTROLS, "tran", "ac", "options") and not self._kind_of(rest[-1]))
        if is_control or "{" in head:
            return self._control(rest[-1] if rest else keyword, given, statement)
        return self._instance(keyword, [*map(self.nodes, rest[:-1])], rest[-1], given)

    def _global(self, names: list[str]) -> str:
        """The first global node of a netlist is its ground."""
        if not self._has_ground:
            self.nodes.in_spice[names.pop(0).replace("\\", "")], self._has_ground = "0", True
        return " ".join([".global", *map(self.nodes, names)])

    def _probe(self, name: str) -> str:
        source, _, terminal = name.partition(":")
        *path, own = [source] if source in self.nodes.in_spice else re.split(r"(?<!\\)\.", source)
        inside = "".join(f"{self._element('X', instance)}." for instance in path)
        return f"i({inside}{self._element('V', own)})" if terminal else f"v({inside}{self.nodes(own)})"

    def _kind_of(self, master: str) -> str:
        """That of a model, or "subckt", if the netlist defines the master."""
        is_known = self._ignores_case or master in self._masters.in_spice
        return self._kinds.get(self._masters(master), "") if is_known else ""

    def _control(self, kind: str, given: dict[str, str], statement: str) -> str:
        if self._keeps_all:
            names = re.findall(WORD, statement.replace("=", " "))
            return ".spectre " + " ".join(self.nodes.in_spice.get(name, name.replace("\\", "")) for name in names)
        if kind == "tran" and "stop" in given:
            step = given.get("strobeperiod") or given.get("step") or f"({given['stop']})/{_ROWS}"
            return f".tran {self._value(step)} {self._value(given['stop'])}" + " uic" * (given.get("skipdc") == "yes")
        if kind == "ac" and given.keys() >= {"start", "stop"} and not given.keys() & {"param", "dev", "mod"}:
            return f".ac dec 10 {self._value(given['start'])} {self._value(given['stop'])}"
        if kind == "options":
            return ".options " + " ".join(f"{key}={self._value(given[key])}" for key in given.keys() & {"temp", "tnom"})
        if kind not in (*_CONTROLS, "ac", "nodeset"):
            raise EkmorError(f"'{statement[:60]}' is not an instance, which is a name, its nodes and a master.")
        return f".{kind}"

    def _instance(self, name: str, nodes: list[str], master: str, given: dict[str, str]) -> str:
        kind = self._kind_of(master)
        if not self._keeps_all and (fields := self._special(name, master, kind, given)):
            return " ".join([fields[0], *nodes, *fields[1:]])
        if master in LETTERS and not kind:
            try:
                if len(nodes) != (wanted := {"K": 0, "E": 4, "G": 4}.get(LETTERS[master], 2)):
                    raise EkmorError(f"a {master} is read with {wanted} nodes, and {name} has {len(nodes)}.")
                fields = fields_of(master, given, self._value, self._element)
                return " ".join([self._element(LETTERS[master], name), *nodes, *fields])
            except EkmorError:
                if not self._keeps_all:
                    raise
        marks = [f"{IN_SPECTRE}=1"] * bool(given and not self._keeps_all)
        return " ".join([self._element("X", name), *nodes, self._masters(master), self._assigned(given), *marks])

    def _special(self, name: str, master: str, kind: str, given: dict[str, str]) -> list[str]:
        """The name and the fields of a passive with a model card, a port, a line or a transformer."""

        def values(*keys: str, **others: str) -> list[str]:
            return renamed(f"{name}, a {kind or master},", given, {key: key for key in keys} | others, self._value)

        if kind in MODEL_PARAMETERS:
            letter = LETTERS[kind]
            return [
                self._element(letter, name),
                self._masters(master),
                *values(letter.lower(), "l", "w", "m", "tc1", "tc2", "ic"),
            ]
        if kind:
            return []
        if master == "port":
            given = {"r": "50"} | {
                key: text for key, text in given.items() if key != "num" and (key, text) != ("type", "dc")
            }
            return [self._element("R", name), *values("r", "m")]
        if master == "tline":
            given = {"z0": "50"} | given
            return [self._element("T", name), *values("z0", "td", "f", "nl", "m")]
        if master == "transformer":
            self._transformers += 1
            return [self._element("X", name), "spectre_transformer", *values("n1", "n2", "m"), f"{IN_SPECTRE}=1"]
        if master in UNSUPPORTED:
            raise EkmorError(f"{name} is Spectre's {master}, which is not read. Write it with linear primitives.")
        return []

    def _element(self, letter: str, name: str) -> str:
        """SPICE takes an element's kind from its first letter."""
        name = self._instances(name)
        return name if name[0].upper() == letter else f"{letter}_{name}"

    def _value(self, text: str) -> str:
        return value_in_spice(text, self._parameters)

    def _assigned(self, given: dict[str, str]) -> str:
        return " ".join(f"{self._parameters(key)}={self._value(text)}" for key, text in given.items())


def _statements(lines: list[str]) -> Iterator[tuple[int, int, str]]:
    """The first and the last line of each, and its text."""
    first, last, parts, goes_on = 0, 0, list[str](), False
    for at, line in enumerate(lines):
        if not line:
            goes_on = False
            continue
        if not (parts and (goes_on or line[0] == "+")):
            if parts:
                yield first, last, " ".join(parts)
            first, parts = at, []
        last, goes_on = at, line.endswith("\\")
        parts.append(line.removeprefix("+").removesuffix("\\"))
    if parts:
        yield first, last, " ".join(parts)
