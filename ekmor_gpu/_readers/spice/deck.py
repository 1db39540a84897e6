"""A netlist and the files that it includes, sorted into subcircuit definitions."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ekmor_gpu._circuit.names import spice_names
from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spectre.translation import Translator
from ekmor_gpu._readers.spice.dialect import Dialect
from ekmor_gpu._readers.spice.expressions import Model
from ekmor_gpu._readers.spice.lines import Statement, assignments, split_file, ungrouped, words
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._types import Array

MAX_NESTING = 100
MAX_INCLUDES = 100_000

_SKIPPED_BLOCKS = {".control": ".endc", ".data": ".enddata"}
_ALTERING = re.compile(r"(alter\w*|option|set\s+temp)\b", re.I)
_SPECTRE = re.compile(r"(inline\s+)?subckt\s|\S+\s*\(.*\)\s+(resistor|capacitor)\s", re.I)


@dataclass(eq=False)
class Block:
    """The body of the netlist, of a subcircuit, or of a branch of .if."""

    elements: list[Array | Statement] = field(default_factory=list)
    instances: list[Statement] = field(default_factory=list)
    choices: list[list[tuple[Statement | None, "Block"]]] = field(default_factory=list)
    parameters: dict[str, str] = field(default_factory=dict)
    models: dict[str, Model] = field(default_factory=dict)
    commands: list[Statement] = field(default_factory=list)


@dataclass(eq=False)
class Definition:
    name: str
    statement: Statement
    outer: "Definition | None" = None
    pins: list[str] = field(default_factory=list)
    defaults: dict[str, str] = field(default_factory=dict)
    body: Block = field(default_factory=Block)
    functions: dict[str, tuple[list[str], str]] = field(default_factory=dict)
    inner: dict[str, "Definition"] = field(default_factory=dict)
    last_line: int = 0

    def find(self, name: str) -> "Definition | None":
        return self.inner.get(name.lower()) or (self.outer.find(name) if self.outer else None)


class Deck:
    """A netlist's statements, in the blocks and the definitions that they belong to."""

    # The kinds of elements that others refer to by name, and whether the rest keep their names too.
    labelled, names_all = "vleh", True

    def __init__(self, path: str, text: bytes, dialect: Dialect, spectre: Translator | None = None) -> None:
        self.spectre = spectre or Translator()
        self.dialect = dialect
        self.nodes, self.labels = spice_names(), spice_names()
        self.nodes.add("0")
        self.files = [path]
        self.multipliers: dict[int, float | None] = {}  # see Circuit
        self.top = Definition("", Statement("", 0, 1))
        self.model_names: set[str] = set()
        self.global_nodes: set[int] = set()
        self.notes: list[str] = []
        self._open: list[tuple[Statement, Definition, Block]] = [(self.top.statement, self.top, self.top.body)]
        self._scanned: dict[str, tuple[Array, list[Statement]]] = {}
        self._including = [(os.path.realpath(path), "")]
        self._include_count = 0
        plain, statements = self._split(text)
        if statements and statements[0].line == 1 and not re.match(r"\.[a-z]", statements[0].text, re.I):
            statements[0].may_be_title = True
        self._read(plain, statements, "")
        if len(self._open) > 1:
            with self.at(self._open[-1][0]):
                raise EkmorError("this block is never closed. Add its .ends or .endif; the file may be truncated.")

    def _split(self, text: bytes) -> tuple[Array, list[Statement]]:
        """Of the latest file."""
        file = len(self.files) - 1
        try:
            text = self.spectre.in_spice(text, self.files[file], lambda line: self.where(Statement("", file, line)))
        except EkmorError as error:
            raise _Located(str(error)) from None
        plain, statements = split_file(text, file, self.nodes, self.labels, self.labelled, self.names_all)
        for statement in statements[:200]:
            if _SPECTRE.match(statement.text) and (statement.line > 1 or "=" in statement.text):
                remedy = "Put `simulator lang=spectre` above it, or name the file .scs."
                raise self.located(EkmorError(f"this is Spectre's syntax. {remedy}"), statement)
        return plain, statements

    @contextmanager
    def at(self, statement: Statement) -> Iterator[None]:
        """Gives the errors of a statement its file and line."""
        try:
            yield
        except EkmorError as error:
            raise self.located(error, statement) from None

    def located(self, error: EkmorError, statement: Statement) -> EkmorError:
        if isinstance(error, _Located):
            return error
        return _Located(f"{self.where(statement)}: {error}")

    def where(self, statement: Statement) -> str:
        return f"{self.files[statement.file]}, line {statement.line}"

    def _read(self, plain: Array, statements: list[Statement], section: str) -> bool:
        """Reads the named library section, or all that is outside of sections. True if it was found."""
        ends = np.searchsorted(plain["line"], [statement.line for statement in statements]).tolist()
        inside, skip_to, begin, found = "", "", 0, not section
        for statement, end in zip(statements, ends, strict=True):
            active = inside == section and not skip_to
            if active and end > begin:
                self._open[-1][2].elements.append(plain[begin:end])
            begin = end
            if statement.text[0] != "." or statement.may_be_title:
                if active:
                    block = self._open[-1][2]
                    (block.instances if statement.text[0] in "xX" else block.elements).append(statement)
                elif skip_to == ".endc" and inside == section and (altering := _ALTERING.match(statement.text)):
                    self.dialect.pass_over("Commands of .control that were not run", altering[1].lower())
                continue
            command = re.split(r"[\s(]", statement.text, maxsplit=1)[0].lower()
            arguments = statement.text[len(command) :].strip()
            if skip_to:
                skip_to = "" if command == skip_to else skip_to
            elif command == ".lib" and len(words(arguments)) == 1 and not self._names_file(statement, arguments):
                inside = arguments.lower()
                found |= inside == section
            elif command == ".endl":
                inside = ""
            elif command in _SKIPPED_BLOCKS:
                skip_to = _SKIPPED_BLOCKS[command]
            elif command in (".end", ".alter") and statement.file == 0 and active:
                rest = [later for later in statements if later.line > statement.line and later.text[0] != "."]
                if end < len(plain) or rest:
                    self.notes.append(f"What follows {command} on line {statement.line} was not read.")
                return found
            elif active:
                with self.at(statement):
                    self._command(command, arguments, statement)
        if skip_to or inside:
            raise EkmorError(f"{self.files[statements[0].file]}: {skip_to or '.endl'} is missing. Add it.")
        if not section and begin < len(plain):
            self._open[-1][2].elements.append(plain[begin:])
        return found

    def _command(self, command: str, arguments: str, statement: Statement) -> None:
        _, definition, block = self._open[-1]
        if command in (".include", ".inc", ".incl", ".lib"):
            self._include(statement, arguments, command == ".lib")
        elif command in (".subckt", ".macro"):
            self._define(statement, definition, arguments)
        elif command in (".ends", ".eom"):
            if definition is self.top or block is not definition.body:
                raise EkmorError(f"{command} closes no subcircuit. Check the .subckt and .if lines above it.")
            definition.last_line = statement.last_line
            self._open.pop()
        elif command in (".if", ".elseif", ".else", ".endif"):
            self._branch(command, Statement(arguments, statement.file, statement.line))
        elif command in (".param", ".params", ".parameter", ".parameters", ".global_param", ".func"):
            _define_parameters(definition, block, arguments, command == ".func")
        elif command == ".global":
            self.global_nodes.update(map(self.nodes.add, words(arguments)))
        elif command == ".connect":
            block.elements.append(Statement(f"R {arguments} 0", statement.file, statement.line))
        elif command == ".model":
            self._define_model(block, arguments)
        elif command in (".ic", ".dcvolt") and definition is not self.top:
            # Each instance has nodes of its own, as for an element.
            block.elements.append(statement)
        elif command in (".print", ".plot", ".probe", ".save") and definition is not self.top:
            self.dialect.pass_over("Ignored commands inside subcircuits", command)
        else:
            (block if definition is self.top else self.top.body).commands.append(statement)

    def _define_model(self, block: Block, arguments: str) -> None:
        leading, values = assignments(words(re.sub(r"^(\S+\s+\w+)\(", r"\1 (", arguments)))
        if len(leading) < 2:
            raise EkmorError(".model needs a name and a kind.")
        flags, inner = assignments(ungrouped(leading[2:]))
        name, model = leading[0].lower(), Model(leading[1].lower(), dict.fromkeys(flags, "1") | values | inner)
        self.model_names.add(name)
        if block.models.setdefault(name, model) != model:
            self.dialect.pass_over("Models that are defined twice, where the first counts", name)

    def _push(self, statement: Statement, definition: Definition, block: Block) -> None:
        if len(self._open) > MAX_NESTING:
            raise EkmorError(f"blocks are nested more than {MAX_NESTING} deep. Look for a missing .ends.")
        self._open.append((statement, definition, block))

    def _define(self, statement: Statement, outer: Definition, arguments: str) -> None:
        leading, defaults = assignments(words(re.sub(r"^([^\s(]+)\(", r"\1 (", arguments)))
        if not (leading := ungrouped(leading)):
            raise EkmorError(".subckt needs a name and its pins.")
        definition = Definition(leading[0], statement, outer, leading[1:], defaults)
        first = outer.inner.setdefault(leading[0].lower(), definition).statement
        if (first.file, first.line) != (statement.file, statement.line):
            self.notes.append(f"The subcircuit {leading[0]} is defined more than once; the first definition is used.")
        self._push(statement, definition, definition.body)

    def _branch(self, command: str, condition: Statement) -> None:
        _, definition, block = self._open[-1]
        if command == ".if":
            block.choices.append([])
        elif block is definition.body:
            raise EkmorError(f"{command} has no .if above it.")
        else:
            self._open.pop()
        if command != ".endif":
            branch = Block()
            self._open[-1][2].choices[-1].append((None if command == ".else" else condition, branch))
            self._push(condition, definition, branch)

    def _resolve(self, statement: Statement, name: str) -> str | None:
        return find_file(name, [self.files[statement.file], self.files[0]])

    def _names_file(self, statement: Statement, name: str) -> bool:
        """`.lib word` opens a section in HSPICE, and includes a file in LTspice."""
        return bool(re.search(r"[./\\\"']", name) and not re.fullmatch(r"\w*\d\.\d\w*", name))

    def _include(self, statement: Statement, arguments: str, is_library: bool) -> None:
        fields = words(arguments) or [""]
        path, section = self._resolve(statement, arguments), ""
        if path is None:
            path = self._resolve(statement, fields[0])
            section = fields[1].strip("\"'").lower() if is_library and len(fields) > 1 else ""
        if path is None and is_library and re.search(r"standard\.(dio|bjt|mos|jft)$", arguments, re.I):
            return  # LTspice's own device models, which a linear circuit does not use
        if path is None:
            raise EkmorError(f"the included file {fields[0]} was not found. Paths start at the including file.")
        key = (os.path.realpath(path), section)
        if key in self._including:
            raise EkmorError(f"the include of {fields[0]} is recursive: the file includes itself. Break the cycle.")
        self._include_count += 1
        if len(self._including) > MAX_NESTING or self._include_count > MAX_INCLUDES:
            raise EkmorError(f"includes are limited to {MAX_NESTING} levels and {MAX_INCLUDES:,} in all.")
        if key[0] not in self._scanned:
            self.files.append(path)
            self._scanned[key[0]] = self._split(read_text(path))
        self._including.append(key)
        if not self._read(*self._scanned[key[0]], section):
            raise EkmorError(f"{fields[0]} has no library section {section}. Check its name.")
        self._including.pop()


