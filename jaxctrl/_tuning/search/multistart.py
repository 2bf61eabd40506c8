"""Many searches at once, with the effort moving to those that lead (successive halving)."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._core import flow
from ..._core.backend import as_accelerator
from ..._core.batching import map_batch
from ..._core.devices import shared_out
from ..._core.executor import compiled_filter_kernel, filter_kernel, on_device
from .descent import Search, advance, start_search

_BURST = 25  # Evaluations between two looks at the ranking: enough to hide the cost of a look.
_THREADS = 2


def _burst(objective: Any, search: Search, steps: Array, enough: Array, optimizer: Any) -> Search:
    def goes_on(search: Search) -> Array:
        return ~search.done & ~(search.value < enough)

    def step(_: Array, search: Search) -> tuple[Search, Array]:
        search = advance(search, objective, optimizer)
        return search, goes_on(search)

    return flow.iterate(step, search, steps, goes_on(search))[0]


@compiled_filter_kernel
def _advance_batch(
    objective: Any, searches: Search, steps: Array, enough: Array, optimizer: Any, mesh: Any
) -> Search:
    def one(given: tuple[Search, Array]) -> Search:
        return _burst(objective, *given, enough, optimizer)

    return shared_out(functools.partial(map_batch, one), (searches, steps), mesh)


def _start_batch(x: Array, scale: Array, optimizer: Any) -> Search:
    return flow.vmap(lambda x, scale: start_search(x, scale, optimizer))(x, scale)


_start_bfgs, _start_optax = filter_kernel(_start_batch), compiled_filter_kernel(_start_batch)


def agreed(values: np.ndarray, tolerance: float, count: int) -> bool:
    """Whether `count` searches, from their different starts, have come that close to the best."""
    return bool(np.isfinite(values.min()) and (values <= values.min() + tolerance).sum() >= count)


def _thread_count(searches: int, mesh: Any) -> int:
    """Two halves on two threads use both cores of a CPU; the halves must have one shape."""
    return _THREADS if mesh is None and not as_accelerator() and searches % _THREADS == 0 else 1


def compile_ahead(
    objective: Any, starts: np.ndarray, optimizer: Any, mesh: Any
) -> Callable[[], Any]:
    """Compile the searches on `objective` on a second core. The result waits for that to end."""
    if (threads := _thread_count(len(starts), mesh)) == 1:
        return lambda: None
    start, part = _start_bfgs if optimizer is None else _start_optax, starts[::threads]
    idle = jax.device_get(start(part, part, optimizer)), np.zeros(len(part), np.int32)
    x64, lowered = bool(jax.config.read("jax_enable_x64")), threading.Event()

    def run() -> None:
        with jax.enable_x64(x64):
            _advance_batch(objective, *idle, np.zeros((), starts.dtype), optimizer, mesh)

    def listen(event: str, duration_secs: float, **about: Any) -> None:
        if "to_mlir" in event and "_advance_batch" in about.get("fun_name", ""):
            lowered.set()

    # Tracing holds Python's lock, so work beside it would only delay the compiler's start.
    jax.monitoring.register_event_duration_secs_listener(listen)
    pool = ThreadPoolExecutor(1)
    try:
        done = pool.submit(run)
        done.add_done_callback(lambda _: lowered.set())
        lowered.wait()
    finally:
        pool.shutdown(wait=False)
        jax.monitoring.unregister_event_duration_listener(listen)
    return done.result


def multistart(
    objective: Any,
    starts: np.ndarray,
    scales: np.ndarray,
    schedule: list[tuple[int, int]],
    report: Callable[[float], None],
    *,
    optimizer: Any = None,
    enough: float = -np.inf,
    first_wins: bool = False,
    entered: np.ndarray | None = None,
    mesh: Any = None,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The best point and value of each search, and a bound on the evaluations that they took.

    For each `(leaders, steps)` of `schedule`, that many of the best searches take up to that many
    more evaluations. A search ends once its value is below `enough`, and if `first_wins` so do the
    others. With no such value, once a third agree on the best, only two go on. Only those `entered`
    run at all.
    """
    count = len(starts)
    threads, devices = _thread_count(count, mesh), 1 if mesh is None else mesh.size
    # Neighbours in rank go to different devices, so that the leaders do not queue on one.
    dealt = np.argsort(np.arange(count // threads) % devices, kind="stable")
    start = _start_bfgs if optimizer is None else _start_optax
    parts = [start(starts[k::threads], scales[k::threads], optimizer) for k in range(threads)]
    values, live = (
        np.full(count, np.inf),
        np.ones(count, bool) if entered is None else entered.copy(),
    )
    goal, x64 = np.asarray(enough, starts.dtype), bool(jax.config.read("jax_enable_x64"))

    # Every burst would otherwise copy the problem to the device again.
    objective = jax.tree.map(
        lambda x: jax.device_put(x) if type(x) is np.ndarray else x, on_device(objective)
    )

    def run(part: Search, steps: np.ndarray) -> Search:
        part = jax.tree.map(lambda x: np.asarray(x)[dealt], part)
        with jax.enable_x64(x64):
            part = _advance_batch(objective, part, steps[dealt], goal, optimizer, mesh)
        return jax.tree.map(lambda x: np.asarray(x)[np.argsort(dealt)], part)

    def merged(parts: list[Search]) -> Search:
        return jax.tree.map(lambda *x: np.stack(x, 1).reshape(count, *x[0].shape[1:]), *parts)

    # Compile once, before the threads would each do so.
    run(parts[0], np.zeros(count // threads, np.int32))
    searches = merged(jax.device_get(parts))
    slots, work, quorum = np.arange(count), 0, max(count // 3, 4)
    with ThreadPoolExecutor(threads) as pool:
        for leaders, steps in schedule:
            # Sorting deals the leaders evenly to the threads.
            order = np.argsort(np.where(live, values, np.inf), kind="stable")
            order = order[np.argsort(~live[order], kind="stable")]
            searches = jax.tree.map(lambda x, order=order: x[order], searches)
            slots, values, live = slots[order], values[order], live[order]
            for spent in range(0, steps, _BURST):
                budget = np.where(
                    live & (np.arange(count) < leaders), min(_BURST, steps - spent), 0
                ).astype(np.int32)
                settled = enough == -np.inf and leaders > 2 and agreed(values, 1e-4, quorum)
                if settled or not budget.any() or (first_wins and values.min() < enough):
                    break
                work += int(budget.sum())
                parts = [
                    jax.tree.map(lambda x, k=k: x[k::threads], searches) for k in range(threads)
                ]
                searches = merged(
                    list(pool.map(run, parts, (budget[k::threads] for k in range(threads))))
                )
                values = np.asarray(searches.value)
                live &= ~searches.done & ~(values < enough)
                report(float(values.min()))
    back = np.argsort(slots)
    return np.asarray(searches.x)[back], values[back], work
