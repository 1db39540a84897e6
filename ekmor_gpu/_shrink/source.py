"""A netlist with its includes as one text, which remembers where its lines came from."""

import os
import re
from bisect import bisect_right
from pathlib import Path

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spectre.translation import Translator, ends_as_spectre, starts_as_spectre
from ekmor_gpu._readers.spice.deck import MAX_INCLUDES, MAX_NESTING, Deck, find_file
from ekmor_gpu._readers.spice.dialect import Dialect
from ekmor_gpu._readers.spice.lines import Statement, without_comment, words
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._types import Array

_INCLUDE = re.compile(rb'(?im)^[ \t]*(?:\.|(?=include[ \t]+"))(inc|incl|include|lib)[ \t]+(.*)')
_END = re.compile(rb"(?im)^[ \t]*\.end[ \t]*$")


class Source:
    """Libraries, and includes by an absolute path outside the netlist's folder, are the PDK's. They stay includes."""

    def __init__(self, path: str, text: bytes, output: str) -> None:
        self.files, self.outside = [path], list[str]()
        self._folder, self._target = Path(path).resolve().parent, Path(output).resolve().parent
        self._pieces: list[bytes] = []
        self._origins: list[tuple[int, str, int]] = []  # the first line of each piece, its file, and its line there
        self._lines = 0
        self._expanded: dict[
            str, tuple[slice, slice, bool]
        ] = {}  # the pieces and files that an include added, and its end
        self._add(path, text, [os.path.realpath(path)])
        self.text = b"".join(self._pieces)
        del self._pieces

    def where(self, line: int) -> str:
        first, path, own = self._origins[max(bisect_right(self._origins, line, key=lambda origin: origin[0]) - 1, 0)]
        return f"{path}, line {own + line - first}"

    def _add(self, path: str, text: bytes, including: list[str]) -> bool:
        """Returns whether the file ends in Spectre's syntax."""
        at, line, is_spectre = 0, 1, starts_as_spectre(path)
        for match in _INCLUDE.finditer(text):
            line += self._append(text[at : match.start()], path, line)
            is_spectre = ends_as_spectre(text[at : match.start()], is_spectre)
            at, arguments = match.end(), without_comment(f". {match[2].decode()}")[2:]
            name = (words(arguments) or [""])[0]
            found = find_file(arguments, [path, self.files[0]]) or find_file(name, [path, self.files[0]])
            is_anchored = name.strip("\"'")[:1] in ("/", "~", "$")
            is_foreign = is_anchored and not (found and Path(found).resolve().is_relative_to(self._folder))
            if match[1].lower() == b"lib" or is_foreign or re.search(r"\ssection\s*=", arguments):
                self.outside += [found] if found else []
                self._append(match[0] if is_anchored or not found else self._rebased(match[0], name, found), path, line)
            else:
                self._switch(is_spectre, starts_as_spectre(found or ""), path, line)
                ends_so = self._include(found, name, including, f"{path}, line {line}")
                self._switch(ends_so, is_spectre, path, line)
        self._append(text[at:], path, line)
        return ends_as_spectre(text[at:], is_spectre)

    def _switch(self, is_spectre: bool, wanted: bool, path: str, line: int) -> None:
        """Each file starts in a language of its own, and the one that includes it goes on in its own."""
        if is_spectre != wanted:
            self._append(b"simulator lang=%b\n" % (b"spectre" if wanted else b"spice"), path, line)

    def _include(self, found: str | None, name: str, including: list[str], where: str) -> bool:
        if found is None:
            raise EkmorError(f"{where}: the included file {name} was not found. Paths start at the including file.")
        if (real := os.path.realpath(found)) in including:
            raise EkmorError(f"{where}: the include of {name} is recursive: the file includes itself. Break the cycle.")
        if len(including) > MAX_NESTING or len(self.files) > MAX_INCLUDES:
            raise EkmorError(f"{where}: includes are limited to {MAX_NESTING} levels and {MAX_INCLUDES:,} in all.")
        if real in self._expanded:
            pieces, files, is_spectre = self._expanded[real]
            self.files += self.files[files]
            for piece, (_, path, line) in zip(self._pieces[pieces], self._origins[pieces], strict=True):
                self._append(piece, path, line)
            return is_spectre
        first_piece, first_file = len(self._pieces), len(self.files)
        self.files.append(found)
        is_spectre = self._add(found, _END.sub(b"", read_text(found)).rstrip(b"\n") + b"\n", [*including, real])
        self._expanded[real] = slice(first_piece, len(self._pieces)), slice(first_file, len(self.files)), is_spectre
        return is_spectre

    def _rebased(self, line: bytes, name: str, found: str) -> bytes:
        """So that the output finds the same file from its own folder."""
        bare = name.strip("\"'")
        if (self._target / bare).resolve() == Path(found).resolve():
            return line
        path = os.path.relpath(Path(found).resolve(), self._target)
        return line.replace(name.encode(), (f'"{path}"' if " " in path or name != bare else path).encode(), 1)

    def _append(self, piece: bytes, path: str, line: int) -> int:
        self._pieces.append(piece)
        self._origins.append((self._lines + 1, path, line))
        self._lines += (count := piece.count(b"\n"))
        return count


class SourceDeck(Deck):
    """It follows no include, and names the resistors and capacitors, or with `names_all` every element."""

    labelled = "rc"

    def __init__(self, source: Source, names_all: bool) -> None:
        self._source, self.names_all = source, names_all
        super().__init__(source.files[0], source.text, Dialect(), Translator(keeps_all=True))

    def _split(self, text: bytes) -> tuple[Array, list[Statement]]:
        plain, self.statements = super()._split(text)
        return plain, self.statements

    def _include(self, statement: Statement, arguments: str, is_library: bool) -> None:
        """What is left is the PDK's."""

    def where(self, statement: Statement) -> str:
        return self._source.where(statement.line)
