"""What a program would make a GPU wait for, counted while it runs on a CPU.

XLA reads the predicate of each `while` iteration and each `cond` on the host, and some routines
take a batch one matrix at a time. The counts stand in for timings, which need such a device.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

import jaxctrl as jc
from jaxctrl._tuning.search.coordinates import coordinates_of
from jaxctrl._tuning.search.descent import start_search
from jaxctrl._tuning.search.multistart import _advance_batch
from jaxctrl._tuning.search.objective import Performance, Plants, Task

from .families import members

SERIAL = {"eig", "schur", "hessenberg", "householder_product"}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
CALLS |= {"custom_vmap_call": "call", "checkpoint": "jaxpr", "remat2": "jaxpr"}


class Counts(NamedTuple):
    """`steps` are those of loops of a fixed length, which do not wait."""

    whiles: int
    conds: int
    serial: int
    steps: int


def _one(kind):
    return np.array([name == kind for name in Counts._fields], np.int32)


def _while(params, args, counts):
    test, body = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(state):
        return _run(params["cond_jaxpr"], [*args[:test], *state], counts)[0][0]

    def step(carry):
        old, counts = carry
        new, counts = _run(params["body_jaxpr"], [*args[test:body], *old], counts)
        # Under vmap the predicate has the axes of the batch, and a finished member stays put.
        live = goes_on(old)
        masks = (live.reshape(live.shape + (1,) * (jnp.ndim(x) - live.ndim)) for x in old)
        return list(map(jnp.where, masks, new, old)), counts + _one("whiles")

    return jax.lax.while_loop(lambda x: goes_on(x[0]).any(), step, (args[body:], counts))


def _scan(params, args, counts):
    fixed, carried = params["num_consts"], params["num_carry"]

    def step(carry, xs):
        results, counts = _run(params["jaxpr"], [*args[:fixed], *carry[0], *xs], carry[1])
        return (results[:carried], counts + _one("steps")), results[carried:]

    start, xs = (args[fixed : fixed + carried], counts), args[fixed + carried :]
    (state, counts), ys = jax.lax.scan(step, start, xs, params["length"], params["reverse"])
    return [*state, *ys], counts


def _apply(equation, args, counts):
    name, params = equation.primitive.name, equation.params
    if name in ("while", "scan"):
        return (_while if name == "while" else _scan)(params, args, counts)
    if name == "cond":
        branches = [lambda *x, branch=branch: _run(branch, *x) for branch in params["branches"]]
        return jax.lax.switch(args[0], branches, args[1:], counts + _one("conds"))
    if name in CALLS:
        return _run(params[CALLS[name]], args, counts)
    if name == "custom_linear_solve":
        ends = np.cumsum(params["const_lengths"])
        return _run(params["jaxprs"].solve, args[ends[1] : ends[2]] + args[ends[3] :], counts)
    assert not any(hasattr(x, "eqns") for x in params.values()) or "scatter" in name, name
    if name in SERIAL:
        counts = counts + math.prod(args[0].shape[:-2]) * _one("serial")
    results = equation.primitive.bind(*args, **params)
    return results if equation.primitive.multiple_results else [results], counts


def _run(program, args, counts):
    jaxpr = getattr(program, "jaxpr", program)
    given = [*getattr(program, "consts", []), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables):
        return [
            jnp.asarray(x.val, x.aval.dtype) if isinstance(x, Literal) else values[x]
            for x in variables
        ]

    for equation in jaxpr.eqns:
        results, counts = _apply(equation, read(equation.invars), counts)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), counts


def count(f, x):
    """The leaves of `f(x)`, and its `Counts`."""
    program = jax.make_jaxpr(f)(x)
    results, counts = jax.jit(lambda x: _run(program, x, jnp.zeros(4, np.int32)))(
        jax.tree.leaves(x)
    )
    return results, Counts(*counts.tolist())


def _mapped(f, family="masses"):
    def make(size, dtype):
        return jax.vmap(f), jc.StateSpace(*(M.astype(dtype) for M in members(family, size)[0]))

    return make


def _tuning_step(size, dtype):
    """One evaluation and step of so many searches for a PID, on three plants."""
    matrices = [M.astype(dtype) for M in members("lags", 3)[0]]
    plants = [jc.loop_plant(jc.StateSpace(*x)) for x in zip(*matrices, strict=True)]
    batch = jax.tree.map(lambda *x: np.stack(x), *plants)
    coordinates, x = coordinates_of(jc.PID(*np.array([0.2, 0.02, 0.1, 0.1], dtype)), dtype)
    task = Task(coordinates, (jc.goals.Tracking(0.1), jc.goals.PeakSensitivity(1.5)), 1)
    objective = Performance(
        task,
        (Plants(batch, np.ones(3, bool), np.ones((3, len(task.goals)), dtype)),),
        *np.array([10, 1e4], dtype),
    )
    starts = x * np.random.default_rng(0).uniform(0.9, 1.1, (size, len(x))).astype(dtype)

    def step(starts):
        searches = jax.vmap(lambda x: start_search(x, abs(x), None))(starts)
        once, enough = np.ones(size, np.int32), np.asarray(-np.inf, dtype)
        return _advance_batch(objective, searches, once, enough, None, None).value

    return step, starts


WORK = {
    "freqresp": _mapped(lambda x: jc.freqresp(x, np.geomspace(0.01, 100, 200, dtype=x.D.dtype))),
    "hinfnorm": _mapped(jc.hinfnorm),
    "h2norm": _mapped(jc.h2norm),
    "margin": _mapped(lambda x: jc.margin(x).gain_margin),
    "lyap": _mapped(lambda x: jc.lyap(x.A, x.B @ x.B.T)),
    "care": _mapped(lambda x: jc.lqr(x, 1.0, 1.0).X),
    "step": _mapped(lambda x: jc.step(x, np.linspace(0, 50, 20, dtype=x.D.dtype)).y),
    "tune": _tuning_step,
}
"""By name, a function of the size of a batch and of its dtype that gives the work and its input."""
