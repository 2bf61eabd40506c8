"""Generated models, and points to evaluate them at."""

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc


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


def grid_for(A, E, dt, count):
    """Points from well below the poles to well above them, and at the sharpest resonances."""
    poles = scipy.linalg.eigvals(A, E)
    poles = poles[np.isfinite(poles) & (abs(poles) > 1e-7)]
    if dt is not None:
        return np.exp(1j * np.geomspace(1e-4, 3.1, count))
    speeds = abs(poles) if len(poles) else np.ones(1)
    peaks = 1.0001 * speeds[np.argsort(abs(poles.real) / abs(poles))[:4]]
    spread = np.geomspace(speeds.min() / 97, speeds.max() * 103, count - len(peaks))
    return 1j * np.concatenate([spread, peaks])


def rescaled(rng, A, B, C, E=None):
    t = 2.0 ** rng.integers(-20, 21, len(A))
    return A * t / t[:, None], B / t[:, None], C * t, None if E is None else E * t / t[:, None]


def padded_model(A, B, C, D, E, n, ports):
    """The same response in a larger, shared shape, so that few shapes are compiled."""
    extra, p, m = n - len(A), ports - len(C), ports - B.shape[1]
    A = scipy.linalg.block_diag(A, -np.diag(2.0 + np.arange(extra)))
    E = None if E is None else scipy.linalg.block_diag(E, np.eye(extra))
    return (
        A,
        np.pad(B, ((0, extra), (0, m))),
        np.pad(C, ((0, p), (0, extra))),
        np.pad(D, ((0, p), (0, m))),
        E,
    )


def resonators(count=10):
    A = np.kron(np.eye(count), [[0, 1], [-1, -0.02]]) + np.kron(
        np.eye(count, k=-1), [[0, 0], [1, 0]]
    )
    return jc.StateSpace(A, np.eye(2 * count)[1], np.eye(2 * count)[-2])


def awkward_matrices(rng, n):
    """Kinds of A on which some method fails."""
    T, Q = rng.normal(size=(n, n)), np.linalg.qr(rng.normal(size=(n, n)))[0]
    jordan = np.eye(n, k=1) - np.eye(n)
    yield jordan
    yield Q @ jordan @ Q.T
    yield T @ (jordan + np.diag(1e-7 * rng.normal(size=n))) @ np.linalg.inv(T)
    yield Q @ np.diag(-np.logspace(-6, 6, n)) @ Q.T
    yield scipy.linalg.companion(np.poly(-np.logspace(-2, 2, n)))
    yield np.triu(30 * T, 1) - np.diag(rng.uniform(1, 2, n))
    yield T - T.T - 1e-9 * np.eye(n)
    yield np.zeros((n, n))


Z = 0.3 + 0.8j


POLES = np.array([-1, -2 + 1j, -3, -2 - 1j, -0.5 - 3j, -0.5 + 3j])


OFF_AXIS = np.array([0.3j, 1 + 2j, -0.4 + 5j])


def kalman_model(rng):
    """Two states of each of the first two kinds, and one of each of the others."""
    A, B, C, D = random_model(rng)
    block = np.array([0, 0, 1, 1, 2, 3])
    driven, seen = block < 2, block % 2 == 0
    A = A * ((driven[:, None] | ~driven) & (seen | ~seen[:, None]))
    return A, B * driven[:, None], C * seen, D


def from_roots(zeros, poles, gain=1.0, dt=None):
    """Always four states, so that the cases share their compilation."""
    A, B, C, D = scipy.signal.zpk2ss(zeros, poles, gain)
    extra = 4 - len(A)
    A = scipy.linalg.block_diag(A, -0.5 * np.eye(extra))
    return jc.StateSpace(
        A, np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra))), D, dt=dt
    )


def sparse_model(rng, discrete=False, kind=float):
    """Convection and diffusion on 60 nodes, with a mass matrix, and complex poles."""
    A = scipy.sparse.diags_array(
        [14.0, -10.0, -4.0], offsets=[-1, 0, 1], shape=(60, 60), dtype=kind
    )
    A = A + 3j * scipy.sparse.eye_array(60) if kind is complex else A
    E = scipy.sparse.diags_array([0.1, 1.0, 0.1], offsets=[-1, 0, 1], shape=(60, 60))
    A = E + A / 40 if discrete else A
    return A.tocsc(), rng.normal(size=(60, 2)), rng.normal(size=(2, 60)), E.tocsc()


def random_riccati(rng, complex_=False):
    A, B, S, _ = random_model(rng, 4, 2, 2, complex_)
    return A + np.eye(4), B, np.eye(4) + S.conj().T @ S, np.diag([1.0, 2]), 0.3 * S.conj().T


def mechanical_chain(rng, n=5):
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    return (
        np.diag(rng.uniform(1, 2, n)),
        0.02 * K,
        K,
        rng.normal(size=(n, 2)),
        rng.normal(size=(2, n)),
    )


def second_order(damping):
    return jc.StateSpace([[0, 1], [-1, -2 * damping]], [0, 1], [1, 0])
