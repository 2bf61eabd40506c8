"""H∞ synthesis."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._analysis.norms.peak_gain import peak_of
from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import real_dtype
from ..._core.record import Record
from ..._core.sizes import known
from ..._core.status import Status, first_failure, nan_unless, raise_if_failed
from ..._core.tolerances import DISTINCT
from ..._core.tracing import frozen, is_concrete
from ..._core.warn import warn
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.hamiltonian import bilinear, inverse_bilinear
from ..._response.model import Model
from ..._systems import blocks
from ..._systems.base import AbstractSystem, resolved
from ..._systems.state_space import StateSpace
from .gamma_iteration import (
    central_controller,
    optimal_level,
    with_level_derivative,
    with_unit_feedthrough,
)
from .plant import (
    Generalised,
    around_feedthrough,
    as_controller,
    axis_zeros,
    synthesis_model,
    warn_of_regularising,
)

_ABOVE = 1.008  # The default level over the optimum. A pole grows as one over their gap.
# Factors on a level whose controller rounding has spoilt.
_RETREATS = 1.0, 1.02, 1.1, 1.5, 4.0, 30.0
_PROMISED = 1.01
_SHARES = 24  # Regularisations, each a tenth of the one before.
# Weights are scaled to a level of 1. The smallest shares are not spent on a level far below that.
_NEARLY_ZERO = 0.01
SETTLED_GAIN = 1e-3  # A smaller share that gains less than this is not worth its faster poles.


class HinfController(Record):
    """The `controller`, closed as u = Ky, and `gamma`: the H∞ norm of its closed loop, recomputed.

    `gamma_optimal` is the least that any controller can reach. For a plant that was regularised it
    is that of the least regularised one. `status` is INACCURATE if `gamma` misses its aim.
    """

    controller: StateSpace
    gamma: Float[Array, ""]
    gamma_optimal: Float[Array, ""]
    status: Int[Array, ""]


def continuous_image(model: Model, discrete: bool) -> tuple[Model, Array]:
    """A continuous model with the same gains. The sign says whether z or -z was mapped."""
    if not discrete:
        return model, xp.ones((), model.D.dtype)
    poles = eigenvalues(frozen(model.A))
    sign = xp.where(
        xp.abs(poles + 1).min() < xp.minimum(xp.abs(poles - 1).min(), 0.1), -1, 1
    ).astype(model.D.dtype)
    return Model(*bilinear(sign * model.A, sign * model.B, model.C, model.D), None).balanced(), sign


def discrete_original(K: Model, sign: Array) -> Model:
    A, B, C, D = inverse_bilinear(*K[:4])
    return Model(sign * A, sign * B, C, D, None)


def _blank_controller(x: Generalised) -> Model:
    return jax.tree.map(xp.zeros_like, Model(x.A, x.C2.T, x.B2.T, x.D22.T, None))


@kernel
def design_at(
    model: Model, plant: Generalised, sign: Array, level: Array, *, discrete: bool
) -> tuple[Model, Array]:
    """The controller for `plant` at about that level, and its norm on `model`, which `plant` stands
    for."""
    scaled, left, right = with_unit_feedthrough(plant)

    def attempt(k: Array, best: tuple[Model, Array]) -> tuple[tuple[Model, Array], Array]:
        aim = level * xp.asarray(_RETREATS, level.dtype)[k]
        K = blocks.rewired(central_controller(scaled, aim), left, right)
        K = around_feedthrough(discrete_original(K, sign) if discrete else K, plant.D22).balanced()
        norm = peak_of(blocks.closed(model, K)[0], sign**2 if discrete else None, hinf=True).gain
        best = jax.tree.map(functools.partial(xp.where, norm < best[1]), (K, norm), best)
        return best, ~(best[1] <= aim * (1 + SETTLED_GAIN))

    blank = _blank_controller(plant)
    return flow.iterate(attempt, (blank, level + xp.inf), len(_RETREATS), xp.isfinite(level))[0]


class Design(NamedTuple):
    """The best controller so far with its `norm`, and the lowest `optimum` with its `share`."""

    controller: Model
    norm: Array
    optimum: Array
    share: Array
    settled: Array
    regularised: Array


@kernel
def _search(
    model: Model, gamma: Any, *, ports: tuple, states: tuple, discrete: bool
) -> tuple[Design, Array]:
    """The design and, for the controls and the measurements, whether they had to be regularised."""
    image, sign = continuous_image(model, discrete)
    plant = Generalised.of(image, *ports)
    free = xp.stack([plant.has_free_control(), plant.dual().has_free_control()])
    faults, fixed = xp.append(free, np.array(states)).astype(sign.dtype), frozen((model, plant))

    def attempt(k: Array, best: Design) -> tuple[Design, Array]:
        share = (0.1 ** (k + 1)).astype(sign.dtype)
        regular = fixed[1].regularised(faults * share, states)
        optimum = optimal_level(with_unit_feedthrough(regular)[0])
        gained = optimum < best.optimum * (1 - SETTLED_GAIN)
        # The earlier controller has slower poles, so it stays for as long as it is good enough.
        aim = (
            _ABOVE * optimum
            if gamma is None
            else xp.where(frozen(gamma) > optimum, frozen(gamma), xp.nan)
        )
        level = xp.where(best.norm <= (_PROMISED * optimum if gamma is None else aim), xp.nan, aim)
        K, norm = design_at(fixed[0], regular, sign, level, discrete=discrete)
        K, norm = jax.tree.map(functools.partial(xp.where, norm < best.norm), (K, norm), best[:2])
        lower = optimum < best.optimum
        settled = ~faults.any() | (xp.abs(optimum - best.optimum) <= SETTLED_GAIN * optimum)
        found = Design(
            K,
            norm,
            xp.where(lower, optimum, best.optimum),
            xp.where(lower, share, best.share),
            settled,
            faults.any(),
        )
        matters = (share > 3 * DISTINCT(share)) | (gained & (optimum > _NEARLY_ZERO))
        return found, faults.any() & (gained | xp.isinf(best.optimum)) & matters

    blank, infinite = _blank_controller(plant), sign + xp.inf
    best = flow.iterate(
        attempt, Design(blank, infinite, infinite, 0 * sign, sign > 2, sign > 2), _SHARES
    )[0]
    optimum = with_level_derivative(
        best.optimum, with_unit_feedthrough(plant.regularised(faults * best.share, states))[0]
    )
    # Where the optimum is zero, a controller can do better than its regularised plant allows.
    optimum -= xp.nan_to_num(xp.maximum(frozen(optimum) - best.norm, 0))
    return best._replace(optimum=optimum), free


def synthesised(
    P: AbstractSystem, n_y: int, n_u: int, gamma: Any, where: str
) -> tuple[Design, Array]:
    """The design, unchecked, and the status of the plant."""
    (model, y, u, status), discrete = synthesis_model(P, n_y, n_u, where), P.dt is not None
    states = axis_zeros(Generalised.of(continuous_image(model, discrete)[0], y, u))
    design, free = _search(model, gamma, ports=(y, u), states=states, discrete=discrete)
    warn_of_regularising(where, free, states)
    return design, status


@entry
def hinfsyn(
    P: AbstractSystem, n_y: int, n_u: int, *, gamma: ArrayLike | None = None
) -> HinfController:
    """The stabilising controller u = Ky that minimises the H∞ norm of `lft(P, K)`, from w to z.

    Arguments:
    - `P`: the plant from (w, u) to (z, y), continuous or discrete, with any D₁₁ and D₂₂.
      `mixed_sensitivity` builds one.
    - `n_y`, `n_u`: how many of its last outputs are the measurements y, and of its last inputs
      the controls u.
    - `gamma`: a level, for which the result is the central controller. By default the norm is
      within 1% of the optimum, since a closer one brings needlessly fast poles.

    Returns the `controller`, with as many states as P; `gamma`, the norm of its closed loop,
    recomputed; `gamma_optimal`; and a `status`. `gamma_optimal` has a first derivative with
    respect to the plant, and the other fields have none.

    A D₁₂ or D₂₁ without full rank is regularised, with a warning. So is a pole or zero on the
    stability boundary, in an eager call. A plant that cannot be stabilised is an error.

    >>> P = jc.mixed_sensitivity(1 / (jc.s - 1), W2=1)
    >>> round(float(jc.hinfsyn(P, 1, 1).gamma_optimal), 6)
    2.0

    Method: the two Riccati equations of Glover and Doyle, by the matrix sign function, within a
    secant search on γ. A discrete plant goes through the bilinear map. Cost: about 10⁴n³.
    """
    P = resolved(P, "P")
    if gamma is not None and (
        np.ndim(gamma) or (is_concrete(gamma) and not 0 < np.asarray(gamma) < np.inf)
    ):
        raise ValueError(f"gamma must be one positive number, not {gamma}")
    level = None if gamma is None else xp.asarray(gamma, real_dtype(P._precision().dtype))
    design, status = synthesised(P, n_y, n_u, level, "hinfsyn")
    status = first_failure(
        (status != 0, status), (~xp.isfinite(design.norm), Status.NO_STABILISING_SOLUTION)
    )
    hint = "P12 or P21 may have a zero on the stability boundary, or P be too ill-conditioned"
    hint += " for float32" * (design.norm.dtype == np.float32)
    if level is not None and known(level <= design.optimum):
        asked, least = map(float, frozen((level, design.optimum)))
        hint = f"gamma = {asked:g} is not above the optimum, {least:.8g}"
    raise_if_failed(status, "hinfsyn", NO_STABILISING_SOLUTION=hint)
    aim = _PROMISED * design.optimum if level is None else level * (1 + SETTLED_GAIN)
    if known(missed := design.norm > aim):
        warn(f"hinfsyn reached {float(frozen(design.norm)):.6g}, not {float(frozen(aim)):.6g}")
    K, norm, optimum = nan_unless(status == 0, design[:3])
    status = first_failure((status != 0, status), (missed, Status.INACCURATE))
    return HinfController(as_controller(K, P), norm, optimum, status)
