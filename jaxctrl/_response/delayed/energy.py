"""The H2 norm of a system with delays, by quadrature along the frequency axis."""

import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import xp
from ..._core.executor import kernel
from ..._core.tolerances import FAINT, GENERIC
from ..._core.tracing import frozen
from ..._linalg.basics import largest, top_few
from ..boundary import on_boundary
from ..fractional import closure
from .model import DelayModel, core_grid

_NODES = 8  # Of Gauss's rule on each panel.
_RIPPLES = 1024  # Panels of half a period each. Beyond them the ripple is averaged.
_SPLITS, _ROUNDS = 16, 14  # The panels that are halved, and how often.
_AVERAGED = 48  # Samples of the ripple, a quarter of a period apart, under a Hann window.


def _power(G: Array) -> Array:
    return (G * G.conj()).real.sum((-2, -1))


def _nodes(edges: Array) -> tuple[Array, Array]:
    """Gauss's nodes and weights, as (panels, nodes), for panels whose ends are the two rows."""
    x, w = (v.astype(edges.dtype) for v in np.polynomial.legendre.leggauss(_NODES))
    half = xp.diff(edges, axis=0).T / 2
    return edges[0][:, None] + half * (1 + x), half * w


def _panels(model: DelayModel, grid: Array) -> Array:
    """Panels that resolve the ripple and the core on `grid`, and then the closed loops'
    resonances."""
    x = np.polynomial.legendre.leggauss(_NODES)[0]
    tail = np.linalg.inv(np.polynomial.legendre.legvander(x, _NODES - 1))[-2:].T.astype(grid.dtype)
    cuts = xp.sort(xp.append(grid, grid[-1] * np.linspace(0, 1, _RIPPLES, dtype=grid.dtype)))

    def errors(edges: Array) -> Array:
        omega = _nodes(edges)[0]
        power = xp.nan_to_num(_power(model.response(omega.ravel()))).reshape(omega.shape)
        return xp.abs(power @ tail).sum(1) * (edges[1] - edges[0])

    def split(state: tuple[Array, Array], spare: Array) -> tuple[tuple[Array, Array], None]:
        edges, error = state
        worst = top_few(error, _SPLITS)[1]
        low, high = edges[:, worst]
        halves = xp.stack([xp.append(low, (low + high) / 2), xp.append((low + high) / 2, high)])
        places = xp.append(worst, spare)
        return (edges.at[:, places].set(halves), error.at[places].set(errors(halves))), None

    edges, room = xp.stack([cuts[:-1], cuts[1:]]), _SPLITS * _ROUNDS
    spare = len(cuts) - 1 + np.arange(room, dtype=np.int32).reshape(_ROUNDS, _SPLITS)
    start = xp.pad(edges, ((0, 0), (0, room)), "edge"), xp.pad(errors(edges), (0, room))
    start = start[0].at[0, -room:].set(cuts[-1]), start[1]
    return flow.scan(split, start, spare)[0][0]


@kernel
def delayed_energy(model: DelayModel) -> Array:
    """The square of the H2 norm of a stable system; infinite if a signal passes straight
    through."""
    fixed = frozen(model)
    grid = core_grid(fixed)[0]
    lag = xp.maximum(fixed.lag, 1 / grid[-1])
    edge = np.pi * _RIPPLES / lag
    omega, weights = _nodes(_panels(fixed, xp.append(xp.minimum(grid, edge), edge)))
    omega = xp.where(weights > 0, omega, GENERIC * edge)
    near = (weights.ravel() * _power(model.response(omega.ravel()))).sum()

    # In the variable 1/ω the tail is smooth, and ends.
    cuts = xp.append(edge / xp.maximum(grid, edge), 0)[::-1]
    inverse, weights = _nodes(xp.stack([cuts[:-1], cuts[1:]]))
    omega, weights = edge / inverse.ravel(), (edge * weights / inverse**2).ravel()
    window = np.hanning(_AVERAGED + 2)[1:-1].astype(grid.dtype)
    offsets = (np.arange(_AVERAGED, dtype=grid.dtype) - (_AVERAGED - 1) / 2) * np.pi / 2 / lag
    # The mean does not depend on where the samples start, and so neither on a change of the delays.
    P = model.core_response(on_boundary(omega, None))
    power = _power(closure(P[:, None], fixed.at(on_boundary(omega[:, None] + offsets, None))))
    far = weights @ power @ window / window.sum()
    through = closure(fixed.core.D, fixed.delays(1j * fixed.phases(3)))
    terms = xp.nan_to_num(fixed.envelope(fixed.core.D), posinf=0)
    return xp.where(largest(through) > FAINT(grid) * terms, xp.inf, (near + far) / np.pi)
