"""The two promises: programs written for a release keep working, and its files keep opening.

The stored files were written by commit ef6a76b, and are never to be written again.
"""

import dataclasses
import doctest
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from references.checks import assert_close

from .surface import modules, parameters, public

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "api.json").read_text())
FILES = json.loads((HERE / "format-1" / "expected.json").read_text())
POINT = 0.3 + 0.7j

pytestmark = pytest.mark.quick


def test_every_released_call_still_binds():
    now = dict(public())
    assert set(RELEASED["names"]) <= set(now)
    for name, old in RELEASED["signatures"].items():
        new = parameters(now[name])
        by_position = [x for x in old if x[1] != "KEYWORD_ONLY"]
        assert [x[:2] for x in new[: len(by_position)]] == [x[:2] for x in by_position], name
        defaults = {x[0]: x[2] for x in new}
        assert all(x[0] in defaults and x[2] in (None, defaults[x[0]]) for x in old), name
        added = [x for x in new if x[0] not in {y[0] for y in old}]
        assert all(x[2] is not None or x[1].startswith("VAR") for x in added), name
    assert RELEASED["status"].items() <= {code.name: code.value for code in jc.Status}.items()


def test_every_released_class_keeps_its_attributes_and_the_order_of_its_fields():
    held = modules()
    tuned = jc.load_tuning(HERE / "format-1" / "tuning-pid.npz")
    samples = jax.tree.leaves((held, tuned), is_leaf=lambda x: isinstance(x, eqx.Module))
    kinds = {type(x).__name__: x for x in samples}
    for name, old in RELEASED["classes"].items():
        assert all(hasattr(kinds[name], x) for x in old["attributes"]), name
        leaves = [x.name for x in dataclasses.fields(kinds[name]) if not x.metadata.get("static")]
        assert leaves == old["leaves"], name


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_every_released_flag_is_still_offered(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert set(RELEASED["flags"][name]) <= set(capsys.readouterr().out.split())


def test_the_examples_of_the_released_reference():
    text = (HERE / "examples.txt").read_text()
    test = doctest.DocTestParser().get_doctest(text, {"jc": jc, "np": np, "jax": jax}, "", "", 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.failed == 0 and outcome.attempted > 100


@pytest.mark.parametrize("name", FILES)
def test_files_of_format_1(name):
    expected, path = FILES[name], HERE / "format-1" / name
    if expected["kind"] == "tuning":
        result = jc.load_tuning(path)
        assert result.values.tolist() == expected["values"] and result.stable
        sys = result.controller
    else:
        sys = jc.load(path)
        assert type(sys).__name__ == expected["kind"] and sys.dt == expected["dt"]
    assert_close(sys(POINT).ravel(), np.array(expected["response"]) @ [1, 1j], 1e-13)


def test_serialised_leaves_land_in_their_own_fields():
    held = modules()
    del held["results"]  # Their bases are not unique; the test of the fields' order covers them.
    blank = jax.tree.map(lambda x: jnp.zeros_like(x) if eqx.is_array(x) else x, held)
    loaded = eqx.tree_deserialise_leaves(HERE / "leaves.eqx", blank)
    for old, new in zip(loaded.pop("condense"), held.pop("condense"), strict=True):
        assert_close(old(POINT * np.arange(6)), new.system(POINT * np.arange(6)), 1e-12)
    assert eqx.tree_equal(loaded, held)
