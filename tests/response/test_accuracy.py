"""The default method's promise, on real models and on those that break fast methods."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, pointwise_error
from references.data import DATA, SLICOT, plants, published
from references.exact import exact_response
from references.models import (
    awkward_matrices,
    grid_for,
    padded_model,
    random_model,
    rescaled,
    resonators,
)
from tests.marks import needs_data, swept


@needs_data
@pytest.mark.parametrize(("fewest", "most", "ports"), [(1, 12, 10), swept(13, 130, 60)])
def test_every_plant_meets_the_promise(fewest, most, ports, rng, monkeypatch):
    tried = 0
    for name, A, B, C, D, E, dt in plants(most):
        if len(A) < fewest:
            continue
        s = grid_for(A, E, dt, 10)
        exact = exact_response(A, B, C, D, s, E, bits=200)
        a, b, c, e = rescaled(rng, A, B, C, E)
        for portable, model in (
            ("0", (A, B, C, D, E)),
            ("0", (a, b, c, D, e)),
            ("1", (a, b, c, D, e)),
        ):
            monkeypatch.setenv("JAXCTRL_PORTABLE", portable)
            *matrices, mass = padded_model(*model, most, max(ports, *D.shape))
            G = np.asarray(jc.transfer_matrix(*matrices, s, E=mass))[:, : len(C), : B.shape[1]]
            assert pointwise_error(G, exact).max() <= 1e-8, name
        tried += 1
    assert tried > 30


@needs_data
@pytest.mark.parametrize("name", SLICOT)
def test_published_magnitudes(name, platform):
    data = published(name)
    G = np.asarray(jc.freqresp(jc.load(DATA / "mor" / f"{name}.mat"), data["w"].ravel()))
    np.testing.assert_allclose(abs(G).mT.reshape(len(G), -1), data["mag"], rtol=1e-7)


@needs_data
def test_tail_of_heat_cont(platform):
    data, omega = published("heat-cont"), np.geomspace(1, 1e4, 8)
    exact = exact_response(data["A"], data["B"], data["C"], None, 1j * omega, bits=100)
    assert abs(exact).min() < 1e-90
    G = jc.freqresp(jc.load(DATA / "mor" / "heat-cont.mat"), omega)
    assert pointwise_error(G, exact).max() <= 1e-8


@pytest.mark.quick
def test_ten_resonators_in_series(platform):
    omega = np.array([0.5, 1, 2, 10, 0.99, 1.01, 0.1, 100])
    G = jc.freqresp(resonators(), omega)[:, 0, 0]
    np.testing.assert_allclose(G, (1 - omega**2 + 0.02j * omega) ** -10, rtol=1e-8)
    np.testing.assert_allclose(G[:2], [17.584496310783617 - 2.358451524857108j, -9.765625e16], 1e-8)


@pytest.mark.parametrize("method", [jc.Modal(rtol=np.inf), jc.Hessenberg(rtol=np.inf), jc.Auto()])
def test_estimates_do_not_understate(method, rng):
    s = 1j * np.geomspace(1e-3, 1e3, 10)
    for _ in range(6):
        for A in awkward_matrices(rng, 6):
            B, C = (
                np.eye(6)[:, -1:],
                np.eye(6)[:1] if rng.random() < 0.5 else rng.normal(size=(1, 6)),
            )
            G, estimate = jc.evalfr(jc.StateSpace(A, B, C), s, method=method, return_error=True)
            error = pointwise_error(G, exact_response(A, B, C, None, s))
            assert np.all((error <= 3 * estimate + 1e-14) | (estimate > 0.1))
            if method == jc.Auto():
                plain = [C @ np.linalg.solve(z * np.eye(6) - A, B) for z in s]
                plain = pointwise_error(plain, exact_response(A, B, C, None, s))
                assert np.all(error <= np.maximum(1e-8, plain))


def test_float32_meets_its_own_promise(rng, platform):
    s = (1j * np.geomspace(1e-2, 1e2, 10)).astype(np.complex64)
    for A in [*list(awkward_matrices(rng, 6))[:2], *(random_model(rng)[0] for _ in range(10))]:
        A, B, C = (M.astype(np.float32) for M in (A, np.eye(6)[:, -1:], np.eye(6)[:1]))
        with jax.enable_x64(False):
            G = jc.transfer_matrix(A, B, C, None, s)
        assert G.dtype == np.complex64
        assert pointwise_error(G, exact_response(A, B, C, None, s)).max() <= 1e-3


@needs_data
@pytest.mark.filterwarnings("ignore:.*has no C")
@pytest.mark.parametrize("name", ["peec", "MNA_1", "rail_371", "heat-disc"])
def test_descriptor_benchmarks(name):
    data = published(name)
    A, B, E = data["A"], data["B"], data["E"]
    s = 1j * np.geomspace(*{"MNA_1": (1e3, 1e11), "rail_371": (1e-5, 10)}.get(name, (0.1, 10)), 6)
    G = jc.evalfr(jc.load(DATA / "mor" / f"{name}.mat"), s)
    for value, z in zip(G, s, strict=True):
        lu, X = scipy.linalg.lu_factor(z * E - A), np.zeros(B.shape, np.clongdouble)
        for _ in range(3):
            X += scipy.linalg.lu_solve(lu, (B - z * (E @ X) + A @ X).astype(complex))
        assert_close(value, data.get("C", B.T) @ X, 1e-8)


@pytest.mark.parametrize("shape", [(3, 2), (2, 3)])
def test_hymans_recurrence_on_the_portable_path(shape, rng, monkeypatch):
    """Dense, reducible, stiff, and so long a chain that only the fallback is right."""
    monkeypatch.setenv("JAXCTRL_PORTABLE", "1")
    A, B, C, D = random_model(rng, 40, *shape)
    reducible, stiff = np.triu(A) - 9 * np.eye(40), A * np.geomspace(1, 1e5, 40)
    chain = (
        np.eye(40, k=-1) - np.eye(40),
        B * (np.arange(40) == 0)[:, None],
        C * (np.arange(40) == 39),
        0 * D,
    )
    s = 1j * np.geomspace(0.01, 100, 12)
    for model in (
        (A, B, C, D),
        (reducible, B * (np.arange(40) < 9)[:, None], C, D),
        (stiff, B, C, D),
        chain,
    ):
        G, error = jc.evalfr(jc.StateSpace(*model), s, return_error=True)
        actual = pointwise_error(G, exact_response(*model, s))
        assert actual.max() <= 1e-8 and (actual <= 3 * error).all()
    R = np.linalg.inv(s[:, None, None] * np.eye(40) - A)
    slope = jax.grad(lambda A: jc.transfer_matrix(A, B, C, D, s).real.sum())(A)
    assert_close(slope, ((C @ R).sum(1)[:, :, None] * (R @ B).sum(2)[:, None]).real.sum(0), 1e-9)
