"""Building loops and other connections from systems."""

import functools
from collections.abc import Callable, Sequence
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
from .base import (
    AbstractSystem,
    Operand,
    add,
    as_gain,
    as_operand,
    check_system,
    inverse_of,
    multiply,
    names_of,
    with_names,
)
from .blocks import repeated
from .dead_time import packed_entries
from .fractional import is_rational, joined_systems, on_each, shape_of
from .names import picked, shared_names, stacked_names
from .state_space import StateSpace, common_period, models_of, system_of
from .transfer_function import TransferFunction, as_ratios, product_of
from .wiring import Wiring, feedback_wiring, lft_wiring


def _joined(operator: Callable[[Operand, Operand], Any], a: Operand, b: Operand) -> Any:
    """`operator`, which two constant gains also reach as systems."""
    if not isinstance(a, AbstractSystem) and not isinstance(b, AbstractSystem):
        a = system_of(models_of(a)[0], None)
    return operator(a, b)


@entry
def series(first: Operand, second: Operand, *later: Operand) -> AbstractSystem:
    """The systems one after another, so that `series(a, b)` is `b * a`.

    Arguments:
    - `first`, `second`, `later`: systems or constant gains, in the order in which the signal
      passes through them.

    Returns the system from the first one's input to the last one's output.

    >>> jc.dcgain(jc.series(2 / (jc.s + 1), 3)).tolist()
    [[6.0]]
    """
    return functools.reduce(lambda a, b: _joined(multiply, b, a), (second, *later), first)


@entry
def parallel(first: Operand, second: Operand, *others: Operand) -> AbstractSystem:
    """The systems fed by one input, with their outputs summed.

    Arguments:
    - `first`, `second`, `others`: systems or constant gains.

    Returns their sum.

    >>> jc.dcgain(jc.parallel(2 / (jc.s + 1), 3)).tolist()
    [[5.0]]
    """
    return functools.reduce(functools.partial(_joined, add), (second, *others), first)


@entry
def append(first: Operand, *others: Operand) -> AbstractSystem:
    """The systems side by side, with no connection between them.

    Arguments:
    - `first`, `others`: systems or constant gains.

    Returns a block-diagonal system, whose inputs and outputs are theirs in order.

    >>> jc.dcgain(jc.append(2 / (jc.s + 1), 3)).tolist()
    [[2.0, 0.0], [0.0, 3.0]]
    """
    operands = [as_operand(x) for x in (first, *others)]
    outputs, inputs = zip(*map(shape_of, operands), strict=True)
    result = joined_systems(
        operands, Wiring.of(np.eye(sum(inputs)), np.eye(sum(outputs))), "append"
    )
    names = zip(*map(names_of, operands), strict=True)
    return with_names(result, *map(stacked_names, names, (inputs, outputs)))


@entry
def block(rows: Sequence[Sequence[Operand]]) -> AbstractSystem:
    """The block matrix [[G₁₁, G₁₂, …], [G₂₁, G₂₂, …], …] of systems and constants.

    Arguments:
    - `rows`: a list of lists. The systems in a row have the same number of outputs, which are
      summed. Those in a column have the same number of inputs, which they share. The number 0
      fits any place.

    Returns one system. Each part keeps its own states; `minreal` removes those that are
    repeated. Entries that are transfer functions with a dead time are evaluated together, which
    makes this the fastest way to write such a plant.

    >>> jc.dcgain(jc.block([[2 / (jc.s + 1), 0], [3, 1 / (jc.s + 4)]])).tolist()
    [[2.0, 0.0], [3.0, 0.25]]
    """
    is_table = isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows)
    if not is_table or len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError(
            "rows must be a list of lists of one length, as in [[G11, G12], [G21, G22]]"
        )
    given = {
        (i, j): as_operand(x)
        for i, row in enumerate(rows)
        for j, x in enumerate(row)
        if not (isinstance(x, int | float) and x == 0)
    } or {(0, 0): 0}
    picks, names = [], []
    for axis, count in enumerate(shape := (len(rows), len(rows[0]))):
        lines = [[x for place, x in given.items() if place[axis] == k] for k in range(count)]
        sizes = [{shape_of(x)[axis] for x in line} or {1} for line in lines]
        for k, found in enumerate(sizes):
            if len(found) > 1:
                line, side = (("row", "outputs"), ("column", "inputs"))[axis]
                raise ValueError(
                    f"the systems in {line} {k} differ in their {side}: {sorted(found)}"
                )
        counts = [min(found) for found in sizes]
        picks.append(np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1]))
        shared = [shared_names(names_of(x)[1 - axis] for x in line) for line in lines]
        names.append(stacked_names(shared, counts))
    parts = [(x, picks[0][i], picks[1][j]) for (i, j), x in given.items()]
    if all(shape_of(x) == (1, 1) for x in given.values()) and (
        packing := packed_entries(given, shape)
    ):
        matrix, others = packing
        if not others:
            return with_names(matrix, names[1], names[0])
        parts = [part for place, part in zip(given, parts, strict=True) if place in others]
        parts.insert(0, (matrix, np.eye(shape[0]), np.eye(shape[1])))
    operands, reads, feeds = zip(*parts, strict=True)
    result = joined_systems(operands, Wiring.of(np.vstack(feeds), np.vstack(reads).T), "block")
    return with_names(result, names[1], names[0])


