"""A SPICE or DSPF netlist as a network, and the same text again around the shrunk parasitics."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import translate

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, of_kind
from ekmor_gpu._errors import EkmorError, counted, suggest
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._readers.dspf import Directives, is_dspf
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._shrink.devices import PINS, terminals_of
from ekmor_gpu._shrink.lines import Lines
from ekmor_gpu._shrink.network import Network, Shrunk, branches
from ekmor_gpu._shrink.scopes import Scope, Scopes, names_in
from ekmor_gpu._shrink.source import Source, SourceDeck
from ekmor_gpu._types import Array

# Commands that name no node of the circuit, but for the pins of .subckt.
_DEFINING = re.compile(r"\.(subckt|macro|ends|eom|model|opt\w*|temp|tran|ac|inc\w*|lib|title)\b", re.I)
_PLACE = re.compile(rb"(?im)^[ \t]*\*\|[ \t]*([IS])[ \t]*\([ \t]*([^\s)]+)")
_WORD = re.compile(r"(?m)^[ \t]*\*.*|(?<!\S)(?:\$\s|;|//).*|(^[ \t]*\+)|(\S+)")


class SpiceFile:
    """A node of the network is a name within a scope."""

    def __init__(self, path: str, text: bytes, output: str, keep: Sequence[str], moves_terminals: bool) -> None:
        self._source = Source(path, text, output)
        self.files, self._deck = self._source.files, SourceDeck(self._source)
        self._directives = Directives(self._source.text) if is_dspf(text) else None
        named = names_in(self._commands()) | names_in(keep)
        scopes = Scopes(self._deck, named, self._directives.instance_sections() if self._directives else ())
        self._scopes, self._grounds = scopes.all, scopes.grounds
        self.notes = []
        if scopes.with_parameters:
            count = counted(scopes.with_parameters, "resistor or capacitor line")
            self.notes.append(f"Kept as devices: {count} with a model, an expression or a temperature coefficient.")
        self.network = self._network(named, keep, moves_terminals)

    def _commands(self) -> Iterator[str]:
        """Also all that is in no scope: .control blocks, .alter, and the files that stay includes."""
        deck, is_outside = self._deck, False
        for statement in deck.statements:
            command = statement.text.split(None, 1)[0].lower()
            is_outside = command in (".control", ".alter") or (is_outside and command != ".endc")
            if is_outside or (command[0] == "." and not _DEFINING.match(command)):
                yield statement.text
        for path in self._source.outside:
            yield read_text(path).decode()

    def _number(self, scope: int | Array, names: Array) -> Array:
        """Of names that the network has."""
        return self._keys.searchsorted(self._key(scope, names))

    def _key(self, scope: int | Array, names: Array) -> Array:
        return np.where(np.isin(names, self._grounds), 0, np.asarray(scope, np.int64) << 32 | names)

    def _network(self, named: set[str], keep: Sequence[str], moves_terminals: bool) -> Network:
        scopes, nodes = self._scopes, self._deck.nodes
        self._rows = rows = np.concatenate([scope.parasitics for scope in scopes], dtype=ELEMENT)
        if not len(rows):
            raise EkmorError(f"{self.files[0]} holds no plain resistor or capacitor, so there is nothing to shrink.")
        self._devices = [device for scope in scopes for device in scope.devices]
        of_rows, of_devices = (
            np.repeat(np.arange(len(scopes)), [len(getattr(scope, part)) for scope in scopes])
            for part in ("parasitics", "devices")
        )
        pins = np.array([(*device.nodes, 0, 0)[:PINS] for device in self._devices], int).reshape(-1, PINS)
        keys = (
            self._key(of_rows, rows["a"]),
            self._key(of_rows, rows["b"]),
            self._key(of_devices[:, None], pins).ravel(),
        )
        self._keys, numbers = np.unique(np.concatenate([[0], *keys]), return_inverse=True)
        a, b, terminals = np.split(numbers[1:], [len(rows), 2 * len(rows)])
        self._a, self._terminals, self._names = a, terminals.reshape(-1, PINS), self._keys & 0xFFFFFFFF
        attached = [self._key(at, np.array(scope.attached, int)) for at, scope in enumerate(scopes)]
        is_loaded = np.isin(self._keys, np.concatenate([[0], *attached]))
        is_loaded |= np.isin(self._names, [*self._deck.global_nodes, *self._dollar_globals(), *self._ports(pins)])
        outer = [self._key(at, np.array([*map(nodes.add, s.definition.pins)], int)) for at, s in enumerate(scopes)]
        is_fixed = is_loaded | np.isin(self._names, [*map(nodes.find, named), *self._matching(keep)])
        is_fixed[terminals] |= not moves_terminals
        resistors, capacitors = (branches(a, b, rows["value"])[of_kind(rows, kind)] for kind in "rc")
        net = edge_components(len(is_fixed), resistors["a"], resistors["b"])
        found = terminals_of(self._terminals, [device.kind for device in self._devices], net)
        return Network(
            resistors,
            capacitors,
            is_fixed,
            self._full_name,
            found,
            is_loaded,
            np.isin(self._keys, np.concatenate(outer)),
        )

    def _dollar_globals(self) -> list[int]:
        text = self._source.text
        found = set(re.findall(rb"(?i)\$G_[^\s(),=]*", text)) if b"$G_" in text or b"$g_" in text else ()
        return [self._deck.nodes.find(name.decode()) for name in found]

    def _ports(self, movable: Array) -> list[int]:
        """DSPF's pins, but for those of the transistors that the file itself holds."""
        if not self._directives:
            return []
        pins = [pin for net in self._directives.nets.values() for pin in net.pins] + self._directives.grounds
        own = set(movable.ravel().tolist()) - set(map(self._deck.nodes.find, self._directives.ports))
        return [node for node in map(self._deck.nodes.find, pins) if node not in own]

    def _matching(self, keep: Sequence[str]) -> list[int]:
        """Of the patterns among the names. A name that is no node is refused."""
        nodes, found = self._deck.nodes, list[int]()
        unknown = [name for name in keep if not any(nodes.find(each) >= 0 for each in _endings(name))]
        names = {node: nodes.name(node) for node in np.unique(self._names).tolist()} if unknown else {}
        for name in unknown:
            pattern = re.compile(translate(name.replace("[", "[[]")), re.I)
            if not (matches := [node for node, text in names.items() if pattern.match(text)]):
                hint = suggest(name, list(names.values())[:20_000]) or " Check its spelling."
                raise EkmorError(f"{self.files[0]} has no node {name} to keep.{hint}")
            found += matches
        return found

    def _name(self, node: int) -> str:
        return self._deck.nodes.name(int(self._names[node]))

    def _full_name(self, node: int) -> str:
        scope = self._scopes[self._keys[node] >> 32].definition.name
        return f"{self._name(node)} of {scope}" if scope else self._name(node)

    def chunks(self, shrunk: Shrunk) -> Iterator[bytes]:
        lines = Lines(self._source.text)
        last_lines = {statement.line: statement.last_line for statement in self._deck.statements}
        names = {node: self._name(node) for node in np.flatnonzero(shrunk.stays).tolist()}
        lines.remove(self._rows["line"])
        for line in self._rows["line"][np.isin(self._rows["line"], list(last_lines))].tolist():
            lines.remove(slice(line, last_lines[line] + 1))
        for scope in self._scopes:
            self._remove_wrappers(scope, lines)
        self._move_terminals(shrunk, names, lines)
        self._insert(shrunk, names, lines)
        if self._directives:
            self._update_places(shrunk, lines)
        return lines.chunks()

    def _remove_wrappers(self, scope: Scope, lines: Lines) -> None:
        for statement, wrapper in scope.wrappers:
            lines.remove(slice(statement.line, statement.last_line + 1))
            lines.remove(slice(wrapper.definition.statement.line, wrapper.definition.last_line + 1))

    def _move_terminals(self, shrunk: Shrunk, names: dict[int, str], lines: Lines) -> None:
        homes = shrunk.home[self._terminals]
        for at in np.flatnonzero((homes != self._terminals).any(axis=1)).tolist():
            statement = self._devices[at].statement
            moved = [
                None if home == old else names[home]
                for home, old in zip(homes[at].tolist(), self._terminals[at].tolist(), strict=True)
            ]
            lines.replace(
                statement.line, statement.last_line, _renamed(lines.text(statement.line, statement.last_line), moved)
            )

    def _insert(self, shrunk: Shrunk, names: dict[int, str], lines: Lines) -> None:
        """Where the scope's parasitics began, or in DSPF those of each net."""
        scope, places = self._keys >> 32, np.zeros(len(self._scopes), int)
        for at, each in enumerate(self._scopes):
            own = each.parasitics["line"][: len(each.parasitics) - sum(len(w.parasitics) for _, w in each.wrappers)]
            places[at] = min([*own[:1].tolist(), *(statement.line for statement, _ in each.wrappers[:1])], default=0)
        place = places[scope]
        if self._directives and not any(each.wrappers for each in self._scopes):
            # Resistors come last, so that they decide: a coupling may be listed under the other net.
            order, of_net = np.argsort(of_kind(self._rows, "r"), kind="stable"), np.zeros(len(scope), int)
            of_net[shrunk.net[self._a[order]]] = self._rows["line"][order]
            place = np.where(of_net[shrunk.net] > 0, of_net[shrunk.net], place)
        taken = {text.split()[0].lower() for each in self._scopes for text in self._kept_names(each)}
        for letter, elements in (("R", shrunk.resistors), ("C", shrunk.capacitors)):
            prefix = letter
            while any(re.fullmatch(rf"{prefix}\d+", name, re.I) for name in taken):
                prefix += "s"
            where = place[np.maximum(elements["a"], elements["b"])]
            order = np.argsort(where, kind="stable")
            for run in np.split(order, np.flatnonzero(np.diff(where[order])) + 1) if len(order) else ():
                lines.insert(int(where[run[0]]), _element_lines(prefix, run, elements, names))

    def _kept_names(self, scope: Scope) -> list[str]:
        labels = scope.kept_rows["label"]
        statements = [statement.text for statement in scope.kept if statement.text[0] in "rRcC"]
        return statements + list(map(self._deck.labels.name, labels[labels >= 0].tolist()))

    def _update_places(self, shrunk: Shrunk, lines: Lines) -> None:
        """A subnode that is gone loses its `*|S`, and the `*|I` of a pin that was moved names its new node."""
        text, line, at = self._source.text, 1, 0
        gone = np.flatnonzero(~shrunk.stays)
        homes = dict(zip(self._keys[gone].tolist(), shrunk.home[gone].tolist(), strict=True))
        scope_of = np.zeros(len(lines.is_kept), np.int64)
        for number, scope in enumerate(self._scopes[1:], 1):
            scope_of[scope.definition.statement.line : scope.definition.last_line] = number
        for match in _PLACE.finditer(text):
            line, at = line + text.count(b"\n", at, match.start()), match.start()
            if (
                home := homes.get(int(scope_of[line]) << 32 | self._deck.nodes.find(name := match[2].decode()))
            ) is None:
                continue
            if match[1] in b"Ss":
                lines.remove(slice(line, line + 1))
            else:
                head, _, tail = lines.text(line, line).partition("(")
                lines.replace(line, line, f"{head}({tail.replace(name, self._name(home), 1)}")


def _endings(name: str) -> list[str]:
    return [name, *(name[match.end() :] for match in re.finditer(r"[.:]", name))]


def _element_lines(prefix: str, chosen: Array, elements: Array, names: dict[int, str]) -> Iterator[str]:
    for number, (a, b, value) in zip(chosen.tolist(), elements[chosen].tolist(), strict=True):
        yield f"{prefix}{number + 1} {names[a]} {names[b]} {value:.10g}"


def _renamed(text: str, nodes: list[str | None]) -> str:
    """A device's lines, with the words after its name replaced where a new one is given."""
    new = [None, *nodes][::-1]
    return _WORD.sub(lambda match: (new.pop() if match[2] and new else None) or match[0], text)
