"""The examples and the links in the docs."""

import doctest
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxctrl as jc

ROOT = Path(__file__).parents[2]


def documented():
    for owner in (jc, *(x for x in vars(jc).values() if hasattr(x, "__all__"))):
        for name in owner.__all__:
            if ">>>" in (getattr(owner, name).__doc__ or ""):
                yield pytest.param(getattr(owner, name), id=name)


@pytest.mark.sweep
@pytest.mark.parametrize("thing", list(documented()))
def test_docstring_examples(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(
        thing.__doc__, {"jc": jc, "np": np, "jax": jax}, "", "", 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0
    plt.close("all")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_pages_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    text = page.read_text()
    for link in re.findall(r"\[[\w .,]+\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")


def test_the_page_of_methods_names_real_files():
    files = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "methods.md").read_text())
    assert len(files) > 40 and [x for x in files if not (ROOT / "jaxctrl" / x).exists()] == []


def test_the_reference_is_up_to_date_and_the_name_table_is_real():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert built["PAGE"].read_text(encoding="utf-8") == built["page"](), "run `make docs`"
    rows = [line.split("|") for line in (ROOT / "docs" / "names.md").read_text().splitlines()]
    names = {name for row in rows if len(row) > 3 for name in re.findall(r"`(\w+)`", row[3])}
    assert len(names) > 50 and names <= set(jc.__all__)
