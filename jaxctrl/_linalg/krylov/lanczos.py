"""The Lanczos process for a Hermitian matrix."""

from jaxtyping import Array, Float, Inexact, Int

from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike
from ..._core.record import Record
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import IDENTITY
from ..basics import largest
from .arnoldi import ArnoldiDecomposition, arnoldi


class Lanczos(Record):
    """An orthonormal V with the real tridiagonal T = VᴴAV and b = beta V e₁, up to `size`."""

    V: Inexact[Array, "n steps"]
    T: Float[Array, "steps steps"]
    beta: Float[Array, ""]
    size: Int[Array, ""]


@entry
def lanczos(A: MatrixLike, b: MatrixLike, steps: int) -> Lanczos:
    """The Lanczos process for a Hermitian A: `arnoldi`, whose H is then real and tridiagonal.

    It reorthogonalises in full, at `arnoldi`'s cost: the three-term recurrence alone loses
    orthogonality as soon as an eigenvalue converges. An A that proves not Hermitian is an error.

    >>> jc.lanczos([[2.0, 1.0], [1.0, 3.0]], [1.0, 0.0], 2).T.tolist()
    [[2.0, 1.0], [1.0, 3.0]]
    """
    result, status = _tridiagonal(arnoldi(A, b, steps))
    raise_if_failed(status, "lanczos")
    return result


@kernel
def _tridiagonal(form: ArnoldiDecomposition) -> tuple[Lanczos, Array]:
    H, lower = form.H, xp.tril(form.H, -1).real
    T = xp.diag(xp.diagonal(H).real) + lower + lower.T
    sound = largest(H - T) <= IDENTITY(H) * largest(H)
    result = nan_unless(sound, Lanczos(form.V, T, form.beta, form.size))
    return result, first_failure((~sound, Status.NOT_HERMITIAN))
