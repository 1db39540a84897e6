"""A SPICE or DSPF netlist as a network, and the same text again around the shrunk parasitics."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import translate

import numpy as np

from ekmor_gpu._circuit.circuit import ELEMENT, of_kind
from ekmor_gpu._errors import EkmorError, counted, suggest
from ekmor_gpu._linalg.sparse import edge_components
from ekmor_gpu._load import Reading, as_texts
from ekmor_gpu._readers.dspf import Directives, is_dspf
from ekmor_gpu._readers.text import read_text
from ekmor_gpu._shrink.devices import PINS, terminals_of
from ekmor_gpu._shrink.lines import Lines
from ekmor_gpu._shrink.merging import Candidate, Merged, merged
from ekmor_gpu._shrink.network import Network, Shrunk, branches
from ekmor_gpu._shrink.new_values import new_parameters, scale_elements, scale_totals
from ekmor_gpu._shrink.rewriting import Syntax, with_values
from ekmor_gpu._shrink.scopes import Scope, Scopes, names_in
from ekmor_gpu._shrink.source import Source, SourceDeck
from ekmor_gpu._types import Array

# Commands that name no node of the circuit, but for the pins of .subckt.
_DEFINING = re.compile(r"\.(subckt|macro|ends|eom|model|opt\w*|temp|tran|ac|inc\w*|lib|title)\b", re.I)
_PLACE = re.compile(rb"(?im)^[ \t]*\*\|[ \t]*([IS])[ \t]*\([ \t]*([^\s)]+)")
_EXTRACTED = re.compile(r"(.+)[.:#]\w+")


class SpiceFile:
    """A node of the network is a name within a scope."""

    def __init__(
        self,
        path: str,
        text: bytes,
        output: str,
        keep: Sequence[str],
        moves_terminals: bool,
        merges: bool,
        values: Reading,
    ) -> None:
        self._merges = merges
        self._source = Source(path, text, output)
        self.files, self._deck = self._source.files, SourceDeck(self._source, names_all=bool(values.scale))
        self._directives = Directives(self._source.text) if is_dspf(text) else None
        named = names_in(self._commands()) | names_in(keep)
        scopes = Scopes(self._deck, named, self._directives.instance_sections() if self._directives else ())
        self._scopes, self._grounds = scopes.all, scopes.grounds
        self._scale, self._parameters = values.factors, list(new_parameters(self._deck, as_texts(values.params)))
        self._scaled_rows = scale_elements(self._deck, self._scopes, self._scale) if self._scale else ()
        self.notes = []
        if scopes.with_parameters:
            count = counted(scopes.with_parameters, "resistor or capacitor line")
            self.notes.append(f"Kept as devices: {count} with a model, an expression or a temperature coefficient.")
        self.network = self._network(named, keep, moves_terminals)
        self._named_parts = {part for word in named for part in re.split(r"[.:]", word)}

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
        self._devices = [device for scope in scopes for device in scope.devices]
        if not len(rows) and not (self._merges and self._devices):
            raise EkmorError(f"{self.files[0]} holds no plain resistor or capacitor, so there is nothing to shrink.")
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

    @property
    def device_count(self) -> int:
        return len(self._devices)

    def parallel_devices(self, shrunk: Shrunk) -> list[Merged]:
        """A device that a command names stays, and so do those of DSPF, whose nets name them.

        A PDK's resistors stay too: the subcircuits of SkyWater's give a wrong resistance with a multiplier.
        """
        homes, is_busy = shrunk.home[self._terminals], self.network.is_fixed.copy()
        for elements in (shrunk.resistors, shrunk.capacitors):
            is_busy[elements["a"]] = is_busy[elements["b"]] = True
        candidates = []
        for at, (device, nodes) in enumerate(zip(self._devices, homes.tolist(), strict=True)):
            name = device.statement.text.split(None, 1)[0].lower()
            is_resistor = device.kind.conducts and not device.kind.length
            is_fixed = is_resistor or self._directives or not device.takes_multiplier
            if is_fixed or {name, name.removeprefix("x_")} & self._named_parts:
                is_busy[nodes] = True
            else:
                candidates.append(Candidate(at, device.statement.text, nodes[: len(device.nodes)]))
        return merged(candidates, is_busy.tolist())

    def merged_node_count(self, shrunk: Shrunk, groups: list[Merged]) -> int:
        """The inner nodes of the stacks that go, at which no device is left."""
        homes, gone = shrunk.home[self._terminals], [at for group in groups for at in group.members[1:]]
        return len(np.setdiff1d(homes[gone], np.delete(homes, gone, axis=0)))

    @property
    def unmergeable_count(self) -> int:
        return sum(not device.takes_multiplier for device in self._devices)

    def merged_names(self, groups: list[Merged]) -> Iterator[tuple[str, str, str]]:
        """The subcircuit and the name of each device of the groups, and the name of the one that stands for it."""
        lines = Lines(self._source.text)
        scopes = [scope.definition.name for scope in self._scopes for _ in scope.devices]
        for group in groups:
            starts = [self._devices[at].statement.line for at in group.members]
            names = [lines.text(line, line).replace("(", " ").split()[0] for line in starts]
            yield from ((scopes[group.members[0]], name, names[0]) for name in names)

    def _syntax(self, line: int) -> Syntax:
        is_spectre = any(line in lines for lines in self._deck.spectre.spectre_lines)
        return Syntax(is_spectre, self._deck.spectre.nodes.in_spectre if is_spectre else str)

    def _labels(self, shrunk: Shrunk) -> dict[int, str]:
        """A designer's label that is gone, such as `mid`, takes the place of an extractor's name, such as `mid.t1`."""
        found: dict[int, str] = {}
        for node in np.flatnonzero(shrunk.stays & ~self.network.is_fixed).tolist() if not self._directives else ():
            if (match := _EXTRACTED.fullmatch(self._name(node))) and (name := self._deck.nodes.find(match[1])) > 0:
                key = int(self._keys[node]) >> 32 << 32 | name
                label = min(int(self._keys.searchsorted(key)), len(self._keys) - 1)
                is_gone = self._keys[label] == key and not shrunk.stays[label]
                if is_gone and shrunk.home[label] == node:
                    found[node] = self._name(label)
        return found

    def chunks(self, shrunk: Shrunk, groups: Sequence[Merged] = ()) -> Iterator[bytes]:
        lines = Lines(self._source.text)
        last_lines = {statement.line: statement.last_line for statement in self._deck.statements}
        names = {node: self._name(node) for node in np.flatnonzero(shrunk.stays).tolist()}
        names |= (labels := self._labels(shrunk))
        lines.remove(self._rows["line"])
        for line in self._rows["line"][np.isin(self._rows["line"], list(last_lines))].tolist():
            lines.remove(slice(line, last_lines[line] + 1))
        for scope in self._scopes:
            self._remove_wrappers(scope, lines)
        self._rewrite_devices(shrunk, names, list(labels), groups, lines)
        self._insert(shrunk, names, lines)
        self._write_new_values(last_lines, lines)
        if self._directives:
            scale_totals(lines, (net.line for net in self._directives.nets.values()), self._scale)
            self._update_places(shrunk, lines)
        return lines.chunks()

    def _write_new_values(self, last_lines: dict[int, int], lines: Lines) -> None:
        for statement, numbers in self._parameters:
            first, last = statement.line, statement.last_line
            new = self._syntax(first).parameters_line(lines.text(first, last), statement.text, numbers)
            lines.replace(first, last, new)
        for row in self._scaled_rows:
            first, ends = int(row["line"]), [self._deck.nodes.name(row[side]) for side in "ab"]
            name = lines.text(first, first).replace("(", " ").split()[0]
            new = self._syntax(first).element_line(chr(row["kind"]).upper(), name, ends[0], ends[1], row["value"])
            lines.replace(first, last_lines.get(first, first), new)

    def _remove_wrappers(self, scope: Scope, lines: Lines) -> None:
        for statement, wrapper in scope.wrappers:
            lines.remove(slice(statement.line, statement.last_line + 1))
            lines.remove(slice(wrapper.definition.statement.line, wrapper.definition.last_line + 1))

    def _rewrite_devices(
        self, shrunk: Shrunk, names: dict[int, str], renamed: list[int], groups: Sequence[Merged], lines: Lines
    ) -> None:
        homes = shrunk.home[self._terminals]
        is_new = (homes != self._terminals) | np.isin(homes, renamed)
        values = {group.members[0]: group.values for group in groups}
        gone = {at for group in groups for at in group.members[1:]}
        for at in sorted({*np.flatnonzero(is_new.any(axis=1)).tolist(), *values, *gone}):
            first, last = self._devices[at].statement.line, self._devices[at].statement.last_line
            if at in gone:
                lines.remove(slice(first, last + 1))
                continue
            nodes = [
                names[home] if is_changed else None for home, is_changed in zip(homes[at], is_new[at], strict=True)
            ]
            text = self._syntax(first).renamed(lines.text(first, last), nodes)
            lines.replace(first, last, with_values(text, values[at]) if at in values else text)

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
                line = int(where[run[0]])
                lines.insert(line, self._syntax(line).element_lines(prefix, run, elements, names))

    def _kept_names(self, scope: Scope) -> list[str]:
        labels = scope.kept_rows["label"]
        # Spectre's instances may start with any letter.
        own = (each.text.removeprefix("X_") for each in (*scope.kept, *(device.statement for device in scope.devices)))
        statements = [text for text in own if text[0] in "rRcC"]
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
