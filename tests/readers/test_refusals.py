"""What cannot work gets one message with the place and the cause."""

import pytest

import ekmor_gpu as ek

GOOD = "R1 a 0 1\n"
BOMB = "".join(f".subckt s{k} p\n" + "".join(f"X{j} p s{k + 1}\n" for j in range(10)) + ".ends\n" for k in range(12))
DEEP = "".join(f".subckt s{k} p\nX1 p s{k + 1}\n.ends\n" for k in range(500))
REFUSED = {
    "transistor": (GOOD + "M1 a b 0 0 nmos", r"circuit\.sp, line 3.*M1 is a transistor"),
    "diode": (GOOD + "D1 a 0 dmod", "line 3.*diode"),
    "supply": ("V1 a 0 1\nR1 a 0 1", "port a is shorted to ground or to a supply"),
    "conflict": (GOOD + "V1 b 0 1\nV2 b 0 2\nR2 a b 1", "line [34].*conflicting"),
    "inductances": (
        GOOD + "L1 a 0 1n\nL2 a 0 1n\nL3 a 0 1n\nK1 L1 L2 .9\nK2 L1 L3 .9\nK3 L2 L3 -.9",
        "not positive definite",
    ),
    "nan": ("R1 a 0 nan", "line 2"),
    "overflow": ("R1 a 0 1e999", "line 2"),
    "decimal comma": ("R1 a 0 1,5", "line 2.*decimal"),
    "division": ("R1 a 0 {1/0}", "line 2"),
    "python": ("R1 a 0 {__import__('os').getpid()}", "line 2"),
    "parameter": ("R1 a 0 {missing}", "line 2.*missing"),
    "parameter loop": (".param x={y} y={x}\nR1 a 0 {x}", "x|y"),
    "subcircuit": (GOOD + "X1 a nowhere", "line 3.*nowhere"),
    "pins": (".subckt s p q\nR1 p q 1\n.ends\nX1 a s", "line 5"),
    "recursion": (".subckt s p\nX1 p s\n.ends\nX1 a s", "recurs|itself"),
    "include loop": (GOOD + ".include circuit.sp", "recurs|itself"),
    "missing include": (GOOD + ".include gone.inc", r"gone\.inc"),
    "open subcircuit": (GOOD + ".subckt s p\nR2 p 0 1", r"\.ends"),
    "expanded size": (BOMB + ".subckt s12 p\nR1 p 0 1\n.ends\nX1 a s0", "elements"),
    "nesting": (DEEP + ".subckt s500 p\nR1 p 0 1\n.ends\nX1 a s0", "nest|deep"),
    "empty": ("", "no circuit elements"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_netlists(load, name):
    elements, message = REFUSED[name]
    with pytest.raises(ek.EkmorError, match=message):
        load(elements, ["a"])


def test_an_unknown_port_gets_near_names(load):
    with pytest.raises(ek.EkmorError, match="Did you mean vdd_core"):
        load("R1 vdd_core 0 1", ["vdd_cor"])


def test_a_missing_file(tmp_path):
    with pytest.raises(ek.EkmorError, match="no such file"):
        ek.load(tmp_path / "none.sp")
