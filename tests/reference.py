"""Independent answers: high precision, finite differences, and the text of a lowered program."""

import re

import flint
import jax
import numpy as np
import scipy.optimize


def exact_response(A, B, C, D, points, E=None, bits=300):
    """G at each point, solved with `bits` bits and then rounded."""

    def matrix(M):
        return flint.acb_mat(np.asarray(M, complex).tolist())

    with flint.ctx.workprec(bits):
        E = matrix(np.eye(len(A)) if E is None else E)
        D = matrix(np.zeros((len(C), np.shape(B)[1])) if D is None else D)
        A, B, C = matrix(A), matrix(B), matrix(C)
        values = [
            C * (E * flint.acb(complex(s)) - A).mid().solve(B, algorithm="approx") + D
            for s in points
        ]
        return np.array([[[complex(x) for x in row] for row in G.tolist()] for G in values])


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


def response(sys, points):
    """G by NumPy alone."""
    A, B, C, D = (np.asarray(M) for M in (sys.A, sys.B, sys.C, sys.D))
    E = np.eye(len(A)) if sys.E is None else np.asarray(sys.E)
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


def rotated(rng, A, B, C, D, spread=0):
    """The model in a random orthogonal basis, with its states then scaled by up to 2^±spread."""
    Q, scale = (
        np.linalg.qr(rng.normal(size=A.shape))[0],
        2.0 ** rng.integers(-spread, spread + 1, len(A)),
    )
    return Q.T @ A @ Q * scale / scale[:, None], Q.T @ B / scale[:, None], C @ Q * scale, D


def random_like(rng, tree):
    def draw(x):
        real = rng.normal(size=np.shape(x))
        return real + 1j * rng.normal(size=np.shape(x)) if np.iscomplexobj(x) else real

    return jax.tree.map(draw, tree)


def random_model(rng, n=6, p=2, m=3, complex_=False, discrete=False):
    """Stable (A, B, C, D)."""
    like = [np.zeros(x, complex if complex_ else float) for x in ((n, n), (n, m), (p, n), (p, m))]
    A, B, C, D = random_like(rng, like)
    values = np.linalg.eigvals(A)
    A = A * 0.9 / abs(values).max() if discrete else A - (values.real.max() + 0.5) * np.eye(n)
    return A, B, C, D


def check_derivatives(f, x, rng, order=2, step=1e-4, rtol=1e-6, direction=None):
    """Compare a real scalar function's jvp, gradient and Hessian with finite differences."""
    x = jax.tree.map(np.asarray, x)
    v = random_like(rng, x) if direction is None else direction

    def difference(g):
        values = [g(jax.tree.map(lambda a, b, k=k: a + k * step * b, x, v)) for k in (-2, -1, 1, 2)]
        return jax.tree.map(lambda a, b, c, d: (a - 8 * b + 8 * c - d) / (12 * step), *values)

    def flat(tree):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    slope, gradient = difference(f), jax.grad(f)
    assert_close(jax.jvp(f, (x,), (v,))[1], slope, rtol)
    assert_close((flat(gradient(x)) @ flat(v)).real, slope, rtol)
    if order > 1:
        assert_close(flat(jax.jvp(gradient, (x,), (v,))[1]), flat(difference(gradient)), 10 * rtol)


def assert_portable(f, *args, platforms=("cuda", "tpu")):
    """`f` of float32 arguments lowers for accelerators with no host call and no lost precision."""
    narrow = {"f": np.float32, "c": np.complex64}
    args = jax.tree.map(lambda x: np.asarray(x, narrow.get(np.asarray(x).dtype.kind)), args)
    with jax.enable_x64(False):
        traced = jax.jit(f).trace(*args)
        text = "".join(traced.lower(lowering_platforms=(name,)).as_text() for name in platforms)
    assert "lapack_" not in text
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)
    for line in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in line, line
