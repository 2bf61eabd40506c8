"""G(s) column by column from Arnoldi's process: g(s) ≈ CV(sI - H)⁻¹‖b‖e₁."""

import equinox as eqx
from jaxtyping import Array, Float

from .._core import flow
from .._core.backend import lax, xp
from .._core.executor import kernel
from .._core.tracing import frozen
from .._linalg.basics import apply, safe_norm
from .._linalg.krylov.arnoldi import krylov_basis
from .._linalg.sparse.resolvent import mass_inverse, resolvent
from .direct import DenseLU
from .errors import default_rtol, relative
from .fallback import FEW_POINTS, FallbackChain
from .hessenberg import hessenberg_solver
from .model import Model


class ArnoldiForm(eqx.Module):
    """A small model for each input, stacked, and ‖C‖/‖b‖ times what its last vector leaks."""

    columns: Model
    leak: Float[Array, " m"]
    shift: Array | None

    def response(self, model: Model, s: Array, estimate: bool) -> tuple[Array, Array]:
        """G and, if `estimate`, its relative error; the small models are solved exactly."""
        return _response(self, s, estimate=estimate)


@kernel
def _response(form: ArnoldiForm, s: Array, *, estimate: bool) -> tuple[Array, Array]:
    def column(small: Model) -> tuple[Array, Array, Array | None]:
        # Unbalanced: the basis is orthonormal, and the estimate wants the states in it.
        first = DenseLU() if len(s) <= FEW_POINTS else hessenberg_solver(frozen(small))
        G, error = FallbackChain(first, default_rtol(s.dtype)).response(small, s, True)
        small, points = frozen((small, s))
        y = first.solve(small, points, small.B[:, :, None], False) if estimate else None
        return G[:, :, 0], error, y

    G, error, y = flow.vmap(column, out_axes=-1)(form.columns)
    error = error.max(-1)
    if y is not None:
        # The state's relative error is taken to be the relative residual of its equation.
        stretch = 1 if form.shift is None else xp.abs(s - form.shift)[:, None]
        lost = stretch * form.leak * xp.abs(y[-1, 0]) * xp.linalg.norm(y[:, 0], axis=0)
        lost = xp.where((form.leak == 0) | xp.isinf(s)[:, None], 0, lost).sum(-1)
        error += xp.where(lost == 0, 0, relative(lost, G))
    return G, frozen(error)


def arnoldi_form(model: Model, steps: int, shift: Array | None) -> ArnoldiForm:
    """Project the model on a Krylov space of each input: of E⁻¹A, or of (shift E - A)⁻¹E."""
    n = model.B.shape[0]
    complete = steps >= n
    if complete and not model.is_sparse:
        # A full basis gives G exactly in any coordinates, so take the best-scaled ones.
        model = model.balanced()
    A, B, C, D, E = model
    steps = min(steps, n)
    inverse = mass_inverse(E) if shift is None else resolvent(A, E, shift)

    def matvec(v: Array) -> Array:
        return inverse(apply(A, v) if shift is None else model.times_E(v))

    def project(b: Array, d: Array) -> tuple[Model, Array]:
        b = inverse(b.astype(A.dtype if shift is None else xp.result_type(A.dtype, shift)))
        # Restarting at a breakdown leaves the value exact, and gives the derivative room to leave
        # the invariant space, as it does for every nearby model.
        V, images, size = krylov_basis(matvec, b, steps, restart=True)
        if complete:
            V = frozen(V)
            images = lax.map(matvec, V)
        H = V.conj() @ images.T
        # The entries that vanish in theory keep their derivative, but not their rounding error.
        index = xp.arange(steps)
        vanish = (index[:, None] > index + 1) | ((index[:, None] >= size) & (index < size))
        H, rhs = H - frozen(xp.where(vanish, H, 0)), V.conj() @ b
        rhs = (rhs - frozen(xp.where(index > 0, rhs, 0)))[:, None]
        leak = safe_norm(frozen(images[-1] - H[:, -1] @ V))
        leak = xp.where((size < steps) | complete, 0, leak * safe_norm(C) / xp.abs(rhs[0, 0]))
        leak = frozen(leak)
        output, d = C @ V.T, d[:, None].astype(H.dtype)
        if shift is None:
            return Model(H, rhs, output, d, None), leak
        return Model(shift * H - xp.eye(steps, dtype=H.dtype), rhs, output, d, H), leak

    columns, leaks = flow.vmap(project, in_axes=1)(B, D)
    return ArnoldiForm(columns, leaks, shift)
