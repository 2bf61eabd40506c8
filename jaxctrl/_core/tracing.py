"""How numerical code is traced: compilation, matmul precision and the choice of platform."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .backend import ARRAYS, hosting, lax, platform, portable
from .deferred import deferred
from .flow import varying
from .mappings import make_room, note_new_program
from .threads import is_middling, one_blas_thread

T = TypeVar("T")
_tracing_for = contextvars.ContextVar("tracing_for", default="any")

in_host_kernel = contextvars.ContextVar("in_host_kernel", default=False)
"""Whether a kernel is running on the host, where it must act as it does when it is traced."""


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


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


def is_eager() -> bool:
    """Whether no transformation of JAX's is under way."""
    # JAX has no public way to ask this. Without it, only first calls are slower.
    return getattr(jax._src.core, "trace_state_clean", lambda: False)()


def _target() -> str:
    """What is being traced for: "portable", "any" platform, or the "cpu" about to run it."""
    if portable():
        return "portable"
    return "cpu" if is_eager() and platform() == "cpu" else _tracing_for.get()


def varying_arrays(args: tuple) -> tuple:
    """Inside `shard_map`, a kernel's arrays all vary over the devices, as its loops' carries do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return args
    return jax.tree.map(lambda x: varying(x) if eqx.is_array(x) else x, args)


def compiler(build: Callable[..., Any], fn: Callable[..., T], **options: Any) -> Callable[..., T]:
    """Wrap `fn` by `build`, a jit, once for each target. `options` apply to eager CPU calls."""
    # jaxlib 0.9 still has its older code generator, which compiles in about half the time.
    if jax.__version__.startswith("0.9."):
        options["xla_cpu_use_fusion_emitters"] = False

    @functools.cache
    def compiled(target: str, eager: bool) -> Callable[..., T]:
        @functools.wraps(fn)
        def traced(*args: Any, **kwargs: Any) -> T:
            note_new_program()
            with setting(_tracing_for, target), setting(in_host_kernel, False), numerics():
                return fn(*varying_arrays(args), **kwargs)

        return build(traced, **({"compiler_options": options} if eager and options else {}))

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> T:
        make_room()
        target = _target()
        eager = target == "cpu" and _tracing_for.get() == "any"
        if not (eager and is_middling(args)):
            return compiled(target, eager)(*args, **kwargs)
        with one_blas_thread():
            return jax.block_until_ready(compiled(target, eager)(*args, **kwargs))

    return call


def by_platform(
    *args: Any, cpu: Callable[..., T], default: Callable[..., T], **native: Callable[..., T]
) -> T:
    """Call the version for the platform being compiled for, or the portable `default`.

    The arguments are arrays without a derivative.
    """
    if portable():
        return default(*args)
    if hosting.get() or _tracing_for.get() == "cpu":
        return cpu(*args)

    def branch(fn: Callable[..., T]) -> Callable[..., T]:
        if fn is cpu or platform() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
            return lambda *x: varying(fn(*x))
        return lambda *x: deferred(numerics()(fn), jax.eval_shape(cpu, *x), *x)

    branches = {name: branch(fn) for name, fn in {"cpu": cpu, "default": default, **native}.items()}
    return cast(T, lax.platform_dependent(*frozen(args), **branches))


def is_concrete(*trees: Any) -> bool:
    """Whether the value of every leaf may be looked at: none is traced, or inside a kernel."""
    hidden = ARRAYS if in_host_kernel.get() else jax.core.Tracer
    return not any(isinstance(leaf, hidden) for leaf in jax.tree.leaves(trees))


def frozen(tree: T) -> T:
    """The same values with no derivative."""
    return tree if hosting.get() else jax.tree.map(lax.stop_gradient, tree)
