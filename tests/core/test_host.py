"""The host's arrays and functions against JAX's own."""

import itertools
import operator
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._core.host import lax, linalg, numpy

pytestmark = pytest.mark.quick


def assert_same(hosted, compiled):
    for ours, theirs in zip(*map(jax.tree.leaves, (hosted, compiled)), strict=True):
        np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), 1e-6, strict=True)


def test_every_function_that_the_algorithms_call_exists():
    files = Path(jc.__file__).parent.rglob("*.py")
    executors = {"host", "lean.py"}
    source = "".join(path.read_text() for path in files if executors.isdisjoint(path.parts))
    only_traced = {"all_gather", "optimization_barrier", "pcast", "platform_dependent"}
    for prefix, module in (("xp", numpy), ("lax", lax), ("sla", linalg), ("linalg", linalg)):
        names = set(re.findall(rf"(?:(?<![\w.])|(?<=xp\.)|(?<=lax\.)){prefix}\.(\w+)\(", source))
        assert names and not {x for x in names - only_traced if not hasattr(module, x)}


@pytest.mark.parametrize("x64", [False, True])
def test_promotion(x64):
    def operands(xp):
        arrays = [xp.asarray(np.array([3], t)) for t in (bool, "i4", "i8", "f4", "f8", "c8")]
        return [*arrays, xp.asarray(2), xp.asarray(2.5), xp.where(True, 1, 0.5) * 1j]

    operators = operator.add, operator.mul, operator.truediv
    with jax.enable_x64(x64):
        pairs = list(zip(operands(numpy), operands(jnp), strict=True))
        others = [*pairs, *((x, x) for x in (2, 0.5, 1j, np.array([2.0]), np.int8([2])))]
        single = numpy.asarray(np.float32(1)), jnp.float32(1)
        for (a, A), (b, B), op in itertools.product(pairs, others, operators):
            # The last product shows whether the result is weakly typed.
            assert_same((op(a, b), op(b, a) * single[0]), (op(A, B), op(B, A) * single[1]))


def test_indices_out_of_range(rng):
    x = rng.normal(size=(4, 3))
    for _ in range(25):
        i, j = rng.integers(-6, 6, (2, 2))
        for index in (i, (i, j), (Ellipsis, j), (i[0], None, j[0])):
            ours, theirs = numpy.asarray(x), jnp.asarray(x)
            assert_same(ours[index], theirs[index])
            for update in ("set", "add", "multiply", "max"):
                assert_same(*(getattr(y.at[index], update)(0.5) for y in (ours, theirs)))
            assert_same(*(y.at[index].get(mode="fill", fill_value=7) for y in (ours, theirs)))
        assert_same(lax.dynamic_slice(ours, tuple(i), (2, 2)), jax.lax.dynamic_slice(x, i, (2, 2)))


def test_nothing_changes_in_place():
    x = alias = numpy.asarray(np.ones(2))
    x += 1
    assert alias.tolist() == [1, 1] and x.at[0].set(5).tolist() == [5, 2] and list(x) == [2, 2]


def test_a_failed_factorisation_spoils_only_its_member():
    batch = np.stack([np.diag([4.0, 9]), -np.eye(2), np.full((2, 2), np.nan), np.zeros((2, 2))])
    with np.errstate(all="ignore"):
        for name, good in (("cholesky", 1), ("inv", 2), ("eigvalsh", 3)):
            found = np.asarray(getattr(linalg, name)(batch))
            assert np.isfinite(found).reshape(4, -1).all(1).sum() == good
            assert_same(found[0], getattr(jnp.linalg, name)(batch[0]))


def test_an_empty_scan_keeps_its_shapes():
    def step(total, x):
        return total + x.sum(), x[:2] * total

    xs = np.zeros((0, 3), np.float32)
    assert_same(lax.scan(step, np.float32(1), xs), jax.lax.scan(step, np.float32(1), xs))
