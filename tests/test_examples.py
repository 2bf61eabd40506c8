"""The generated models against their closed forms, and the examples in the docs."""

import doctest
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxctrl as jc

from .reference import assert_close

ROOT = Path(__file__).parents[1]


def test_chain_has_the_known_natural_frequencies():
    sys = jc.examples.mass_spring_chain(7, mass=2.0, stiffness=8.0, damping=0.0, ports=3)
    expected = 4 * np.sin((2 * np.arange(1, 8) - 1) * np.pi / 30)
    assert_close(np.sort(np.linalg.eigvals(sys.A).imag)[7:], expected)
    assert_close(-sys.C @ np.linalg.solve(sys.A, sys.B), np.minimum.outer([2, 4, 7], [2, 4, 7]) / 8)


def test_heat_has_the_known_slowest_mode():
    A = jc.examples.heat_2d(9, diffusivity=3.0, sparse=False).A
    assert_close(np.linalg.eigvalsh(A)[-1], -2400 * np.sin(np.pi / 20) ** 2)


def test_ladder_is_its_continued_fraction():
    sys = jc.examples.rlc_ladder(
        5, resistance=0.3, inductance=2.0, capacitance=0.5, conductance=0.1
    )
    s, admittance = 0.7j, 0
    for _ in range(5):
        admittance = 1 / (0.3 + 2 * s + 1 / (0.1 + 0.5 * s + admittance))
    assert_close(sys.C @ np.linalg.solve(s * np.eye(10) - sys.A, sys.B), [[admittance]])
    with pytest.raises(ValueError, match="inductance must be positive"):
        jc.examples.rlc_ladder(inductance=0)


def documented():
    for owner in (jc, *(x for x in vars(jc).values() if hasattr(x, "__all__"))):
        for name in owner.__all__:
            if ">>>" in (getattr(owner, name).__doc__ or ""):
                yield pytest.param(getattr(owner, name), id=name)


@pytest.mark.sweep
@pytest.mark.parametrize("thing", list(documented()))
def test_docstring_examples(thing):
    test = doctest.DocTestParser().get_doctest(
        thing.__doc__, {"jc": jc, "np": np, "jax": jax}, "", "", 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_pages_run_and_their_links_resolve(page, tmp_path, monkeypatch):
    text = page.read_text()
    for link in re.findall(r"\[[\w .]+\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_reference_is_up_to_date_and_the_name_table_is_real():
    built = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert built["PAGE"].read_text(encoding="utf-8") == built["page"](), "run `make docs`"
    rows = [line.split("|") for line in (ROOT / "docs" / "names.md").read_text().splitlines()]
    names = {name for row in rows if len(row) > 3 for name in re.findall(r"`(\w+)`", row[3])}
    assert len(names) > 50 and names <= set(jc.__all__)
