"""Weights with poles that are not stable, such as 1/s, which the closed loop may cancel."""

from typing import Any

from jaxtyping import Array

from .._analysis.structure.roots import is_stable
from .._core.backend import xp
from .._core.tolerances import HALF_DIGITS
from .._core.tracing import is_concrete
from .._equations.lyapunov.bartels_stewart import BartelsStewart
from .._equations.lyapunov.operator import Operator
from .._equations.lyapunov.refinement import solve_linear
from .._linalg.basics import modulus
from .._reduction.split import split_stable
from .._response.model import Model
from .._systems import blocks
from .._systems.state_space import AbstractRationalSystem, StateSpace, to_ss


class SplitWeight(AbstractRationalSystem):
    """A weight as its `stable` part plus the `rest`."""

    stable: StateSpace
    rest: StateSpace
    dt: Any

    def state_space(self) -> StateSpace:
        return to_ss(self.stable + self.rest)


def split_weight(weight: Any) -> Any:
    """A `SplitWeight` for a concrete, proper system that is not stable; any other as it is."""
    if not isinstance(weight, AbstractRationalSystem) or not is_concrete(weight):
        return weight
    if isinstance(weight, SplitWeight) or to_ss(weight).E is not None or is_stable(weight):
        return weight
    parts = split_stable(weight)
    return SplitWeight(parts.stable, parts.unstable, weight.dt)


def cancelled_product(rest: Model, model: Model) -> tuple[Array, Array, Array]:
    """C and D of `rest` times `model` on the states of `model`, and whether its zeros allow that.

    With XA - FX = GC, for the weight's (F, G, H), its state less Xx is driven by GD - XB alone.
    """
    (F, G, H, J, _), (A, B, C, D, _) = rest, model
    X = solve_linear(Operator(-F, A.T, None), G @ C, False, BartelsStewart())
    terms = modulus(G) @ modulus(D) + modulus(X) @ modulus(B)
    cancels = (modulus(G @ D - X @ B) <= HALF_DIGITS(X) * terms.max(0, initial=0)).all()
    return H @ X + J @ C, J @ D, cancels


def weighted(model: Model, stable: Model, rest: Model | None) -> Model:
    """(`stable` + `rest`) times `model`. It is unstable if a pole of the rest is not cancelled."""
    if rest is None:
        return blocks.cascade(model, stable)
    if len(model.A) == 0:
        return blocks.cascade(model, blocks.added(stable, rest))
    product = blocks.cascade(model, stable)
    C, D, cancels = cancelled_product(rest, model)
    C, D = (xp.where(cancels, M, 0) for M in (xp.pad(C, ((0, 0), (0, len(stable.A)))), D))
    A = xp.where(cancels, product.A, 2 * xp.eye(len(product.A), dtype=product.A.dtype))
    return product._replace(A=A, C=product.C + C, D=product.D + D)
