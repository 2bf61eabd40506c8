"""Joining dense models: the matrices behind every interconnection."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool

from .._core.backend import sla, xp
from .._core.executor import kernel
from .._core.inputs import epsilon
from .._core.status import nan_unless
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import SINGULAR, is_singular, modulus
from .._linalg.condensed.schur import reachable
from .._response.model import Model


def static(D: Array) -> Model:
    """A model with no states."""
    p, m = D.shape
    A, B, C = (xp.zeros(x, D.dtype) for x in ((0, 0), (0, m), (p, 0)))
    return Model(A, B, C, D, None)


def _mass(models: Sequence[Model]) -> Array | None:
    if all(x.E is None for x in models):
        return None
    return sla.block_diag(
        *(xp.eye(len(x.A), dtype=x.A.dtype) if x.E is None else x.E for x in models)
    )


@kernel
def side_by_side(models: Sequence[Model]) -> Model:
    A, B, C, D = (sla.block_diag(*(x[k] for x in models)) for k in range(4))
    return Model(A, B, C, D, _mass(models))


@kernel
def cascade(first: Model, second: Model) -> Model:
    """The output of `first` drives `second`."""
    n = len(first.A)
    A = sla.block_diag(first.A, second.A).at[n:, :n].set(second.B @ first.C)
    B, C = xp.vstack([first.B, second.B @ first.D]), xp.hstack([second.D @ first.C, second.C])
    return Model(A, B, C, second.D @ first.D, _mass([first, second]))


@kernel
def added(a: Model, b: Model) -> Model:
    B, C = xp.vstack([a.B, b.B]), xp.hstack([a.C, b.C])
    return Model(sla.block_diag(a.A, b.A), B, C, a.D + b.D, _mass([a, b]))


def rewired(model: Model, outputs: Array, inputs: Array) -> Model:
    """outputs G(s) inputs, for constant matrices."""
    A, B, C, D, E = model
    return Model(A, B @ inputs, outputs @ C, outputs @ D @ inputs, E)


def wired(model: Model, feeds: np.ndarray, reads: np.ndarray, through: np.ndarray) -> Model:
    """reads G(s) feeds + through."""
    dtype = model.D.dtype
    model = rewired(model, xp.asarray(reads, dtype), xp.asarray(feeds, dtype))
    return model._replace(D=model.D + through.astype(dtype))


@kernel
def closed(P: Model, K: Model, *, sparse: bool = False) -> tuple[Model, Bool[Array, ""]]:
    """P with its last outputs fed through K to its last inputs, and whether that is well posed.

    If `sparse`, signals that no path joins stay exactly apart, where pivoting would leave rounding.
    P may be the `network` of a factored core, whose A is not square.
    """
    z, w = P.D.shape[0] - K.D.shape[1], P.D.shape[1] - K.D.shape[0]
    D22, n = P.D[z:, w:], P.C.shape[1] + len(K.A)
    identity = xp.eye(len(D22), dtype=D22.dtype)
    inverse = xp.linalg.inv(identity - D22 @ K.D)
    if sparse:
        # Only the value is cleared: a gain of zero, which joins nothing, still has a derivative.
        inverse -= xp.where(reachable(frozen(D22 @ K.D)), 0, frozen(inverse))
    # y and u in terms of both states and w.
    y = inverse @ xp.hstack([P.C[z:], D22 @ K.C, P.D[z:, :w]])
    u = K.D @ y + xp.pad(K.C, ((0, 0), (P.C.shape[1], w)))
    A = sla.block_diag(P.A, K.A)
    top = xp.hstack([A, xp.pad(P.B[:, :w], ((0, len(K.A)), (0, 0)))])
    top = top + xp.vstack([P.B[:, w:] @ u, K.B @ y])
    bottom = xp.hstack([xp.pad(P.C[:z], ((0, 0), (0, len(K.A)))), P.D[:z, :w]]) + P.D[:z, w:] @ u
    growth = xp.trace(frozen(modulus(inverse) @ (identity.real + modulus(D22) @ modulus(K.D))))
    posed = (growth * epsilon(D22) < SINGULAR) | xp.isnan(D22 @ K.D).any()
    return Model(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:], _mass([P, K])), posed


@kernel
def proper_inverse(model: Model) -> Model:
    """G⁻¹ for an invertible D."""
    A, B, C, D, E = model
    inverse = xp.linalg.inv(D)
    return Model(A - B @ inverse @ C, B @ inverse, -inverse @ C, inverse, E)


@kernel
def descriptor_inverse(model: Model) -> Model:
    """G⁻¹ for any D: the input joins the state, and the output equation becomes a constraint."""
    A, B, C, D, E = model
    port = xp.eye(len(A) + len(D), len(D), -len(A), A.dtype)
    E = sla.block_diag(xp.eye(len(A), dtype=A.dtype) if E is None else E, xp.zeros_like(D))
    return Model(xp.block([[A, B], [C, D]]), -port, port.T, xp.zeros_like(D), E)


def repeated(model: Model, count: int) -> Model:
    """A scalar system on each of `count` channels; any other is returned as it is."""
    return side_by_side([model] * count) if model.D.shape == (1, 1) and count > 1 else model


def product(left: Model, right: Model) -> Model:
    """left(s) right(s), where a scalar factor acts on every channel."""
    left = repeated(left, right.D.shape[0])
    right = repeated(right, left.D.shape[1])
    if left.D.shape[1] != right.D.shape[0]:
        raise ValueError(
            f"a system of shape {left.D.shape} cannot follow one of shape {right.D.shape}"
        )
    return cascade(right, left)


def total(a: Model, b: Model) -> Model:
    """a(s) + b(s), where a scalar term is added to every entry."""
    shapes = {a.D.shape, b.D.shape} - {(1, 1)}
    if len(shapes) > 1:
        raise ValueError(f"systems of shapes {a.D.shape} and {b.D.shape} cannot be added")
    for p, m in shapes:
        ones = xp.ones((p, 1), a.D.dtype), xp.ones((1, m), a.D.dtype)
        a, b = (rewired(x, *ones) if x.D.shape == (1, 1) else x for x in (a, b))
    return added(a, b)


def inverse_model(model: Model) -> Model:
    """G⁻¹: a descriptor model if D is known to be singular, and NaN if it only turns out so."""
    if model.D.shape[0] != model.D.shape[1]:
        raise ValueError(f"only a square system has an inverse, not one of shape {model.D.shape}")
    singular = is_singular(model.D)
    if is_concrete(singular) and singular:
        return descriptor_inverse(model)
    return nan_unless(~singular, proper_inverse(model))
