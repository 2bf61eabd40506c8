"""Frequency responses of systems."""

from typing import Any, Literal, overload

import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.backend import xp
from ..._core.executor import entry, kernel
from ..._core.inputs import MatrixLike
from ..._response.boundary import on_boundary
from ..._response.evaluate import as_points
from ..._response.methods import AbstractMethod, Auto
from ..._systems.base import AbstractSystem, check_system, resolved

Response = Complex[Array, "... p m"]
WithError = tuple[Response, Float[Array, "..."]]


@overload
def evalfr(
    sys: AbstractSystem,
    s: MatrixLike,
    *,
    method: AbstractMethod = ...,
    return_error: Literal[False] = ...,
) -> Response: ...
@overload
def evalfr(
    sys: AbstractSystem, s: MatrixLike, *, method: AbstractMethod = ..., return_error: Literal[True]
) -> WithError: ...
@entry
def evalfr(
    sys: AbstractSystem,
    s: MatrixLike,
    *,
    method: AbstractMethod = Auto(),
    return_error: bool = False,
) -> Response | WithError:
    """The transfer matrix G(s) at complex points, or G(z) in discrete time.

    Arguments:
    - `sys`: a system.
    - `s`: the points, in an array of any shape. Pass them all at once, since they share one
      reduction of the system.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.
    - `return_error`: whether to return also the estimate of ‖error‖/‖G‖ at each point.

    Returns an array of shape `s.shape + (outputs, inputs)`. At a pole the entries that have it
    are infinite, the others take their limit, and the derivative is NaN.

    >>> sys = jc.StateSpace([[0.0]], [[1.0]], [[1.0]])
    >>> abs(jc.evalfr(sys, [0, 2j]))[:, 0, 0].tolist()
    [inf, 0.5]
    """
    s = as_points("s", s, check_system(sys)._precision())
    G, error = sys._response(s, method, return_error, "evalfr")
    return (G, error) if return_error else G


@entry
def as_frequencies(sys: AbstractSystem, omega: Any) -> Array:
    omega = as_points("omega", omega, check_system(sys)._precision())
    if xp.iscomplexobj(omega):
        raise ValueError("omega must be real, in rad/s; evalfr takes complex points")
    return omega


@overload
def freqresp(
    sys: AbstractSystem,
    omega: MatrixLike,
    *,
    method: AbstractMethod = ...,
    return_error: Literal[False] = ...,
) -> Response: ...
@overload
def freqresp(
    sys: AbstractSystem,
    omega: MatrixLike,
    *,
    method: AbstractMethod = ...,
    return_error: Literal[True],
) -> WithError: ...
@entry
def freqresp(
    sys: AbstractSystem,
    omega: MatrixLike,
    *,
    method: AbstractMethod = Auto(),
    return_error: bool = False,
) -> Response | WithError:
    """The frequency response: G(jω), or G(exp(jω dt)) in discrete time.

    Arguments:
    - `sys`: a system.
    - `omega`: frequencies in rad/s, in an array of any shape.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.
    - `return_error`: whether to return also the estimate of ‖error‖/‖G‖ at each point.

    Returns a complex array of shape `omega.shape + (outputs, inputs)`, as `evalfr` does.

    >>> jc.freqresp(jc.StateSpace([[-1.0]], [[1.0]], [[2.0]]), [0.0, 1.0])[:, 0, 0].tolist()
    [(2+0j), (1-1j)]
    """
    s = on_boundary(as_frequencies(sys, omega), sys.dt)
    G, error = sys._response(s, method, return_error, "freqresp")
    return (G, error) if return_error else G


@entry
def sigma(
    sys: AbstractSystem, omega: MatrixLike, *, method: AbstractMethod = Auto()
) -> Float[Array, "... k"]:
    """The singular values of the frequency response.

    Arguments:
    - `sys`: a system.
    - `omega`: frequencies in rad/s, in an array of any shape.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.

    Returns an array of shape `omega.shape + (k,)`, largest first, where k is the lesser of the
    outputs and the inputs. At a pole the largest is infinite and the others are NaN.

    >>> jc.sigma(jc.StateSpace([[-1.0]], [[3.0, 4.0]], [[1.0]]), [0.0]).tolist()
    [[5.0]]
    """
    return singular_values(freqresp(sys, omega, method=method))


@kernel
def singular_values(G: Array) -> Array:
    """Singular values of a stack of matrices, some of which may not be finite."""
    count = min(G.shape[-2:])
    if count == 0:
        return xp.zeros((*G.shape[:-2], 0), G.real.dtype)
    finite = xp.isfinite(G).all((-2, -1))
    distinct = (np.eye(G.shape[-2], G.shape[-1]) * np.arange(1, G.shape[-1] + 1)).astype(G.dtype)
    safe = xp.where(finite[..., None, None], G, distinct)
    if G.shape[-2:] == (1, 1):
        values = xp.abs(safe[..., 0])
    else:
        values = xp.linalg.svd(safe, compute_uv=False)
    pole = xp.isinf(G).any((-2, -1))[..., None] & (xp.arange(count) == 0)
    return xp.where(finite[..., None], values, xp.where(pole, xp.inf, xp.nan))


@entry
def dcgain(sys: AbstractSystem, *, method: AbstractMethod = Auto()) -> Array:
    """The steady-state gain: G at s = 0, or at z = 1.

    Arguments:
    - `sys`: a system.
    - `method`: how the response is evaluated. See `Auto` for the default and its accuracy.

    Returns an array of shape (outputs, inputs), which is real for a real rational system. An
    entry that integrates is ±inf, with its sign as s falls to 0. The others keep their limits,
    also when an integrator is cancelled. If A has a pole there, the derivative is NaN.

    >>> jc.dcgain(jc.StateSpace([[-1, 0], [0, 0]], [[1, 0], [0, 1]], [[1, 1]])).tolist()
    [[1.0, inf]]
    """
    sys = resolved(sys)
    point = as_points("s", 0.0 if sys.dt is None else 1.0, sys._precision())
    G, _ = sys._response(point, method, False, "dcgain")
    return G.real if sys._has_real_response() else G
