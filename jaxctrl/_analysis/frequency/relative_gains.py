"""Bristol's relative gain array."""

from jaxtyping import Array, Inexact

from ..._core import flow
from ..._core.backend import sla, xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike, as_dense, epsilon
from ..._core.status import Status, all_finite, first_failure, nan_unless, raise_if_failed
from ..._linalg.basics import adjoint, is_singular
from ..._systems.base import AbstractSystem
from .response import dcgain, freqresp


@kernel
def _relative_gains(G: Array) -> tuple[Array, Array]:
    def one(M: Array) -> tuple[Array, Array]:
        if len(M) == M.shape[1]:
            return M * xp.linalg.inv(M).T, is_singular(M)
        tall = M if len(M) > M.shape[1] else M.T
        Q, R = xp.linalg.qr(tall)
        gains = tall * sla.solve_triangular(R, adjoint(Q)).T
        lost = xp.abs(xp.diagonal(R)) <= len(tall) * epsilon(R) * xp.linalg.norm(tall, axis=0)
        return gains if len(M) > M.shape[1] else gains.T, lost.any()

    gains, singular = flow.vmap(one)(G.reshape(-1, *G.shape[-2:]))
    status = first_failure(
        (~all_finite(G), Status.NOT_FINITE), (singular.any(), Status.SINGULAR_EQUATION)
    )
    return nan_unless(status == 0, gains.reshape(G.shape)), status


@entry
def rga(G: AbstractSystem | MatrixLike, omega: MatrixLike = None) -> Inexact[Array, "... p m"]:
    """The relative gain array G ∘ (G⁻¹)ᵀ, where ∘ multiplies entry by entry.

    Entry (i, j) is the gain from input j to output i with the other loops open, over that gain
    with the other outputs held still. Pair the inputs and outputs whose entries are near 1.

    Arguments:
    - `G`: a system, a matrix, or a stack of matrices. If it is not square, its pseudoinverse
      takes the place of the inverse.
    - `omega`: for a system, frequencies in rad/s. By default its DC gain is used.

    Returns an array of shape (outputs, inputs), after the shape of any `omega`. It is an error
    if G is singular, or infinite as an integrator is at DC.

    >>> jc.rga([[2.0, 1.0], [1.0, 1.0]]).round(6).tolist()
    [[2.0, -1.0], [-1.0, 2.0]]

    It costs one inverse at each frequency, and has derivatives of every order.
    """
    if isinstance(G, AbstractSystem):
        G = dcgain(G) if omega is None else freqresp(G, omega)
    elif omega is not None:
        raise ValueError("omega applies only to a system, not to a matrix")
    if (G := as_dense(G=G)[0]).ndim < 2 or not min(G.shape[-2:]):
        raise ValueError(f"G must be a matrix, but has shape {G.shape}")
    gains, status = _relative_gains(G)
    hints = {
        "NOT_FINITE": "for a plant with an integrator, give omega",
        "SINGULAR_EQUATION": "G lacks full rank",
    }
    raise_if_failed(status, "rga", **hints)
    return gains
