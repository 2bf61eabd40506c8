"""Derivatives of G(s) from its equation, by solving again with the same factors.

With X = (sE - A)⁻¹B and Y = (sE - A)⁻ᵀCᵀ, dG = Yᵀ(dA - s dE - ds E)X + dC X + YᵀdB + dD.
"""

import functools
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._core import flow
from .._core.backend import lax, xp
from .._core.batching import chunk_size, map_chunks
from .._core.derivatives import as_tangent, custom_jvp, undefined_where
from .._core.executor import compiled_kernel
from .._core.sparse import transposed, with_entries
from .._core.tolerances import GENERIC
from .._core.tracing import frozen, is_concrete, numerics, varying_arrays
from .._linalg.basics import apply
from .form import Points, Stage
from .model import Model

Chain: TypeAlias = Any
"""A `FallbackChain` or a `SmallForm`, which calls on this module for its derivatives."""


def exact_response(model: Model, s: Array, chain: Chain) -> Points:
    """G at the points `s`, with derivatives of every order with respect to the model and s."""
    if is_concrete(model, s, chain):
        return chain.evaluate(model, s)
    return _response(*varying_arrays((model, s, chain)))


@custom_jvp
def _response(model: Model, s: Array, chain: Chain) -> Points:
    return chain.evaluate(model, s)


def _given(tangent: Any, primal: Any) -> Any:
    """A tangent matrix, with the primal's pattern if sparse, or None if it is zero."""
    if isinstance(primal, BCOO):
        data = _given(tangent.data, primal.data)
        return None if data is None else with_entries(primal, data)
    return None if isinstance(tangent, SymbolicZero) else tangent


def _forcing(model: Model, change: Model, s: Array, ds: Array | None, X: Array) -> Array | None:
    """dB + (dA - s dE - ds E)X, which is (sE - A)dX; None if nothing changes."""
    terms = [
        None if change.A is None else apply(change.A, X),
        None
        if change.B is None
        else xp.broadcast_to(change.B[:, :, None], X.shape).astype(X.dtype),
        None if change.E is None else -s * apply(change.E, X),
        None if ds is None else -ds * model.times_E(X),
    ]
    present = [term for term in terms if term is not None]
    return functools.reduce(xp.add, present) if present else None


@functools.partial(custom_jvp, nondiff_argnums=(0,))
@numerics()
def _states(transpose: bool, model: Model, s: Array, chain: Chain, stage: Array | None) -> Array:
    """X, or Y if `transpose`."""
    rhs = model.C.T if transpose else model.B
    return chain.solve(model, s, stage, rhs[:, :, None], transpose)


@functools.partial(_states.defjvp, symbolic_zeros=True)
@numerics()
def _states_jvp(transpose: bool, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    model, s, chain, stage = primals
    X = _states(transpose, *primals)
    change = Model(*map(_given, tangents[0], model))
    fixed_model, fixed_s, chain = frozen((model, s, chain))
    if transpose:
        model = model.transposed()
        change = Model(*(transposed(x) for x in (change.A, change.C, change.B, change.D, change.E)))
    forcing = _forcing(model, change, s, _given(tangents[1], s), X)
    if forcing is None:
        return X, zero_from_primal(X, symbolic_zeros=True)

    @numerics()
    def solve(_: Any, rhs: Array, transpose: bool) -> Array:
        return chain.solve(fixed_model, fixed_s, stage, rhs, transpose)

    return X, lax.custom_linear_solve(
        functools.partial(model.times_pencil, s),
        forcing,
        functools.partial(solve, transpose=transpose),
        functools.partial(solve, transpose=not transpose),
    )


def _contract(Y: Array, Z: Array) -> Array:
    """YᵀZ at each point, with the points first."""
    if Y.shape[1] * Z.shape[1] > 16:
        return xp.einsum("npk,nmk->kpm", Y, Z)
    return xp.moveaxis((Y[:, :, None] * Z[:, None]).sum(0), -1, 0)


@functools.partial(_response.defjvp, symbolic_zeros=True)
def _response_jvp(primals: tuple, tangents: tuple) -> tuple[Points, Points]:
    model, s, chain = primals
    points = _response(*primals)
    change, ds = Model(*map(_given, tangents[0], model)), _given(tangents[1], s)
    dG = chain.tangent(model, s, points.stage, change, ds)
    if not is_concrete(points.stage) or np.asarray(points.stage).max() == Stage.LIMIT:
        dG = _undefined_at_poles(dG, points.stage, change, ds)
    dG = dG if change.D is None else _with_feedthrough(dG, change.D)
    return points, zero_from_primal(points, symbolic_zeros=True)._replace(G=dG)


@compiled_kernel
def tangent_by_solves(
    model: Model, s: Array, chain: Chain, stage: Array | None, change: Model, ds: Array | None
) -> Array:
    """dG less dD. `stage` is None if the chain's first method serves every point."""
    chain = frozen(chain)
    if stage is not None:
        chain = chain.with_solvers(frozen(model), stage)

    def chunk(change: Model, given: tuple[Array, Array, Array | None, Array | None]) -> Array:
        s, finite, ds, stage = given
        X = xp.where(finite, _states(False, model, s, chain, stage), 0)
        dG = xp.zeros_like(s, shape=(*s.shape, *model.D.shape))
        if change.C is not None:
            dG += xp.moveaxis(apply(change.C, X), -1, 0)
        if (forcing := _forcing(model, change, s, ds, X)) is not None:
            dG += _contract(xp.where(finite, _states(True, model, s, chain, stage), 0), forcing)
        return dG

    finite = xp.isfinite(s)
    size = chunk_size(model.B.shape[0] * max(model.D.shape), 2**17)
    size = size if model.is_sparse else max(size, 64)

    def sweep(change: Model, ds: Array | None) -> Array:
        # Recomputing X and Y in the backward pass keeps memory independent of the grid.
        step = functools.partial(flow.checkpoint(chunk), change)
        return map_chunks(step, (xp.where(finite, s, GENERIC + 1j), finite, ds, stage), size)

    return as_tangent(sweep, change, ds)


@compiled_kernel
def _undefined_at_poles(dG: Array, stage: Array, change: Model, ds: Array | None) -> Array:
    leaves = jax.tree.leaves((change.A, change.B, change.C, change.E))
    moved = [leaf.sum() for leaf in leaves if leaf.dtype.kind in "fc"]
    moved += [] if ds is None else [ds[:, None, None]]
    return dG + undefined_where((stage == int(Stage.LIMIT))[:, None, None], moved, dG)


_with_feedthrough = compiled_kernel(lambda dG, dD: dG + dD)
