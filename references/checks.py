"""Comparisons: of arrays, of roots, of derivatives with differences, and of lowered programs."""

import re

import jax
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO

import jaxctrl as jc
from references.models import Z, random_like


def pointwise_error(G, exact):
    """‖G - exact‖ / ‖exact‖ at each point."""
    scale = abs(exact).max((-2, -1), keepdims=True)
    scale = np.where(scale == 0, 1, scale)
    size = np.linalg.norm(exact / scale, axis=(-2, -1))
    return np.linalg.norm((np.asarray(G) - exact) / scale, axis=(-2, -1)) / np.maximum(size, 1)


def assert_close(actual, expected, rtol=1e-10):
    """Agreement in norm, and in shape."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    error, size = abs(actual - expected).max(initial=0), abs(expected).max(initial=0)
    assert error <= rtol * (size or 1), f"error {error:.3g} against a size of {size:.3g}"


def assert_same_roots(actual, expected, rtol=1e-10):
    """The same numbers in any order, each to `rtol` of its size or of 1."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    gaps = abs(actual[:, None] - expected) / np.maximum(abs(expected), 1)
    assert gaps[scipy.optimize.linear_sum_assignment(gaps)].max(initial=0) <= rtol


def check_derivatives(f, x, rng, order=2, step=1e-4, rtol=1e-6, direction=None):
    """Compare a real scalar function's jvp, gradient and Hessian with finite differences."""
    x = jax.tree.map(np.asarray, x)
    v = random_like(rng, x) if direction is None else direction

    def difference(g):
        values = [g(jax.tree.map(lambda a, b, k=k: a + k * step * b, x, v)) for k in (-2, -1, 1, 2)]
        return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * step), *values)

    def flat(tree):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def gradient(x):
        """And its change along v, if that is wanted: one program then serves for both."""
        return jax.jvp(jax.grad(f), (x,), (v,)) if order > 1 else (jax.grad(f)(x), None)

    slope, (first, second) = difference(f), gradient(x)
    assert_close(jax.jvp(f, (x,), (v,))[1], slope, rtol)
    assert_close((flat(first) @ flat(v)).real, slope, rtol)
    if order > 1:
        assert_close(flat(second), flat(difference(lambda x: gradient(x)[0])), 10 * rtol)


# Factorisations on the device. Of the eigenproblem and the pivoted QR, CUDA has only hybrid ones.
DEVICE_CALLS = re.compile(
    r"cusolver_(getrf|geqrf|orgqr|ormqr|potrf|syevd|gesvd[jp]?)_ffi|cu_lu_pivots_to_permutation"
    r"|cuhybrid_(eig_real|eig_comp|geqp3)"
    r"|LuDecomposition|Qr|ProductOfElementaryHouseholderReflectors|Eigh|Cholesky|Sharding"
)


def custom_calls(text):
    return set(re.findall(r"custom_call @([\w.]+)", text))


def assert_portable(f, *args, platforms=("cuda", "tpu")):
    """`f` of float32 arguments lowers for accelerators with known calls and no lost precision."""
    narrow = {"f": np.float32, "c": np.complex64}
    args = jax.tree.map(lambda x: np.asarray(x, narrow.get(np.asarray(x).dtype.kind)), args)
    with jax.enable_x64(False):
        traced = jax.jit(f).trace(*args)
        text = "".join(traced.lower(lowering_platforms=(name,)).as_text() for name in platforms)
    assert not [call for call in custom_calls(text) if not DEVICE_CALLS.fullmatch(call)]
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    for line in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in line, line


def value_at(sys, z=Z):
    """The value of the realisation, by NumPy."""
    x = jc.to_ss(sys)
    A, B, C, D = (np.asarray(M) for M in (x.A, x.B, x.C, x.D))
    return C @ np.linalg.solve(z * (np.eye(len(A)) if x.E is None else np.asarray(x.E)) - A, B) + D


def dense(M):
    return M.todense() if isinstance(M, BCOO) else M


def assert_same_system(a, b):
    for name in ("A", "B", "C", "D", "E", "dt"):
        x, y = getattr(a, name), getattr(b, name)
        assert type(x) is type(y)
        np.testing.assert_array_equal(dense(x), dense(y), strict=True)
