"""G(s) by every method, under every transformation, and at the edges of its input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR

import jaxctrl as jc
from references.checks import assert_close, assert_portable
from references.exact import exact_response
from references.models import random_model
from tests.marks import name_of

S = 1j * np.geomspace(0.1, 10, 8) + 0.05


EXACT = [jc.Auto(), jc.Direct(), jc.Hessenberg(), jc.Modal(), jc.Arnoldi(6, shift=0.3)]


@pytest.mark.parametrize("method", EXACT, ids=name_of)
@pytest.mark.parametrize(
    "kind", [pytest.param("real", marks=pytest.mark.quick), "complex singular E"]
)
def test_methods_agree_with_high_precision(method, kind, rng, strict):
    A, B, C, D = random_model(rng, complex_=kind != "real")
    E = None if kind == "real" else rng.normal(size=(6, 4)) @ np.eye(4, 6)
    G, error = jc.evalfr(jc.StateSpace(A, B, C, D, E=E), S, method=method, return_error=True)
    assert_close(G, exact_response(A, B, C, D, S, E), 1e-11)
    assert error.shape == S.shape and np.all(np.asarray(error) < 1e-8)


@pytest.mark.parametrize(
    "method",
    [x(rtol=np.inf) for x in (jc.Modal, jc.Hessenberg, jc.BlockDiagonal, jc.Auto)],
    ids=name_of,
)
@pytest.mark.parametrize(
    "shape", [(31, 17, 18, False, True), (6, 3, 1, True, False), (33, 2, 1, False, False)]
)
def test_fast_methods_are_right_without_their_fallback(method, shape, rng, platform):
    A, B, C, D = random_model(rng, *shape[:4])
    E = np.eye(len(A)) + 0.1 * rng.normal(size=A.shape) if shape[4] else None
    G, error = jc.evalfr(jc.StateSpace(A, B, C, D, E=E), S, method=method, return_error=True)
    assert_close(G, exact_response(A, B, C, D, S, E), 1e-11)
    assert error.max() < 1e-9


@pytest.mark.quick
def test_one_bad_member_leaves_a_batch_right(rng):
    members = [random_model(rng) for _ in range(4)]
    members[1] = (np.eye(6, k=1) - np.eye(6), *members[1][1:])
    members[2] = (np.full((6, 6), np.nan), *members[2][1:])
    batch = jc.StateSpace(*map(np.stack, zip(*members, strict=True)))
    G = jax.jit(jax.vmap(lambda sys: sys(S)))(batch)
    assert np.isnan(G[2]).all()
    for i in (0, 1, 3):
        assert_close(G[i], exact_response(*members[i], S))
    with pytest.raises(ValueError, match="vmap"):
        batch(S)


def test_shapes_and_chunks(rng):
    A, B, C, D = random_model(rng)
    sys = jc.StateSpace(A, B, C, D)
    assert sys(1j).shape == (2, 3) and sys([]).shape == (0, 2, 3)
    s = 1j * rng.uniform(0, 9, size=(3, 10_001))
    assert_close(sys(s), C @ np.linalg.solve(s[..., None, None] * np.eye(6) - A, B) + D)


def test_condense_and_sigma(rng):
    matrices = random_model(rng)
    exact = exact_response(*matrices, S)
    condensed = jc.condense(jc.StateSpace(*matrices))
    assert_close(condensed(S), exact)
    on_axis = exact_response(*matrices, 1j * S.imag)
    assert_close(jc.sigma(condensed, S.imag), np.linalg.svd(on_axis, compute_uv=False))
    with pytest.raises(ValueError, match="keeps its method"):
        jc.evalfr(condensed, S, method=jc.Direct())


@pytest.mark.quick
def test_a_second_eager_call_compiles_nothing(rng, caplog):
    def work():
        sys = jc.StateSpace(*random_model(rng))
        jax.grad(lambda sys: jc.freqresp(sys, S.imag).real.sum())(sys)
        return jc.freqresp(sys, S.imag)

    work()
    with jax.log_compiles():
        work()
    assert "Compiling" not in caplog.text


def test_program_size_does_not_grow_with_the_problem():
    def lines(n, points):
        like = [jax.ShapeDtypeStruct(x, float) for x in ((n, n), (n, 2), (2, n), (2, 2), (points,))]
        return jax.jit(jc.transfer_matrix).lower(*like).as_text().count("\n")

    assert lines(1000, 100_000) < 1.05 * lines(200, 2000)


@pytest.mark.parametrize("method", [*EXACT, jc.Arnoldi(3)], ids=name_of)
def test_value_and_gradient_lower_for_accelerators(method, rng):
    def loss(A, B, C, D, E, s):
        E = None if isinstance(method, jc.Auto) else E
        return jnp.abs(jc.transfer_matrix(A, B, C, D, s, E=E, method=method)).sum()

    assert_portable(jax.value_and_grad(jax.jit(loss), range(6)), *random_model(rng), np.eye(6), S)


@pytest.mark.quick
def test_poles_on_the_grid():
    G = jc.evalfr(jc.StateSpace([[0]], [[1]], [[1]], [[0]]), [0, 1j])[:, 0, 0]
    assert abs(G[0]) == np.inf and G[1] == -1j
    oscillator = jc.StateSpace([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]])
    omega = np.array([0.5, 1, 2, 3, 4, 5])
    for G in (jc.freqresp(oscillator, omega), jax.jit(jc.freqresp)(oscillator, omega)):
        assert abs(G[1, 0, 0]) == np.inf
        assert_close(np.delete(G[:, 0, 0], 1), 1 / (1 - np.delete(omega, 1) ** 2))
    assert jc.sigma(oscillator, omega)[1, 0] == np.inf


@pytest.mark.parametrize("rotate", [False, True])
def test_dcgain_is_entry_by_entry(rotate, rng):
    """States: a lag, a double integrator, and an integrator that no input reaches."""
    A = scipy.linalg.block_diag(-2, [[0, 1], [0, 0]], 0)
    B = np.array([[1.0, 0], [0, 0], [0, 1], [0, 0]])
    C = np.array([[1.0, 1, 0, 1], [4, 0, -1, 0], [1, 0, 0, 1]])
    for _ in range(20 if rotate else 1):
        T = np.linalg.qr(rng.normal(size=(4, 4)))[0] if rotate else np.eye(4)
        expected = [[0.5, np.inf], [2, -np.inf], [0.5, 0]]
        np.testing.assert_allclose(
            jc.dcgain(jc.StateSpace(T @ A @ T.T, T @ B, C @ T.T)), expected, atol=1e-9
        )
    np.testing.assert_allclose(
        jc.dcgain(jc.StateSpace(A + np.eye(4), B, C, dt=0.1)), expected, atol=1e-9
    )


def test_dcgain_hard_cases():
    assert jc.dcgain(jc.StateSpace([[-1, 0], [0, 0]], np.eye(2), [[1, 1]])).tolist() == [
        [1, np.inf]
    ]
    slow = jc.StateSpace(np.diag([-1e-14, 0]), np.eye(2), [[1, 1]])
    np.testing.assert_allclose(jc.dcgain(slow), [[1e14, np.inf]])
    num = np.array([5.3998, 10.7161216, 27.6062153, 8.4159075, 0]) / 5.684
    den = [5.684, 22.079728, 55.8912172, 74.7874022, 44.4380303, 8.4159075, 0]
    cancelled = jc.StateSpace(scipy.linalg.companion(den), np.eye(6)[0], np.r_[0, num])
    assert_close(jc.dcgain(cancelled), [[1.0]])


def test_infinite_frequency(rng):
    A, B, C, D = random_model(rng)
    assert_close(jc.freqresp(jc.StateSpace(A, B, C, D), np.inf), D + 0j)
    # G = [1/(s + 1) + 3, -s]
    E, A = scipy.linalg.block_diag(1, [[0, 1], [0, 0]]), np.diag([-1.0, 1, 1])
    sys = jc.StateSpace(A, [[1, 0], [-3, 0], [0, 1]], [[1, 1, 0]], E=E)
    np.testing.assert_allclose(jc.freqresp(sys, np.inf), [[3, -np.inf]])


def test_discrete_response_past_nyquist():
    omega = [10, 31.41592653589793, 52.83185307179586, 72.83185307179586]
    first = 0.05678799043787169 - 1.185675241395885j
    G = jc.freqresp(jc.StateSpace([[0.5]], [[1]], [[1]], [[0]], dt=0.1), omega)
    assert_close(G[:, 0, 0], [first, -2 / 3, first.conjugate(), first], 1e-13)
    by_period = jax.vmap(lambda dt: jc.freqresp(jc.StateSpace(0.5, 1, 1, dt=dt), 10.0))
    assert_close(by_period(jnp.array([0.1, 0.2]))[:, 0, 0], 1 / (np.exp([1j, 2j]) - 0.5))


def test_static_and_empty_systems():
    static = jc.StateSpace([], [], [], [[1, 2]])
    assert static.n_states == 0 and static(S).tolist() == [[[1, 2]]] * len(S)
    assert jc.StateSpace(-np.eye(2), np.zeros((2, 0)), np.eye(2))(S).shape == (len(S), 2, 0)


@pytest.mark.parametrize("storage", [scipy.sparse.csr_array, BCOO.fromdense, BCSR.fromdense])
def test_sparse_storage(storage, rng):
    A, B, C, D = random_model(rng)
    E = np.diag([1.0, 2, 1, 3, 0, 0])
    sys = jc.StateSpace(storage(A), B, C, D, E=storage(E))
    for method in (jc.Auto(), jc.Direct(), jc.Arnoldi(6, shift=1.0)):
        assert_close(jc.evalfr(sys, S, method=method), exact_response(A, B, C, D, S, E))


def test_a_large_sparse_model_stays_sparse():
    n = 100_000
    rates = np.arange(n) * 1.0
    B = np.column_stack([rates > 0, rates == 0])
    sys = jc.StateSpace(scipy.sparse.diags_array(-rates), B, np.ones(n))
    assert_close(sys(1j), [[(1 / (1j + rates[1:])).sum(), -1j]])
    np.testing.assert_allclose(jc.dcgain(sys), [[(1 / rates[1:]).sum(), np.inf]], rtol=1e-9)
    with pytest.raises(ValueError, match="limit: 5000 states"):
        jc.evalfr(sys, 1j, method=jc.Modal())


def test_numerical_failures_raise(rng):
    A, B, C, D = random_model(rng)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.transfer_matrix(A * np.nan, B, C, D, S)
    with pytest.raises(jc.JaxctrlError, match="NaN"):
        jc.transfer_matrix(A, B, C, D, S * np.nan)
    with pytest.raises(jc.JaxctrlError, match="singular for every s"):
        jc.transfer_matrix([[0]], [[1]], [[1]], None, 1j, E=[[0]])
    with pytest.raises(jc.JaxctrlError, match="give Arnoldi a shift"):
        jc.transfer_matrix(A, B, C, D, S, E=np.zeros((6, 6)), method=jc.Arnoldi(2))
    with pytest.raises(jc.JaxctrlError, match="shift is a pole"):
        jc.transfer_matrix([[1]], [[1]], [[1]], None, 1j, method=jc.Arnoldi(1, shift=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.StateSpace(np.ones((2, 3)), 1, 1), r"A must be a square.*\(2, 3\)"),
        (
            lambda: jc.StateSpace(np.eye(2), np.ones((3, 1)), [1, 1]),
            r"B has shape \(3, 1\).*\(2, 2\)",
        ),
        (lambda: jc.StateSpace(np.eye(2), [1, 1], [1, 1], np.eye(2)), "D has shape"),
        (lambda: jc.StateSpace(1, 1, 1, E=np.eye(2)), "E has shape"),
        (lambda: jc.StateSpace([[1, 2], [3]], 1, 1), "A must be a rectangular"),
        (lambda: jc.StateSpace("A", 1, 1), "A must hold numbers"),
        (lambda: jc.StateSpace(1, 1, 1, dt=-1), "dt must be positive"),
        (lambda: jc.freqresp(jc.StateSpace(1, 1, 1), 1j), "omega must be real"),
        (lambda: jc.evalfr(jc.StateSpace(1, 1, 1), 1j, method="modal"), "method must be"),
        (lambda: jc.Arnoldi(0), "steps must be at least 1"),
        (lambda: jc.Auto(rtol=-1), "rtol must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_precision_follows_the_inputs():
    single = jc.StateSpace(np.float32([[-1]]), np.uint8([[1]]), [[1.5]], dt=0)
    assert single.dt is None and single.C.dtype == np.float32
    assert single(1j).dtype == np.complex64
    assert single(np.complex128(1j)).dtype == np.complex128
    assert repr(single).startswith("StateSpace(states=1, inputs=1, outputs=1, continuous, float32)")


def test_a_double_integrator_in_any_units():
    for coupling, mass in ((1.0, 2.0), (1e-20, 1.0), (1e20, 1e-9)):
        sys = jc.StateSpace([[0, coupling], [0, 0]], [0, 1], [1, 0], E=np.diag([1, mass]))
        assert jc.dcgain(sys).tolist() == [[np.inf]]
