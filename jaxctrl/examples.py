"""Models generated from their equations, at any size.

The physical parameters are numbers or arrays with one value an element, and are differentiable.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from ._core.backend import xp
from ._core.executor import entry
from ._core.inputs import DENSE_LIMIT, as_inexact, check_count
from ._core.sparse import sparse_matrix, to_dense
from ._core.tracing import is_concrete
from ._systems.state_space import StateSpace

__all__ = ["heat_2d", "mass_spring_chain", "rlc_ladder"]


def _parameters(count: int, may_vanish: tuple[str, ...], **named: ArrayLike) -> list[Array]:
    values = as_inexact(unify=True, **named)
    for name, value in zip(named, values, strict=True):
        if value.shape not in ((), (count,)):
            raise ValueError(f"{name} must have shape () or ({count},), not {value.shape}")
        if is_concrete(value) and not np.all(value >= 0 if name in may_vanish else value > 0):
            raise ValueError(f"{name} must be {'at least 0' if name in may_vanish else 'positive'}")
    return [xp.broadcast_to(value, (count,)) for value in values]


def _assemble(n: int, entries: list[tuple], B: Any, C: Any, sparse: bool | None) -> StateSpace:
    """A system whose A is the sum of `(rows, columns, values)` triples."""
    indices = np.concatenate([np.column_stack(entry[:2]) for entry in entries]).astype(np.int32)
    A = sparse_matrix(xp.concatenate([entry[2] for entry in entries]), xp.asarray(indices), (n, n))
    sparse = n > DENSE_LIMIT if sparse is None else sparse
    B, C = xp.asarray(B, A.dtype), xp.asarray(C, A.dtype)
    return StateSpace(A if sparse else to_dense(A), B, C)


@entry
def mass_spring_chain(
    masses: int = 10,
    *,
    mass: ArrayLike = 1.0,
    stiffness: ArrayLike = 1.0,
    damping: ArrayLike = 0.02,
    ports: int = 1,
    sparse: bool | None = None,
) -> StateSpace:
    """Masses in a line, each tied to the one before, or to a wall, by a spring and a damper.

    Arguments:
    - `masses`: their number.
    - `mass`, `stiffness`, `damping`: those of each mass, spring and damper.
    - `ports`: how many evenly spaced masses, the last at the free end, have a force as input
      and their position as output.
    - `sparse`: whether A is stored sparse. By default it is beyond 5,000 states.

    Returns a `StateSpace` whose states are the positions, and then the velocities.

    >>> jc.dcgain(jc.examples.mass_spring_chain(4)).round(6).tolist()
    [[4.0]]
    """
    n, ports = check_count("masses", masses), check_count("ports", ports)
    if ports > n:
        raise ValueError(f"ports must be at most the number of masses, {n}, not {ports}")
    m, k, c = _parameters(n, ("damping",), mass=mass, stiffness=stiffness, damping=damping)
    i = np.arange(n)
    entries = [(i, n + i, xp.ones_like(m))]
    for offset, link in ((0, k), (n, c)):
        entries += [
            (n + i, offset + i, -(link + xp.pad(link[1:], (0, 1))) / m),
            (n + i[1:], offset + i[:-1], link[1:] / m[1:]),
            (n + i[:-1], offset + i[1:], link[1:] / m[:-1]),
        ]
    driven = i[:, None] == n * np.arange(1, ports + 1) // ports - 1
    B, C = xp.pad(driven / m[:, None], ((n, 0), (0, 0))), np.pad(driven.T, ((0, 0), (0, n)))
    return _assemble(2 * n, entries, B, C, sparse)


@entry
def heat_2d(side: int = 10, *, diffusivity: ArrayLike = 1.0, sparse: bool = True) -> StateSpace:
    """The heat equation in the unit square, by five-point differences.

    Arguments:
    - `side`: the number of interior points along each edge, so that there are `side`² states.
    - `diffusivity`: the thermal diffusivity.
    - `sparse`: whether A is stored sparse.

    Returns a `StateSpace`. Its inputs are the temperatures of the left and bottom edges; the
    other two are held at zero. Its outputs are the mean temperatures of the whole plate and of
    its left half.

    >>> round(float(jc.dcgain(jc.examples.heat_2d(6))[0, 0]), 6)
    0.25
    """
    side = check_count("side", side)
    n = side * side
    rate = _parameters(n, (), diffusivity=diffusivity)[0] * (side + 1) ** 2
    grid = np.arange(n).reshape(side, side)
    entries = [(grid.ravel(), grid.ravel(), -4 * rate)]
    for a, b in ((grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])):
        a, b = a.ravel(), b.ravel()
        entries += [(a, b, rate[a]), (b, a, rate[b])]
    y, x = np.divmod(grid.ravel(), side)
    left = x < side / 2
    B = np.column_stack([x == 0, y == 0]) * rate[:, None]
    return _assemble(n, entries, B, np.stack([np.full(n, 1 / n), left / left.sum()]), sparse)


@entry
def rlc_ladder(
    sections: int = 10,
    *,
    resistance: ArrayLike = 0.1,
    inductance: ArrayLike = 1.0,
    capacitance: ArrayLike = 1.0,
    conductance: ArrayLike = 0.1,
    sparse: bool | None = None,
) -> StateSpace:
    """A ladder network, in which each section is a series resistor and inductor, and then a
    leaky capacitor to ground.

    Arguments:
    - `sections`: their number.
    - `resistance`, `inductance`, `capacitance`, `conductance`: those of each section, in SI
      units.
    - `sparse`: whether A is stored sparse. By default it is beyond 5,000 states.

    Returns a `StateSpace` from the voltage at the port to its current, so a passive admittance.
    The states alternate between √L times a current and √C times a voltage, which makes A + Aᵀ
    negative semidefinite and C = Bᵀ.

    >>> jc.dcgain(jc.examples.rlc_ladder(1, resistance=1.0, conductance=1.0)).tolist()
    [[0.5]]
    """
    count = check_count("sections", sections)
    R, L, C, G = _parameters(
        count,
        ("resistance", "conductance"),
        resistance=resistance,
        inductance=inductance,
        capacitance=capacitance,
        conductance=conductance,
    )
    storage, loss = xp.column_stack([L, C]).ravel(), xp.column_stack([R, G]).ravel()
    i = np.arange(2 * count)
    coupling = 1 / xp.sqrt(storage[1:] * storage[:-1])
    entries = [(i, i, -loss / storage), (i[1:], i[:-1], coupling), (i[:-1], i[1:], -coupling)]
    port = (i == 0) / xp.sqrt(L[0])
    return _assemble(2 * count, entries, port, port, sparse)