def find_file(name: str, beside: list[str]) -> str | None:
    """An included file: beside those that include it, or else in the current folder."""
    name = os.path.expanduser(name.strip("\"'"))
    folders = [*(Path(path).parent for path in beside), Path()]
    # Calibre names its files from the folder that it ran in, so `out/top.sp` includes `out/top.pex`.
    own, parts = folders[0].absolute(), Path(name).parent.parts
    if parts and own.parts[-len(parts) :] == parts and len(parts) < len(own.parts):
        folders.append(own.parents[len(parts) - 1])
    spellings = (name, name.replace("\\", "/"), os.path.expandvars(name))
    paths = (str(folder / spelling) for folder in folders for spelling in spellings)
    return next((path for path in paths if os.path.isfile(path)), None)


class _Located(EkmorError):
    """An error that already names its file and line."""


def _define_parameters(definition: Definition, block: Block, arguments: str, is_function: bool) -> None:
    if is_function:
        arguments = re.sub(r"^(\w+)\s*(\([^)]*\))\s*=?", r"\1\2=", arguments)
    leading, values = assignments(words(arguments))
    if len(leading) % 2:
        raise EkmorError(f"{leading[-1]} has no value. Write name=value.")
    for name, value in (*zip(leading[::2], leading[1::2], strict=True), *values.items()):
        if "(" in name:
            function, *names = re.findall(r"[\w.]+", name.lower()) or [""]
            definition.functions[function] = (names, value)
        else:
            block.parameters[name.lower()] = value
