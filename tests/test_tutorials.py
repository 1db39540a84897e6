"""The tutorials' commands run, and print what the pages show. Other tests judge whether those figures are right."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from support.command import ROOT, ekmor, in_subprocess
from support.needs import need

NUMBER = r"(?<![\w.])\d+\.?\d*(?:e[-+]\d+)?"
# These depend on the machine: times, and estimates of errors near rounding.
VOLATILE = r"(?m)^(time|error +about) .*|\(\d+\.\d+ s\)"


def commands_of(page):
    """Each with its output."""
    blocks = re.findall(r"(?s)```console\n(.*?)```", page.read_text())
    return [step.split("\n", 1) for block in blocks for step in re.split(r"(?m)^\$ ", block)[1:]]


def printed_by(command):
    program, *arguments = shlex.split(command)
    if program == "cat":
        return Path(*arguments).read_text()
    outcome = ekmor(*arguments) if program == "ekmor" else in_subprocess(sys.executable, *arguments)
    assert outcome.status == 0, outcome.err
    return outcome.out


def words_and_numbers(text):
    text = re.sub(VOLATILE, "", text)
    return re.sub(NUMBER, "#", text).split(), list(map(float, re.findall(NUMBER, text)))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem == "pytorch"))
        for page in sorted(ROOT.glob("docs/tutorials/*.md"))
    ],
)
def test_a_tutorial_shows_what_it_prints(kernels, page, tmp_path, monkeypatch):
    if page.stem == "pytorch":
        pytest.importorskip("torch")
        need(shutil.which("ngspice"), "ngspice is not installed")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert commands_of(page)
    for command, shown in commands_of(page):
        (words, numbers), (shown_words, shown_numbers) = map(words_and_numbers, (printed_by(command), shown))
        assert words == shown_words
        assert numbers == pytest.approx(shown_numbers, rel=0.1, abs=0)
