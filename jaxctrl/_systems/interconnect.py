"""Building loops and other connections from systems."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import epsilon
from .._core.record import Record
from .._core.status import Status, first_failure, nan_unless, raise_if_failed
from .._response.model import Model
from . import blocks
from .base import AbstractSystem, Operand, add, as_operand, check_system, multiply
from .blocks import repeated
from .state_space import StateSpace, common_period, models_of, system_of, to_ss
from .transfer_function import TransferFunction, as_ratios, product_of


def _joined(operator: Callable[[Operand, Operand], Any], a: Operand, b: Operand) -> Any:
    """`operator`, which two constant gains also reach as systems."""
    if not isinstance(a, AbstractSystem) and not isinstance(b, AbstractSystem):
        a = system_of(models_of(a)[0], None)
    return operator(a, b)


@entry
def series(first: Operand, second: Operand, *later: Operand) -> AbstractSystem:
    """The signal passes through the systems in the order given: `series(a, b)` is `b * a`."""
    return functools.reduce(lambda a, b: _joined(multiply, b, a), (second, *later), first)


@entry
def parallel(first: Operand, second: Operand, *others: Operand) -> AbstractSystem:
    """The systems share their input, and their outputs are summed."""
    return functools.reduce(functools.partial(_joined, add), (second, *others), first)


@entry
def append(first: Operand, *others: Operand) -> StateSpace:
    """The systems side by side, with their inputs and outputs stacked in order."""
    return system_of(blocks.side_by_side(models_of(first, *others)), common_period(first, *others))


def _require_posed(posed: Array, where: str) -> None:
    raise_if_failed(first_failure((~posed, Status.ILL_POSED)), where)


def _close(P: Model, K: Model, dt: Array | None, where: str) -> StateSpace:
    model, posed = blocks.closed(P, K)
    _require_posed(posed, where)
    return system_of(nan_unless(posed, model), dt)


def check_fit(P: Model, K: Model) -> None:
    if K.D.shape[1] > P.D.shape[0] or K.D.shape[0] > P.D.shape[1]:
        raise ValueError(
            f"a controller of shape {K.D.shape} needs a plant with at least {K.D.shape[1]} outputs "
            f"and {K.D.shape[0]} inputs, not one of shape {P.D.shape}"
        )


@entry
def lft(P: Operand, K: Operand) -> StateSpace:
    """Close u = Ky around the last outputs y and the last inputs u of P, which K's shape counts.

    The result is P₁₁ + P₁₂K(I - P₂₂K)⁻¹P₂₁, with the states of P first.

    >>> jc.lft(jc.StateSpace(1, [[1, 1]], [[1], [1]]), -3).A.tolist()
    [[-2.0]]
    """
    plant, controller = models_of(P, K)
    check_fit(plant, controller)
    return _close(plant, controller, common_period(P, K), "lft")


@entry
def feedback(G: Operand, H: Operand = 1, *, sign: int = -1) -> AbstractSystem:
    """G with H in its feedback path: (I - sign GH)⁻¹G. A scalar H acts on every channel.

    Scalar transfer functions give a transfer function, and anything else a state-space system. A
    loop whose feedthroughs make I - sign GH singular at infinite frequency is an error.

    >>> jc.feedback(1 / jc.s).den.tolist()
    [1.0, 1.0]
    """
    if sign not in (1, -1):
        raise ValueError(f"sign must be 1 or -1, not {sign!r}")
    G, H = as_operand(G), as_operand(H)
    dt = common_period(G, H)
    if ratios := as_ratios(G, H):
        (n1, d1), (n2, d2) = ratios
        open_, loop = product_of(d1, d2), -sign * product_of(n1, n2)
        den = xp.polyadd(open_, loop)
        posed = ~(xp.abs(den[0]) <= 8 * epsilon(den) * xp.abs(open_[0])) | (len(open_) != len(loop))
        _require_posed(posed, "feedback")
        return TransferFunction(product_of(n1, d2), nan_unless(posed, den), dt=dt)
    forward, back = models_of(G, H)
    if not isinstance(G, AbstractSystem):
        forward = repeated(forward, back.D.shape[0])
    p, m = forward.D.shape
    back = repeated(back, p)
    if back.D.shape != (m, p):
        raise ValueError(f"G has shape {(p, m)}, so H must have shape {(m, p)}, not {back.D.shape}")
    outputs, inputs = np.eye(p, dtype=np.int8), np.eye(m, dtype=np.int8)
    plant = blocks.rewired(
        forward, xp.vstack([outputs, outputs]), xp.hstack([inputs, sign * inputs])
    )
    return _close(plant, back, dt, "feedback")


class Sensitivities(Record):
    """The closed-loop maps of u = K(r - y) and y = G(u + d).

    `S` = (I + GK)⁻¹ takes r to the error, `T` = I - S takes r to y, `KS` takes r to u, and `SG`
    takes d to y. `Si` and `Ti` are S and T at the plant's input. All share the loop's states.
    """

    S: StateSpace
    T: StateSpace
    KS: StateSpace
    SG: StateSpace
    Si: StateSpace
    Ti: StateSpace


@entry
def loop_plant(G: Operand) -> StateSpace:
    """The plant that `tune` and `lft` need for G in an ordinary negative-feedback loop.

    Its inputs are the reference r, a disturbance d at G's input, and u. Its outputs are the error
    e = r - G(u + d), u, and e again for the controller. So u = Ke, and gains have their usual sign.
    """
    (model,) = models_of(G)
    p, m = model.D.shape
    r, d, u = np.split(np.eye(p + 2 * m), [p, p + m])
    reads = np.vstack([-np.eye(p), np.zeros((m, p)), -np.eye(p)])
    return system_of(blocks.wired(model, d + u, reads, np.vstack([r, u, r])), common_period(G))


@entry
def sensitivity(G: Operand, K: Operand = 1) -> Sensitivities:
    """The sensitivity functions of the plant G under negative feedback through the controller K.

    >>> jc.sensitivity(1 / jc.s, 2).T.A.tolist()
    [[-2.0]]
    """
    plant, controller = models_of(G, K)
    p, m = plant.D.shape
    controller = repeated(controller, p)
    if controller.D.shape != (m, p):
        raise ValueError(
            f"G has shape {(p, m)}, so K must have shape {(m, p)}, not {controller.D.shape}"
        )
    loop = _close(models_of(loop_plant(G))[0], controller, common_period(G, K), "sensitivity")
    S, KS, SG, Ti = loop[:p, :p], loop[p:, :p], -loop[:p, p:], -loop[p:, p:]
    maps = S, np.eye(p, dtype=int) - S, KS, SG, np.eye(m, dtype=int) - Ti, Ti
    return Sensitivities(*(to_ss(x) for x in maps))


@entry
def mixed_sensitivity(
    G: Operand, W1: Operand = None, W2: Operand = None, W3: Operand = None
) -> StateSpace:
    """The plant whose closed loop under u = Ke is [W1 S; W2 KS; W3 T], from the reference.

    A weight of None leaves its rows out, and a scalar weight acts on every channel.
    """
    weights = {name: W for name, W in (("W1", W1), ("W2", W2), ("W3", W3)) if W is not None}
    model, *filters = models_of(G, *weights.values())
    p, m = model.D.shape
    r, u = np.split(np.eye(p + m), [p])
    signals = {"W1": (-np.eye(p), r), "W2": (np.zeros((m, p)), u), "W3": (np.eye(p), 0 * r)}
    chosen = [signals[name] for name in (*weights, "W1")]
    filters = [repeated(W, len(signals[name][1])) for name, W in zip(weights, filters, strict=True)]
    for name, W in zip(weights, filters, strict=True):
        if W.D.shape[1] != len(signals[name][1]):
            raise ValueError(
                f"{name} has shape {W.D.shape}, which does not fit G of shape {(p, m)}"
            )
    plant = blocks.wired(model, u, *(np.vstack(part) for part in zip(*chosen, strict=True)))
    weighting = blocks.side_by_side([*filters, blocks.static(xp.eye(p, dtype=model.D.dtype))])
    return system_of(blocks.cascade(plant, weighting), common_period(G, *weights.values()))


@entry
def inverse(sys: AbstractSystem) -> AbstractSystem:
    """G(s)⁻¹ for a square system; also written `sys**-1`.

    If D is singular the result is improper, and an eager call returns it as a descriptor system.
    Under a transformation a state-space system needs an invertible D, and gives NaN otherwise.

    >>> jc.inverse(jc.TransferFunction([1], [1, 2])).num.tolist()
    [1.0, 2.0]
    """
    return check_system(sys)._inverse()
