"""The plant of a synthesis, from (w, u) to (z, y), and the assumptions that it must meet."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._analysis.structure.controllability import is_detectable, is_stabilizable
from ..._analysis.structure.roots import zeros
from ..._core.backend import xp
from ..._core.inputs import check_count
from ..._core.sizes import known
from ..._core.status import JaxctrlError, Status, raise_if_failed
from ..._core.tolerances import DISTINCT, GENERIC, HALF_DIGITS, NEGLIGIBLE, ROUGH
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._linalg.basics import geometric_mean, largest
from ..._linalg.condensed.eigen import eigenvalues
from ..._response.fractional import quarters
from ..._response.model import Model
from ..._systems import blocks
from ..._systems.base import AbstractSystem, with_names
from ..._systems.explicit import explicit
from ..._systems.minimal import response_model
from ..._systems.state_space import StateSpace, system_of


class Generalised(NamedTuple):
    """x' = Ax + B₁w + B₂u, z = C₁x + D₁₁w + D₁₂u and y = C₂x + D₂₁w + D₂₂u."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    @staticmethod
    def of(model: Model, y: int, u: int) -> "Generalised":
        (A, B, C, D, _), (p, m) = model, model.D.shape
        z, w = p - y, m - u
        return Generalised(A, B[:, :w], B[:, w:], C[:z], C[z:], *quarters(D, z, w))

    def model(self) -> Model:
        D = xp.block([[self.D11, self.D12], [self.D21, self.D22]])
        return Model(self.A, xp.hstack([self.B1, self.B2]), xp.vstack([self.C1, self.C2]), D, None)

    def dual(self) -> "Generalised":
        A, B1, B2, C1, C2, D11, D12, D21, D22 = (M.T for M in self)
        return Generalised(A, C1, C2, B1, B2, D11, D21, D12, D22)

    def with_outputs(self, C: Array, D: Array) -> "Generalised":
        """With Cx + Du as further entries of z."""
        D11 = xp.pad(self.D11, ((0, len(C)), (0, 0)))
        return self._replace(C1=xp.vstack([self.C1, C]), D11=D11, D12=xp.vstack([self.D12, D]))

    def control_gains(self, rate: Any = None) -> Array:
        """How strongly each control acts on z at a frequency, by default amid the poles."""
        A = frozen(self.A)
        rate = geometric_mean(xp.abs(eigenvalues(A)), 1) if rate is None else rate
        X = xp.linalg.solve(
            (GENERIC + 1j) * rate * xp.eye(len(A), dtype=A.dtype) - A, frozen(self.B2) + 0j
        )
        gains = xp.linalg.norm(frozen(self.C1) @ X + frozen(self.D12), axis=0)
        return xp.where(gains > 0, gains, 1)

    def least_gains(self) -> Array:
        """The same, or the gains at 1 rad/s if those are lower. Poles that stand for integrators
        are far slower than the loop, and the gain among them is huge."""
        return xp.minimum(self.control_gains(), self.control_gains(1))

    def has_free_control(self) -> Array:
        """Whether D₁₂ lacks full column rank, so that some control costs nothing at high
        frequency."""
        D = frozen(self.D12) / xp.maximum(self.least_gains(), largest(frozen(self.D12), 0))
        return (
            xp.linalg.svd(xp.pad(D, ((0, D.shape[1]), (0, 0))), compute_uv=False)[-1]
            < DISTINCT(D) / 10
        )

    def with_priced_controls(self, prices: Array) -> "Generalised":
        return self.with_outputs(xp.zeros_like(self.B2.T), xp.diag(prices))

    def with_priced_states(self, share: Array) -> "Generalised":
        size = largest(frozen(self.C1)) + largest(frozen(self.C2)) * ~self.C1.any()
        return self.with_outputs(
            share * size * xp.eye(len(self.A), dtype=self.A.dtype), xp.zeros_like(self.B2)
        )

    def regularised(
        self, shares: Array, states: tuple[bool, bool], least: bool = False
    ) -> "Generalised":
        """With small prices on u and noises on y, and perhaps on x, of these four relative
        sizes. The first two are shares of the `control_gains`, or of the `least` ones."""
        plant = self
        for k in (0, 1):
            gains = plant.least_gains() if least else plant.control_gains()
            plant = plant.with_priced_controls(shares[k] * gains)
            plant = (plant.with_priced_states(shares[2 + k]) if states[k] else plant).dual()
        return plant


