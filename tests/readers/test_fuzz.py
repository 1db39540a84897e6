"""Damaged files raise EkmorError or are read. FUZZ_ROUNDS=20000 makes it a long run."""

import gzip
import io
import os
import random
import re
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support.command import ROOT

import ekmor_gpu as ek

WORDS = b"""0 -1 1e308 1e-320 nan inf { } ( ) ' " = , + * / ** ? : \\ $ ; .subckt .ends .param .include .lib .endl .if
.endif .func .end .global m=0 m=1e300 x1 k1 l1 v1 pulse pwl sin poly(1) *END *D_NET *CAP *RES *CONN *1 *99 *I 1:2:3
99999999999999999999 \xb5 \xff\xfe \0""".split()
RICH = b"""* all kinds
.param a=2 b={a*3}
.func f(x) {x+1}
.subckt s p q r=1
R1 p m {r*f(b)} tc1=1m
L1 m q 1n
L2 q 0 2n m=2
K1 L1 L2 0.5
.ends
.if (a>1)
X1 n1 n2 s r='a'
.endif
V1 n3 0 dc 1 pwl(0 0 1n 1) r=0
R2 n3 n1 5
E1 n4 0 n1 n2 2
F1 n4 n2 V1 3
G1 n2 0 poly(1) n1 0 0 1m
H1 n5 0 V1 2
R3 n5 n4 1
C1 n2 0 1p
I1 n1 0 pulse(0 1 0 1n 1n 1n 5n)
.ac dec 10 1k 1g
.tran 1n 10n
.print tran v(n1)
"""


def saved(write_to):
    stream = io.BytesIO()
    write_to(stream)
    return stream.getvalue()


MATRICES = {"A": -np.eye(3), "B": np.ones((3, 1))}
SEEDS = {
    "rich.sp": RICH,
    "rich.sp.gz": gzip.compress(RICH, mtime=0),
    "grid.sp": (ROOT / "examples/grid.sp").read_bytes(),
    "net.spef": (ROOT / "examples/net.spef").read_bytes(),
    "m.npz": saved(lambda stream: np.savez(stream, **MATRICES)),
    "m.mat": saved(lambda stream: scipy.io.savemat(stream, MATRICES | {"E": sp.eye_array(3, format="csc")})),
    "m.A": saved(lambda stream: scipy.io.mmwrite(stream, -sp.eye_array(3))),
    "model.npz": (ROOT / "tests/model/format_1.npz").read_bytes(),
}


def mutated(content, chance, is_text):
    pieces = re.split(rb"(\s+)", content) if is_text else [bytes([byte]) for byte in content]
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, other = chance.randrange(len(pieces)), chance.choice(pieces)
        changes = [chance.choice(WORDS), other, b"", pieces[at] + chance.choice(WORDS), b"\n" + other]
        pieces[at] = chance.choice(changes) if is_text else chance.randbytes(1)
    whole = b"".join(pieces)
    return whole[: chance.randrange(len(whole))] if chance.random() < 0.1 else whole


@pytest.mark.parametrize("name", SEEDS)
def test_nothing_but_ekmor_errors(write, name):
    write(saved(lambda stream: scipy.io.mmwrite(stream, MATRICES["B"])), "m.B")
    read, readable = ek.load_model if name == "model.npz" else ek.load, 0
    for seed in range(int(os.environ.get("FUZZ_ROUNDS", "250"))):
        path = write(mutated(SEEDS[name], random.Random(seed), name.endswith(("sp", "spef", ".A"))), name)
        with suppress(ek.EkmorError):
            readable += read(path).order >= 0
    assert readable > 0
