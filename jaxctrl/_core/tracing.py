"""How numerical code is traced: compilation, matmul precision and the choice of platform."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import jax
from jax import lax

P = ParamSpec("P")
T = TypeVar("T")


def portable() -> bool:
    """Whether JAXCTRL_PORTABLE asks for the code that accelerators run."""
    return os.environ.get("JAXCTRL_PORTABLE", "").lower() not in ("", "0", "false", "no")


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """Full-precision products and NumPy's promotion rules, whatever the caller has set.

    Derivative rules are traced later than their function, so each must enter this again.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def kernel(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile `fn` under `numerics`. Its keyword-only parameters are static."""
    parameters = inspect.signature(fn).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]

    # The flag is an argument so that it is part of the compilation cache's key.
    def traced(_portable: bool, *args: Any, **kwargs: Any) -> T:
        with numerics():
            return fn(*args, **kwargs)

    traced.__name__ = fn.__name__
    compiled = jax.jit(traced, static_argnums=(0,), static_argnames=static)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return compiled(portable(), *args, **kwargs)

    return call


def by_platform(*args: Any, default: Callable[..., T], **native: Callable[..., T]) -> T:
    """Call the `native` version for the platform being compiled for, or the portable `default`."""
    if portable():
        return default(*args)
    return cast(T, lax.platform_dependent(*args, default=default, **native))


def prefers_lapack() -> bool:
    """Whether scalar-heavy factorisations are cheap here. This steers speed, never results."""
    return not portable() and jax.default_backend() == "cpu"


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: T) -> T:
    """The same values with no derivative."""
    return jax.tree.map(lax.stop_gradient, tree)
