"""Coupled nets in ngspice."""

import re
from collections import defaultdict

import numpy as np

from support import ngspice


class Block:
    """A plainly written SPEF file, read without the product."""

    def __init__(self, text):
        names = dict(re.findall(r"(?m)^(\*\d+) (\S+)$", text.partition("*D_NET")[0]))
        text, unit = (
            re.sub(r"\*\d+", lambda index: names[index[0]], text).replace("\\", ""),
            1e-12 if "1 PF" in text else 1e-15,
        )
        self.driver, self.net_of, self.own, self.couplings = {}, {}, defaultdict(list), defaultdict(dict)
        for name, pins, rest in re.findall(r"(?s)\*D_NET (\S+).*?\*CONN(.*?)\*CAP(.*?)\*END", text):
            pins = re.findall(r"\*([IP]) (\S+) (\w)", pins)
            ranked = sorted(pins, key=lambda pin: (pin[2] != {"I": "O", "P": "I"}[pin[0]], pin[2] != "B"))
            self.driver[name] = ranked[0][1]
            self.net_of |= {pin: name for _, pin, _ in pins}
            for kind, section in zip("CR", rest.split("*RES"), strict=False):
                for _, *nodes, value in filter(None, map(str.split, section.splitlines())):
                    if kind == "C" and len(nodes) == 2:
                        listed = self.couplings[tuple(sorted(nodes))]
                        listed[name] = listed.get(name, 0) + unit * float(value)
                    else:
                        self.own[name].append((kind, *[*nodes, None][:2], float(value) * (unit if kind == "C" else 1)))
                        self.net_of |= dict.fromkeys(nodes, name)
        self.couplings = {
            pair: farads for pair, listed in self.couplings.items() if (farads := next(iter(listed.values())))
        }

    def around(self, nets):
        ends = [[self.net_of.get(node) for node in pair] for pair in self.couplings]
        return {net for pair in ends if set(pair) & set(nets) for net in pair if net} | set(nets)

    def expected(self, folder, victim, sinks, ohms, ramp):
        """The victim, its aggressors and theirs. Each switches in turn, in one run. Rows: delay, early, late,
        glitch.
        """
        switching = [victim, *sorted(self.around([victim]) - {victim})]
        nets, numbers = self.around(switching), defaultdict(lambda: len(numbers) + 1)
        elements = [each for net in sorted(nets) for each in self.own[net]] + [
            ("C", *pair, farads) for pair, farads in self.couplings.items()
        ]
        ends = [[numbers[node] if self.net_of.get(node) in nets else 0 for node in each[1:3]] for each in elements]
        lines = [
            f"{each[0]}{at} {a} {b} {each[3]}"
            for at, (each, (a, b)) in enumerate(zip(elements, ends, strict=True))
            if a != b
        ]
        loads = {
            net: sum(each[3] for each in elements if each[0] == "C" and net in map(self.net_of.get, each[1:3]))
            for net in switching
        }
        slot = 2 * max(map(ramp, switching)) + 9 * max(
            loads[net] * (ohms(net) + sum(each[3] for each in self.own[net] if each[0] == "R")) for net in switching
        )
        for at, net in enumerate([*switching, *sorted(nets - set(switching))]):
            source = f"PWL({at * slot} 0 {at * slot + ramp(net)} 1)" if net in switching else "0"
            lines += [f"V{at} s{at} 0 {source}", f"Rs{at} s{at} {numbers[self.driver[net]]} {ohms(net)}"]
        analysis = f"tran {slot / 600} {slot * len(switching)}"
        t, volts = ngspice.simulate(
            folder,
            "\n".join([*lines, ".options reltol=1e-6 chgtol=1e-20"]),
            analysis,
            [f"v({numbers[sink]})" for sink in sinks],
        )
        found = []
        for own in volts.T:
            glitch = sum(
                (own[(t > at * slot) & (t < (at + 1) * slot)] - np.interp(at * slot, t, own)).max()
                for at in range(1, len(switching))
            )
            levels = np.clip([0.5, 0.5 - glitch, 0.5 + glitch], 0.01, 0.99)
            found.append([*np.interp(levels, own[t < slot], t[t < slot]) - ramp(victim) / 2, glitch])
        return np.transpose(found)