def _require_posed(posed: Array, where: str) -> None:
    raise_if_failed(first_failure((~posed, Status.ILL_POSED)), where)


def _close(models: Sequence[Model], dt: Array | None, where: str) -> StateSpace:
    model, posed = blocks.closed(*models)
    _require_posed(posed, where)
    return system_of(nan_unless(posed, model), dt)


def check_fit(plant: tuple[int, ...], controller: tuple[int, ...]) -> None:
    if controller[1] > plant[0] or controller[0] > plant[1]:
        raise ValueError(
            f"a controller of shape {controller} needs a plant with at least {controller[1]} "
            f"outputs and {controller[0]} inputs, not one of shape {plant}"
        )


@entry
def lft(P: Operand, K: Operand) -> AbstractSystem:
    """The lower linear fractional transformation P₁₁ + P₁₂K(I - P₂₂K)⁻¹P₂₁, which closes u =
    Ky.

    Arguments:
    - `P`: a plant from (w, u) to (z, y).
    - `K`: a controller. Its shape tells how many of the plant's last outputs are y, and of its
      last inputs u.

    Returns the closed loop from w to z, with the states of P first.

    >>> jc.lft(jc.StateSpace(1, [[1, 1]], [[1], [1]]), -3).A.tolist()
    [[-2.0]]
    """
    P, K = as_operand(P), as_operand(K)
    (p, m), (u, y) = shapes = shape_of(P), shape_of(K)
    check_fit(*shapes)
    if is_rational(P, K):
        result: AbstractSystem = _close(models_of(P, K), common_period(P, K), "lft")
    else:
        result = joined_systems([P, K], lft_wiring(*shapes), "lft")
    inputs, outputs = names_of(P)
    return with_names(result, picked(inputs, range(m - u)), picked(outputs, range(p - y)))


@entry
def feedback(G: Operand, H: Operand = 1, *, sign: int = -1) -> AbstractSystem:
    """The closed loop (I - sign GH)⁻¹G.

    Arguments:
    - `G`: the forward path.
    - `H`: the feedback path. A scalar acts on every channel.
    - `sign`: -1 for negative feedback, or 1 for positive.

    Returns a transfer function if G and H are scalar transfer functions, and otherwise a
    state-space system, or one that keeps their delays, data or uncertainty. It is an error if
    the feedthroughs make I - sign GH singular at infinite frequency.

    >>> jc.feedback(1 / jc.s).den.tolist()
    [1.0, 1.0]
    """
    if sign not in (1, -1):
        raise ValueError(f"sign must be 1 or -1, not {sign!r}")
    G, H = as_operand(G), as_operand(H)
    return with_names(_feedback(G, H, sign), *names_of(G))


def _feedback(G: Operand, H: Operand, sign: int) -> AbstractSystem:
    dt = common_period(G, H)
    if ratios := as_ratios(G, H):
        (n1, d1), (n2, d2) = ratios
        open_, loop = product_of(d1, d2), -sign * product_of(n1, n2)
        den = xp.polyadd(open_, loop)
        posed = ~(xp.abs(den[0]) <= 8 * epsilon(den) * xp.abs(open_[0])) | (len(open_) != len(loop))
        _require_posed(posed, "feedback")
        return TransferFunction(product_of(n1, d2), nan_unless(posed, den), dt=dt)
    forward = [G] if isinstance(G, AbstractSystem) else on_each(G, shape_of(H)[0])
    p, m = np.multiply(shape_of(G), len(forward)).tolist()
    back = on_each(H, p)
    if (shape := tuple(np.multiply(shape_of(H), len(back)).tolist())) != (m, p):
        raise ValueError(f"G has shape {(p, m)}, so H must have shape {(m, p)}, not {shape}")
    if not is_rational(G, H):
        return joined_systems([*forward, *back], feedback_wiring(p, m, sign), "feedback")
    first, second = models_of(G, H)
    outputs, inputs = np.eye(p, dtype=np.int8), np.eye(m, dtype=np.int8)
    plant = blocks.rewired(
        repeated(first, p), xp.vstack([outputs, outputs]), xp.hstack([inputs, sign * inputs])
    )
    return _close([plant, repeated(second, p)], dt, "feedback")


class Sensitivities(Record):
    """The closed-loop maps of u = K(r - y) and y = G(u + d).

    `S` = (I + GK)⁻¹ takes r to the error, `T` = I - S takes r to y, `KS` takes r to u, and `SG`
    takes d to y. `Si` and `Ti` are S and T at the plant's input. All share the loop's states.
    """

    S: AbstractSystem
    T: AbstractSystem
    KS: AbstractSystem
    SG: AbstractSystem
    Si: AbstractSystem
    Ti: AbstractSystem


