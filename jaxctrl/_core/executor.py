"""The choice between the two executors: NumPy on the host, or a program that XLA compiles.

A public function is an `entry`. With small concrete input it runs on host arrays, and returns JAX
arrays. Its heavy parts are `kernel`s. Each runs on the host until the work counted for its
signature would have paid for compiling it, and is compiled from then on.
"""

import contextlib
import contextvars
import functools
import inspect
import math
import os
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from .backend import hosting
from .host.array import HostArray, asarray, from_device, to_device
from .host.meter import Meter, OverBudget, meter
from .matrix_free import MatrixFree, is_from_lineax
from .threads import is_middling, one_blas_thread
from .tracing import compiler, in_host_kernel, is_eager, numerics, setting

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Choice = Literal["auto", "always", "never"]

MOST_HOST_ENTRIES = 512**2
"""Input with a larger array than this is compiled at once."""

COMPILING = 250_000
"""What compiling a typical kernel costs, in operations on the host."""

_DISPATCH = 50  # What calling a compiled kernel costs, in the same unit.
_SIGNATURES = 4096  # Accounts kept. One that is forgotten only starts again from zero.
_pinned = contextvars.ContextVar[Choice]("pinned", default="auto")


def _choice() -> str:
    choice = os.environ.get("JAXCTRL_COMPILE", "").lower() or "auto"
    if choice not in ("auto", "always", "never"):
        raise ValueError(f"JAXCTRL_COMPILE must be auto, always or never, not {choice!r}")
    return _pinned.get() if choice == "auto" else choice


def pinned(choice: Choice) -> contextlib.AbstractContextManager[None]:
    """Make kernels compile "always" or "never", unless JAXCTRL_COMPILE has chosen."""
    return setting(_pinned, choice)


def _is_operator(x: Any) -> bool:
    return isinstance(x, BCOO | BCSR | MatrixFree) or is_from_lineax(x)


def _suits_host(tree: Any, choice: str) -> bool:
    """Whether every array is concrete, on the default device, and small enough."""
    most = math.inf if choice == "never" else MOST_HOST_ENTRIES

    def suits(x: Any) -> bool:
        if isinstance(x, jax.Array):
            if isinstance(x, jax.core.Tracer) or x.size > most:
                return False
            return not x.committed or x.devices() == {jax.local_devices()[0]}
        if isinstance(x, BCOO):
            return math.prod(x.shape) <= most and suits(x.data)
        if isinstance(x, np.ndarray) or scipy.sparse.issparse(x):
            return math.prod(x.shape) <= most
        return not _is_operator(x)

    return choice != "always" and all(map(suits, jax.tree.leaves(tree, is_leaf=_is_operator)))


def _converted(tree: Any, kind: Any, convert: Callable[[Any], Any]) -> Any:
    """The tree with its leaves of one `kind` converted, or the very same if it has none."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(x, kind) for x in leaves):
        return tree
    return jax.tree.unflatten(structure, [convert(x) if isinstance(x, kind) else x for x in leaves])


def _on_host(tree: Any) -> Any:
    return _converted(tree, jax.Array, from_device)


def on_device(tree: Any) -> Any:
    return _converted(tree, HostArray, to_device)


def _for_jit(x: HostArray) -> Any:
    """jit takes NumPy's arrays faster than `device_put` does."""
    return np.asarray(x) if x.on_device is None and not x.weak_type else to_device(x)


def entry(fn: F) -> F:
    """Mark a public function or method: it runs on the host if its input allows that."""
    is_constructor = fn.__name__ == "__init__"

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        if hosting.get():
            return fn(*args, **kwargs)
        unbuilt, args = args[:is_constructor], args[is_constructor:]
        if not (is_eager() and _suits_host((args, kwargs), _choice())):
            with numerics():
                return fn(*unbuilt, *args, **kwargs)
        hosted, options = _on_host((args, kwargs))
        with setting(hosting, True), np.errstate(all="ignore"):
            result = fn(*unbuilt, *hosted, **options)
        for module in unbuilt:
            vars(module).update(on_device(vars(module)))
        # An argument that comes back, as from `to_ss`, is the caller's own object.
        comes_back = isinstance(result, eqx.Module) and args and result is hosted[0]
        return args[0] if comes_back else on_device(result)

    return cast(F, call)


def foreign(fn: F, convert: Callable[[HostArray], Any] = to_device) -> F:
    """`fn`, which is JAX's or a user's, with JAX arrays to work on even if the host is at work."""

    def call(*args: Any, **kwargs: Any) -> Any:
        # A module's method holds its arrays too.
        function, args, kwargs = _converted((fn, args, kwargs), HostArray, convert)
        with setting(hosting, False), numerics():
            result = function(*args, **kwargs)
        return _on_host(result) if hosting.get() else result

    return cast(F, call)


def hook(owner: Any, name: str) -> Callable[..., Any]:
    """A public method of `owner`, which is `foreign` if a user's subclass supplies it."""
    method = getattr(owner, name)
    is_ours = (getattr(type(owner), name).__module__ or "").startswith("jaxctrl.")
    return method if is_ours else foreign(method)


@functools.lru_cache(maxsize=_SIGNATURES)
def _account(*signature: Any) -> Meter:
    return Meter(COMPILING)


def _either(fn: F, compiled: F, is_dynamic: Callable[[Any], bool]) -> F:
    """`fn` on the host or `compiled`. The leaves that are `dynamic` are arrays to both."""
    by_compiler = foreign(compiled, _for_jit)

    def as_arrays(tree: Any) -> Any:
        return jax.tree.map(lambda x: asarray(x) if is_dynamic(x) else x, tree)

    def signature(args: tuple, kwargs: dict[str, Any]) -> tuple:
        leaves, structure = jax.tree.flatten(args)
        shapes = (
            (np.shape(x), getattr(x, "dtype", type(x))) if is_dynamic(x) else x for x in leaves
        )
        return fn, structure, *kwargs.items(), *shapes

    @entry
    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not hosting.get():
            return compiled(*args, **kwargs)
        if in_host_kernel.get():
            return as_arrays(fn(*as_arrays(args), **kwargs))
        choice = _choice()
        account = Meter() if choice == "never" else _account(*signature(args, kwargs))
        if (before := account.spent) <= account.budget and _suits_host(args, choice):
            threads = one_blas_thread() if is_middling(args) else contextlib.nullcontext()
            hosted = as_arrays(args)
            try:
                with setting(in_host_kernel, True), setting(meter, account), threads:
                    result = as_arrays(fn(*hosted, **kwargs))
                account.spent = max(account.spent - _DISPATCH, before)
                return result
            except OverBudget:
                account.spent = math.inf
        return by_compiler(*args, **kwargs)

    return cast(F, call)


def _jit(fn: Callable[..., T]) -> Callable[..., T]:
    parameters = inspect.signature(fn).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return compiler(functools.partial(jax.jit, static_argnames=static), fn)


def _filter_jit(fn: Callable[..., T]) -> Callable[..., T]:
    return compiler(eqx.filter_jit, fn, xla_backend_optimization_level=1)


def kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Make `fn` a unit of compilation. Pass arrays by position; keyword-only options are static."""
    return _either(fn, _jit(fn), lambda _: True)


def filter_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `kernel`, for large programs whose arguments mix arrays with other objects."""
    return _either(fn, _filter_jit(fn), eqx.is_array)


def compiled_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """A `kernel` that takes derivatives, which only JAX can do."""
    return foreign(_jit(fn), _for_jit)


def compiled_filter_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """A `filter_kernel` that takes derivatives."""
    return foreign(_filter_jit(fn), _for_jit)
