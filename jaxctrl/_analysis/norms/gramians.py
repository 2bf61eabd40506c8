"""Gramians, and the Hankel singular values that they give."""

from typing import Literal

from jaxtyping import Array, Float, Inexact

from ..._core.backend import xp
from ..._core.derivatives import with_expansion
from ..._core.executor import entry, kernel
from ..._core.inputs import epsilon
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._core.tracing import frozen
from ..._equations.lyapunov.hammarling import schur_factors
from ..._equations.lyapunov.operator import Operator
from ..._equations.lyapunov.refinement import fastest_solver, solve_linear
from ..._linalg.basics import adjoint, hermitian
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.condensed.schur import reduce_to_schur, schur_eigenvalues
from ..._linalg.spectrum import all_stable
from ..._response.model import Model
from ..._systems.base import AbstractSystem
from ..._systems.explicit import explicit
from ..._systems.state_space import dense_model
from ..large import large_model
from .low_rank import large_hsv


def reachability(A: Array, B: Array, discrete: bool) -> Array:
    return hermitian(
        solve_linear(Operator(A, None, None), -B @ adjoint(B), discrete, fastest_solver())
    )


def stand_in(A: Array, discrete: bool) -> tuple[Array, Array]:
    """Whether A is stable, and A or else a harmless matrix, so that no NaN reaches a gradient."""
    stable = all_stable(eigenvalues(frozen(A)), frozen(A), discrete)
    return stable, xp.where(stable, A, -0.5 * xp.eye(len(A), dtype=A.dtype))


@entry
def gramian(sys: AbstractSystem, kind: Literal["c", "o"] = "c") -> Inexact[Array, "n n"]:
    """The controllability Gramian P or the observability Gramian Q of a stable system.

    They solve APEᴴ + EPAᴴ + BBᴴ = 0 and AᴴQE + EᴴQA + CᴴC = 0, or their discrete counterparts.

    Arguments:
    - `sys`: a system.
    - `kind`: "c" for controllability, or "o" for observability.

    Returns a matrix of shape (states, states).

    >>> jc.gramian(jc.StateSpace(-2, 1, 4), "o").tolist()
    [[4.0]]

    The method, the cost and the derivatives are those of `lyap`.
    """
    names = {"c": False, "controllability": False, "o": True, "observability": True}
    if kind not in names:
        raise ValueError(f'kind must be "c" or "o", not {kind!r}')
    P, status = _gramian(dense_model(sys), dual=names[kind], discrete=sys.dt is not None)
    raise_if_failed(status, "gramian")
    return P


@kernel
def _gramian(model: Model, *, dual: bool, discrete: bool) -> tuple[Array, Array]:
    x = explicit(model.transposed() if dual else model, discrete=discrete)
    stable, A = stand_in(x.A, discrete)
    P = x.scale[:, None] * reachability(A, x.B, discrete) * x.scale
    status = first_failure(
        (x.status != 0, x.status),
        (~stable, Status.UNSTABLE),
        (~all_finite(P), Status.SINGULAR_EQUATION),
    )
    return nan_unless(status == 0, P.conj() if dual else P), status


@entry
def hsv(sys: AbstractSystem) -> Float[Array, " n"]:
    """The Hankel singular values of a stable system, which say how much each balanced state
    matters.

    Arguments:
    - `sys`: a system.

    Returns a vector, largest first.

    >>> jc.hsv(jc.StateSpace(-2, 1, 4)).round(6).tolist()
    [1.0]

    Method: the singular values of the product of the Gramians' factors, by Hammarling's method.
    Cost: about 80n³. Stability: the error is near ε times the largest value, where the
    eigenvalues of PQ would give √ε. Distinct values have first and second derivatives. A large
    sparse model goes through `lyap_lowrank`, and gives only the leading values, to about 1e-8
    of the largest.
    """
    if model := large_model(sys):
        return large_hsv(model, sys.dt is not None)
    values, status = _hsv(dense_model(sys), discrete=sys.dt is not None)
    raise_if_failed(status, "hsv")
    return values


@kernel
def _hsv(model: Model, *, discrete: bool) -> tuple[Array, Array]:
    x = explicit(model, discrete=discrete)
    if len(x.A) == 0:
        return x.scale, x.status
    B, C, (T, Q) = x.B, x.C, reduce_to_schur(frozen(x.A))
    reach, view = (Q @ L for L in schur_factors(T, *frozen((adjoint(Q) @ B, C @ Q)), discrete))
    stable = all_stable(schur_eigenvalues(T), T, discrete)
    values = xp.linalg.svd(xp.nan_to_num(adjoint(view) @ reach), compute_uv=False)
    status = first_failure(
        (x.status != 0, x.status),
        (~stable, Status.UNSTABLE),
        (~all_finite(reach, view), Status.OVERFLOW),
    )

    def expansion(context: tuple, change: tuple[Array, ...]) -> Array:
        A, B, C = (M + dM for M, dM in zip(context[0], change, strict=True))
        gramians = reachability(A, B, discrete), reachability(adjoint(A), adjoint(C), discrete)
        return expand_hsv(*context[1:], *(M - frozen(M) for M in gramians))

    values = with_expansion(values, (x.A, B, C), expansion, ((x.A, B, C), reach, view))
    return nan_unless(status == 0, values), status


def expand_hsv(reach: Array, view: Array, dP: Array, dQ: Array) -> Array:
    """The change in √eig(PQ) to second order, never dividing by another, smaller value."""
    U, sigma, Vh = xp.linalg.svd(xp.nan_to_num(adjoint(view) @ reach))
    a, b = reach @ adjoint(Vh), view @ U
    visible = sigma > epsilon(sigma) * sigma[0]
    inverse = xp.where(visible, 1 / sigma, 0)
    p, q = adjoint(b) @ dP @ b, adjoint(a) @ dQ @ a
    mixed = (p * q.conj()).real
    gaps = sigma[:, None] ** 2 - sigma**2
    apart = xp.abs(gaps) > 1e3 * epsilon(sigma) * sigma[0] * (sigma[:, None] + sigma)
    coupling = (p * p.conj() + q * q.conj()).real + 2 * mixed * sigma * inverse[:, None]
    first = (xp.diagonal(p) + xp.diagonal(q)).real
    second = (
        2 * ((dP @ b).conj() * (dQ @ a)).real.sum(0) * inverse - xp.diagonal(mixed) * inverse**2
    )
    second += (coupling * xp.where(apart, 1 / gaps, 0)).sum(1)
    return inverse / 2 * (first + second - (first * inverse) ** 2 / 4)
