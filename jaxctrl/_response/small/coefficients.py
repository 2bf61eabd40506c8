"""The numerators and the denominator of G, with an estimate of the error in each coefficient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core.backend import xp
from ..._core.inputs import epsilon, real_dtype
from ..._linalg.condensed.adjugate import adjugate

_RERUNS = 2  # One perturbation in a few dozen happens to cancel.
_JITTER = 2  # Rounding errors, by which a rerun moves each number at each step.


class Coefficients(NamedTuple):
    """G - D = rows[1:]/rows[0] for each input, from the constant up, with the members last."""

    rows: Float[Array, "1+p n+1 m members"]
    errors: Float[Array, "1+p n+1 m members"]


def to_lanes(M: Array) -> Array:
    """The members, which come first, moved to the last axis."""
    return xp.moveaxis(M, 0, -1)


def shifted(A: Array, discrete: bool) -> Array:
    """A in lanes, less I if `discrete`: in z - 1 the poles of a sampled plant do not crowd."""
    return to_lanes(A - xp.eye(A.shape[-1], dtype=A.dtype) if discrete else A)


def perturbed_runs(A: Array, B: Array, C: Array) -> Float[Array, "1+p n+1 runs m members"]:
    """The rows of `Coefficients`, for matrices in lanes: first as they are, and then perturbed."""
    n, rng = len(A), np.random.default_rng(0)

    def jitter(*shape: int) -> np.ndarray:
        sizes = rng.uniform(0.5, 1.5, (*shape, _RERUNS)) * rng.choice([-1, 1], (*shape, _RERUNS))
        sizes = np.concatenate([0 * sizes[..., :1], sizes], -1)[..., None, None]
        return (1 + _JITTER * epsilon(A) * sizes).astype(A.dtype)

    A, b = A[:, :, None, None] * jitter(n, n), B[:, None] * jitter(n)
    form = adjugate(A, b, (jitter(n, n), jitter(n, n + 1)))
    numerators = form.seen_by(C[:, :, None, None] * jitter(*C.shape[:2]))
    return xp.concatenate(
        [xp.broadcast_to(form.determinant, numerators.shape[1:])[None], numerators]
    )


def safety(like: Array) -> float:
    """The factor on an estimate from reruns. float32 has too few digits to spare for a wide one."""
    return 16 if real_dtype(like.dtype) == np.float64 else 2


def with_errors(runs: Array) -> Coefficients:
    """The first of the runs, which lie along the third axis, and how far it may be off."""
    rows = runs[:, :, 0]
    moved = xp.abs(runs[:, :, 1:] - rows[:, :, None]).max(2)
    # The second term also covers the rounding of an evaluation.
    return Coefficients(rows, safety(rows) * (moved + epsilon(rows) * xp.abs(rows)))
