"""The files of numbers that elements name: the points of a PWL source, and the matrices of a line."""

import re
from collections.abc import Callable

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._readers.spice.deck import find_file
from ekmor_gpu._readers.spice.numbers import number
from ekmor_gpu._readers.text import read_text

# From a file's name to the words of each of its rows.
Tables = Callable[[str], list[list[str]]]


class MissingTable(EkmorError):
    """An element names a file that is not there."""


def read_table(name: str, beside: list[str]) -> list[list[str]]:
    """Leading rows without any number are headings, as a spreadsheet writes them."""
    if (path := find_file(name, beside)) is None:
        raise MissingTable(f"the file {name} was not found. Paths start at the netlist that names it.")
    rows: list[list[str]] = []
    for at, line in enumerate(read_text(path).decode().split("\n"), 1):
        # A semicolon between numbers parts columns, and a comma is then a decimal mark.
        if re.fullmatch(r'\s*"?[-+.,\w]+"?\s*(;\s*"?[-+.,\deE]+"?\s*)+;?\s*', line):
            line = line.replace(",", ".").replace(";", " ")
        if not (fields := re.findall(r'[^\s,()"]+', re.split(r"[*#;$]|//", line)[0].lstrip().removeprefix("+ "))):
            continue
        is_number = [number(word) is not None for word in fields]
        if all(is_number):
            rows.append(fields)
        elif rows or any(is_number):
            raise EkmorError(f"{path}, line {at}: {fields[is_number.index(False)][:60]} is not a number.")
    return rows