def synthesis_model(
    P: AbstractSystem, n_y: int, n_u: int, where: str
) -> tuple[Model, int, int, Array]:
    """The balanced matrices of a plant, the counts of y and u, and a status."""
    y, u, x = (
        check_count("n_y", n_y),
        check_count("n_u", n_u),
        explicit(response_model(P), discrete=P.dt is not None),
    )
    if y >= len(x.D) or u >= x.D.shape[1]:
        raise ValueError(
            f"a plant of shape {x.D.shape} with n_y = {y} and n_u = {u} has no z or no w; "
            "mixed_sensitivity builds them from an ordinary G"
        )
    if xp.iscomplexobj(x.D):
        raise ValueError(f"{where} takes a real plant")
    raise_if_failed(x.status, where)
    model = x.model()
    if not len(x.A):
        idle = -0.5 * xp.ones((1, 1), x.D.dtype)
        model = Model(idle, xp.pad(x.B, ((0, 1), (0, 0))), xp.pad(x.C, ((0, 0), (0, 1))), x.D, None)
    if is_concrete(model):
        loop = system_of(model, P.dt)[-y:, -u:]
        for holds, fault in ((is_stabilizable, "u cannot move"), (is_detectable, "y cannot see")):
            if not holds(loop):
                raise JaxctrlError(
                    f"{where}: no controller stabilises the plant, since it has a pole that is not "
                    f"stable and that {fault}. If that is a weight's, such as 1/s, move it "
                    "slightly to the stable side",
                    Status.UNCONTROLLABLE,
                )
    return model, y, u, x.status


def axis_zeros(plant: Generalised) -> tuple[bool, bool]:
    """Whether P₁₂, and P₂₁, is seen to have a zero or a hidden mode on the imaginary axis."""

    def has_one(x: Generalised) -> bool:
        if not is_concrete(x):
            return False
        part = x.with_priced_controls(ROUGH(x.A) * x.has_free_control() * x.least_gains())
        roots = np.asarray(zeros(StateSpace(part.A, part.B2, part.C1, part.D12)))
        return bool(
            (
                abs(roots.real) <= NEGLIGIBLE(x.A) * largest(x.A) + HALF_DIGITS(x.A) * abs(roots)
            ).any()
        )

    return has_one(plant), has_one(plant.dual())


def warn_of_regularising(where: str, free: Any, states: tuple[bool, bool]) -> None:
    faults = (
        "D12 lacks full column rank, or nearly, so a small price was put on u",
        "D21 lacks full row rank, or nearly, so a small noise was added to y",
        "a mode or a zero of P12 lies on the stability boundary, so a small price was put on "
        "the state",
        "a mode or a zero of P21 lies on the stability boundary, so a small noise was added to "
        "the state",
    )
    found = [*(False if x is None else x for x in map(known, free)), *states]
    if any(found):
        warn(f"{where}: {'; '.join(itertools.compress(faults, found))}")


def around_feedthrough(K: Model, D22: Array) -> Model:
    """K(I + D₂₂K)⁻¹, which does for the plant what K does for it without its D₂₂."""
    u, y = K.D.shape
    # A K that would need an infinite gain gets a high one, which changes the loop very little.
    loop = frozen(D22 @ K.D)
    gap = xp.abs(eigenvalues(xp.nan_to_num(loop), in_blocks=False) + 1).min()
    D22 = D22 * xp.where(gap < ROUGH(D22) / 2, 1 - ROUGH(D22), 1).astype(D22.dtype)
    plant = blocks.rewired(
        K, xp.vstack([xp.eye(u, dtype=D22.dtype)] * 2), xp.hstack([xp.eye(y, dtype=D22.dtype)] * 2)
    )
    return blocks.closed(plant, blocks.static(-D22))[0]


def as_controller(K: Model, P: AbstractSystem) -> StateSpace:
    """With the names of the plant's y and u."""
    (u, y), (inputs, outputs) = K.D.shape, P._names
    return with_names(system_of(K, P.dt), outputs and outputs[-y:], inputs and inputs[-u:])
