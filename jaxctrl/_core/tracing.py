"""How numerical code is traced: compilation, matmul precision and the choice of platform."""

import contextlib
import contextvars
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax

from .flow import varying
from .threads import is_middling, one_blas_thread

T = TypeVar("T")
_tracing_for = contextvars.ContextVar("tracing_for", default="any")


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


def _target() -> str:
    """What is being traced for: "portable", "any" platform, or the "cpu" about to run it."""
    if portable():
        return "portable"
    # JAX has no public way to ask this. Without it, only first calls are slower.
    at_top = getattr(jax._src.core, "trace_state_clean", lambda: False)
    return "cpu" if at_top() and jax.default_backend() == "cpu" else _tracing_for.get()


def varying_arrays(args: tuple) -> tuple:
    """Inside `shard_map`, a kernel's arrays all vary over the devices, as its loops' carries do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return args
    return jax.tree.map(lambda x: varying(x) if eqx.is_array(x) else x, args)


def _compiler(build: Callable[..., Any], fn: Callable[..., T], **options: Any) -> Callable[..., T]:
    """Wrap `fn` by `build`, a jit, once for each target. `options` apply to eager CPU calls."""
    # jaxlib 0.9 still has its older code generator, which compiles in about half the time.
    if jax.__version__.startswith("0.9."):
        options["xla_cpu_use_fusion_emitters"] = False

    @functools.cache
    def compiled(target: str, eager: bool) -> Callable[..., T]:
        @functools.wraps(fn)
        def traced(*args: Any, **kwargs: Any) -> T:
            token = _tracing_for.set(target)
            try:
                with numerics():
                    return fn(*varying_arrays(args), **kwargs)
            finally:
                _tracing_for.reset(token)

        return build(traced, **({"compiler_options": options} if eager and options else {}))

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> T:
        target = _target()
        eager = target == "cpu" and _tracing_for.get() == "any"
        if not (eager and is_middling(args)):
            return compiled(target, eager)(*args, **kwargs)
        with one_blas_thread():
            return jax.block_until_ready(compiled(target, eager)(*args, **kwargs))

    return call


def kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Compile `fn` under `numerics`. Keyword-only parameters are static, and NumPy is accepted."""
    parameters = inspect.signature(fn).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    return _compiler(functools.partial(jax.jit, static_argnames=static), fn)


def filter_kernel(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `kernel`, for large programs whose arguments mix arrays with other objects."""
    return _compiler(eqx.filter_jit, fn, xla_backend_optimization_level=1)


def by_platform(*args: Any, default: Callable[..., T], **native: Callable[..., T]) -> T:
    """Call the `native` version for the platform being compiled for, or the portable `default`."""
    if portable():
        return default(*args)
    if _tracing_for.get() in native:
        return native[_tracing_for.get()](*args)
    branches = {
        name: lambda *x, f=f: varying(f(*x)) for name, f in {"default": default, **native}.items()
    }
    return cast(T, lax.platform_dependent(*args, **branches))


def prefers_lapack() -> bool:
    """Whether scalar-heavy factorisations are cheap here. This steers speed, never results."""
    return not portable() and jax.default_backend() == "cpu"


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is being traced by a JAX transformation."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: T) -> T:
    """The same values with no derivative."""
    return jax.tree.map(lax.stop_gradient, tree)
