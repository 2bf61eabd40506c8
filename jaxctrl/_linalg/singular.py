"""The largest singular value, with derivatives that ignore ties among the smaller ones."""

from jaxtyping import Array, Float, Inexact

from .._core.backend import xp
from .._core.derivatives import custom_jvp
from .._core.inputs import epsilon, tiny
from .._core.tracing import frozen, numerics
from .basics import adjoint, largest


def largest_singular_value(G: Inexact[Array, "... p m"]) -> Float[Array, "..."]:
    """The 2-norm of each matrix of a stack."""
    if G.shape[-2] < G.shape[-1]:
        G = adjoint(G)
    unit = frozen(largest(G, (-2, -1))) + tiny(G) ** 0.5
    G = G * (1 / unit[..., None, None])
    gram = adjoint(G) @ G
    top = gram[..., 0, 0].real if gram.shape[-1] == 1 else _top_eigenvalue(gram)
    return xp.where(top <= 0, 0, unit * xp.sqrt(xp.where(top <= 0, 1, top)))


def with_slope(G: Array, change: Array) -> tuple[Array, Array]:
    """The 2-norm of one matrix, and its derivative along `change`."""
    if G.shape[0] < G.shape[1]:
        G, change = adjoint(G), adjoint(change)
    gain = largest_singular_value(G)
    G = G * (1 / xp.where(gain > 0, gain, 1))
    if G.shape[1] > 1:
        v = _top_eigenvector(adjoint(G) @ G)
        G, change = G @ v, change @ v
    return gain, (G.conj() * change).real.sum()


@custom_jvp
def _top_eigenvalue(M: Array) -> Array:
    if M.shape[-1] == 2:
        a, d = M[..., 0, 0].real, M[..., 1, 1].real
        return (a + d) / 2 + xp.hypot((a - d) / 2, xp.abs(M[..., 0, 1]))
    top = xp.linalg.eigvalsh(xp.nan_to_num(M), symmetrize_input=False)[..., -1]
    return xp.where(xp.isfinite(M).all((-2, -1)), top, xp.nan)


@_top_eigenvalue.defjvp
@numerics()
def _top_eigenvalue_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    v = _top_eigenvector(*primals)
    return _top_eigenvalue(*primals), (adjoint(v) @ tangents[0] @ v)[..., 0, 0].real


@custom_jvp
def _top_eigenvector(M: Array) -> Array:
    return xp.linalg.eigh(xp.nan_to_num(M), symmetrize_input=False)[1][..., -1:]


@_top_eigenvector.defjvp
@numerics()
def _top_eigenvector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    M, v = primals[0], _top_eigenvector(*primals)
    identity, projector = xp.eye(M.shape[-1], dtype=M.dtype), v @ adjoint(v)
    # The small shift keeps this finite at a tie, where no derivative exists.
    shifted = (_top_eigenvalue(M)[..., None, None] + 16 * epsilon(M)) * identity - M + projector
    return v, xp.linalg.solve(shifted, (identity - projector) @ tangents[0] @ v)
