"""The reference names all that is public, and the manual's links lead somewhere."""

import dataclasses
import inspect
import re

import click
import pytest
from support.command import ROOT

import ekmor_gpu as ek
from ekmor_gpu._cli.main import cli

REFERENCE = (ROOT / "docs/reference.md").read_text()


def entry(name):
    """The words in code of the row that is about `name`, and of the tables of options that it links."""
    rows = [row for row in REFERENCE.splitlines() if row.startswith("| `")]
    (row,) = (row for row in rows if re.search(rf"`{name}[`( ]", row.split("|")[1]))
    tables = [REFERENCE.split(f"### {link.title()}\n")[1].split("###")[0] for link in re.findall(r"\(#(\w+)\)", row)]
    return set(re.findall(r"[-\w]+", " ".join(re.findall(r"`([^`]*)`", "".join([row, *tables])))))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self"}


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name for name in (*vars(kind), *fields) if name[0] != "_"}


@pytest.mark.parametrize("command", cli.commands)
def test_every_flag(command):
    options = [each for each in cli.commands[command].params if isinstance(each, click.Option)]
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts) if flag.startswith("--")}
    assert flags - {"--json"} == {word for word in entry(f"ekmor {command}") if word.startswith("--")}


@pytest.mark.parametrize("name", [name for name in ek.__all__ if name[0] != "_"])
def test_every_function_class_and_argument(name):
    public, words = getattr(ek, name), entry(name)
    if inspect.isfunction(public):
        result = inspect.signature(public).return_annotation
        is_unlisted = dataclasses.is_dataclass(result) and result.__name__ not in ek.__all__
        assert arguments(public) | (members(result) if is_unlisted else set()) <= words
        return
    if name in ("DescriptorSystem", "PreparedSystem"):
        assert arguments(public) <= words
    for member in members(public):
        own = words if member in words else entry(f"{name}.{member}")
        method = getattr(public, member, None)
        assert not inspect.isfunction(method) or arguments(method) <= own


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.stem)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_site_lists_every_public_name():
    assert sorted(re.findall(r"(?m)^::: ekmor_gpu\.(\w+)", (ROOT / "docs/api.md").read_text())) == ek.__all__
