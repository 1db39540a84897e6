"""Spectre's linear primitives, as what follows the nodes on a line of SPICE."""

from collections.abc import Callable

from ekmor_gpu._errors import EkmorError, listed

LETTERS = {"resistor": "R", "capacitor": "C", "inductor": "L", "mutual_inductor": "K", "iprobe": "V"}
LETTERS |= {"vsource": "V", "isource": "I", "vcvs": "E", "vccs": "G", "cccs": "F", "ccvs": "H"}
_VALUES = {"resistor": "r", "capacitor": "c", "inductor": "l", "mutual_inductor": "coupling"}
_VALUES |= {"vcvs": "gain", "vccs": "gm", "cccs": "gain", "ccvs": "rm"}
_NAMED_ELEMENTS = {"ind1": "L", "ind2": "L", "probe": "V"}
_OPTIONS = {"m": "m", "tc1": "tc1", "tc2": "tc2", "ic": "ic", "r": "rser"}
_WITHOUT_EFFECT = ("isnoisy", "mag", "phase", "xfmag", "pacmag", "pacphase", "fundname")
_FOREVER = "1e30"
# The parameters of the model cards of passives, as SPICE calls them.
_OF_ALL_MODELS = {"tc1": "tc1", "tc2": "tc2", "tnom": "tnom"}
MODEL_PARAMETERS = {
    "resistor": _OF_ALL_MODELS | {"r": "res", "rsh": "rsh", "l": "defl", "w": "defw"},
    "capacitor": _OF_ALL_MODELS | {"c": "cap", "cj": "cj", "cjsw": "cjsw", "l": "defl", "w": "defw"},
    "inductor": _OF_ALL_MODELS | {"l": "ind"},
}
UNSUPPORTED = {
    "nport",
    "mtline",
    "msline",
    "delay",
    "relay",
    "switch",
    "bsource",
    "core",
    "winding",
    "phy_res",
    "cktrom",
}
UNSUPPORTED |= {f"{kind}{source}" for kind in "psz" for source in ("vcvs", "vccs", "cccs", "ccvs")}
TRANSFORMER = """
.subckt spectre_transformer t1 b1 t2 b2 n1=1 n2=1
E1 t1 sensed t2 b2 {n1/n2}
V1 sensed b1 0
F1 b2 t2 V1 {n1/n2}
.ends
"""
# Each waveform's parameters in SPICE's order, with their defaults. Those with none must be given.
_WAVEFORMS: dict[str, tuple[str, dict[str, str | None]]] = {
    "pulse": (
        "PULSE",
        {"val0": "0", "val1": "1", "delay": "0", "rise": None, "fall": None, "width": _FOREVER, "period": _FOREVER},
    ),
    "sine": ("SIN", {"sinedc": "0", "ampl": "1", "freq": None, "delay": "0", "damp": "0", "sinephase": "0"}),
    "exp": ("EXP", {"val0": "0", "val1": "1", "td1": "0", "tau1": None, "td2": None, "tau2": None}),
}


def renamed(what: str, given: dict[str, str], names: dict[str, str], value: Callable[[str], str]) -> list[str]:
    """The parameters under SPICE's names. Any other is refused, unless it has no effect."""
    if unknown := given.keys() - names.keys() - set(_WITHOUT_EFFECT):
        raise EkmorError(f"{listed(sorted(unknown))} of {what} is not read. Give the element by its plain value.")
    return [f"{names[key]}={value(text)}" for key, text in given.items() if key in names]


def fields_of(
    master: str, given: dict[str, str], value: Callable[[str], str], element: Callable[[str, str], str]
) -> list[str]:
    """`value` rewrites an expression, and `element` the name of an instance of the kind that a letter gives."""
    left = {key: text for key, text in given.items() if key not in _WITHOUT_EFFECT}

    def take(key: str, default: str | None = None) -> str:
        if key not in left and default is None:
            raise EkmorError(f"this {master} needs {key}=.")
        return value(left.pop(key, default or ""))

    fields = [element(letter, left.pop(key)) for key, letter in _NAMED_ELEMENTS.items() if key in left]
    if master in _VALUES:
        fields.append(take(_VALUES[master]))
    elif (shape := left.pop("type", "dc")) == "dc":
        fields.append(take("dc", "0"))
    else:
        level = left.get("dc", "0")
        fields += ["DC", take("dc")] if "dc" in left else []
        if shape == "pwl" and "wave" in left:
            fields.append(f"PWL({' '.join(map(value, left.pop('wave').strip('[] ').split()))})")
        elif shape == "pwl" and "file" in left:
            fields.append(f"PWL file={left.pop('file')}")
        elif shape in _WAVEFORMS:
            word, defaults = _WAVEFORMS[shape]
            levels = (take(key, level if key == "sinedc" else default) for key, default in defaults.items())
            fields.append(f"{word}({' '.join(levels)})")
        else:
            raise EkmorError("of Spectre's waveforms, dc, pulse, sine, exp and pwl with wave= or file= are read.")
        if shape == "pwl" and "delay" in left:
            fields.append(f"td={take('delay')}")
    fields += [f"{word}={take(key)}" for key, word in _OPTIONS.items() if key in left]
    if left:
        raise EkmorError(f"{listed(sorted(left))} of a {master} is not read. Give the element by its plain value.")
    return fields