@entry
def loop_plant(G: Operand) -> AbstractSystem:
    """The plant that `tune`, `hinfsyn` and `lft` need for G in an ordinary negative-feedback
    loop.

    Arguments:
    - `G`: the process.

    Returns a system whose inputs are the reference r, a disturbance d at G's input, and the
    control u. Its outputs are the error e = r - G(u + d), u, and e again for the controller. So
    u = Ke, and gains have their usual sign.

    >>> jc.dcgain(jc.lft(jc.loop_plant(1 / (jc.s + 1)), 3)).round(6).tolist()
    [[0.25, -0.25], [0.75, -0.75]]
    """
    p, m = shape_of(G := as_operand(G))
    r, d, u = np.split(np.eye(p + 2 * m), [p, p + m])
    reads = np.vstack([-np.eye(p), np.zeros((m, p)), -np.eye(p)])
    return joined_systems([G], Wiring.of(d + u, reads, np.vstack([r, u, r])), "loop_plant")


@entry
def sensitivity(G: Operand, K: Operand = 1) -> Sensitivities:
    """The closed-loop maps of a plant under negative feedback, u = K(r - y).

    Arguments:
    - `G`, `K`: the plant and the controller.

    Returns `Sensitivities`: S, T, KS and SG, and S and T at the plant's input.

    >>> jc.sensitivity(1 / jc.s, 2).T.A.tolist()
    [[-2.0]]
    """
    G, K = as_operand(G), as_operand(K)
    p, m = shape_of(G)
    parts = on_each(K, p)
    if (shape := tuple(np.multiply(shape_of(K), len(parts)).tolist())) != (m, p):
        raise ValueError(f"G has shape {(p, m)}, so K must have shape {(m, p)}, not {shape}")
    plant = loop_plant(G if isinstance(G, AbstractSystem) else as_gain(G, K))
    loop = joined_systems([plant, *parts], lft_wiring(shape_of(plant), (m, p)), "sensitivity")
    S, KS, SG, Ti = loop[:p, :p], loop[p:, :p], -loop[:p, p:], -loop[p:, p:]
    maps = S, np.eye(p, dtype=int) - S, KS, SG, np.eye(m, dtype=int) - Ti, Ti
    u, y = names_of(G)
    names = (y, y), (y, y), (y, u), (u, y), (u, u), (u, u)
    return Sensitivities(*(with_names(x, *pair) for x, pair in zip(maps, names, strict=True)))


@entry
def mixed_sensitivity(
    G: Operand, W1: Operand = None, W2: Operand = None, W3: Operand = None
) -> AbstractSystem:
    """The plant whose closed loop under u = Ke is [W1 S; W2 KS; W3 T], from the reference.

    Arguments:
    - `G`: the process.
    - `W1`, `W2`, `W3`: weights on the error, the control and the output. None leaves those rows
      out, and a scalar acts on every channel.

    Returns a system from (r, u) to the weighted signals and e, for `hinfsyn` or `tune`.

    >>> jc.mixed_sensitivity(1 / (jc.s + 1), 1 / (jc.s + 0.01), 0.1).n_outputs
    3
    """
    weights = {name: W for name, W in (("W1", W1), ("W2", W2), ("W3", W3)) if W is not None}
    p, m = shape_of(G := as_operand(G))
    r, u = np.split(np.eye(p + m), [p])
    signals = {"W1": (-np.eye(p), r), "W2": (np.zeros((m, p)), u), "W3": (np.eye(p), 0 * r)}
    filters: list[Operand] = []
    for name, W in weights.items():
        count = len(signals[name][1])
        if shape_of(W := as_operand(W)) != (1, 1) and shape_of(W)[1] != count:
            raise ValueError(
                f"{name} has shape {shape_of(W)}, which does not fit G of shape {(p, m)}"
            )
        filters += on_each(W, count)
    reads, through = (
        np.vstack(x)
        for x in zip(*(signals[name] for name in weights), (np.zeros((0, p)), r[:0]), strict=True)
    )
    z = sum(shape_of(W)[0] for W in filters)
    wiring = Wiring.of(
        np.vstack([u, through]),
        np.vstack([np.eye(z, p + z, p), -np.eye(p, p + z)]),
        np.pad(r, ((z, 0), (0, 0))),
        np.pad(reads, ((m, 0), (0, z))),
    )
    return joined_systems([G, *filters], wiring, "mixed_sensitivity")


@entry
def inverse(sys: AbstractSystem) -> AbstractSystem:
    """The system G(s)⁻¹, which is also written `sys**-1`.

    Arguments:
    - `sys`: a system with as many inputs as outputs.

    Returns its inverse. If D is singular that is improper, and an eager call gives it with a
    singular E. Under a transformation a state-space system needs an invertible D, and gives NaN
    otherwise.

    >>> jc.inverse(jc.TransferFunction([1], [1, 2])).num.tolist()
    [1.0, 2.0]
    """
    return inverse_of(check_system(sys))
