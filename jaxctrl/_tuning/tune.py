"""The entry to tuning: its arguments and their checks."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._core.devices import mesh_of
from .._core.executor import entry, pinned
from .._core.inputs import check_count, real_dtype
from .._core.status import JaxctrlError
from .._core.threads import one_blas_thread
from .._core.tracing import is_concrete
from .._core.warn import warn
from .._systems.base import AbstractSystem
from .._systems.batches import unbatched
from .._systems.frequency_data import FrequencyData
from .._systems.uncertain import AbstractUncertain
from .._systems.varied import nominal_of
from .closed_loop import close_loop, loop_ports
from .custom_goal import Custom
from .diagnosis import NO_COUNT, NOT_ROBUST, warn_of_wiring, why_unstable
from .goal import AbstractGoal, check_goals, posed
from .result import TuningResult, tuning_result
from .search.coordinates import coordinates_of
from .search.data_plants import DataPlants
from .search.delayed_plants import DelayedPlants
from .search.family import on_grid, suits_grid
from .search.feedthrough import without_feedthrough
from .search.objective import Task
from .search.plant_set import PlantSet
from .search.robust import RobustRun
from .search.run import Run


@entry
def tune(
    plant: AbstractSystem | Sequence[AbstractSystem],
    controller: Any = None,
    *,
    soft: Any = (),
    hard: Any = (),
    optimizer: Any = None,
    restarts: int = 15,
    key: Array | None = None,
    steps: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
    unstable_poles: int = 0,
    integrators: int | None = None,
) -> TuningResult:
    """Tune a controller of fixed structure: minimise the worst soft goal, subject to stability
    and to every hard goal being at most 1.

    Arguments:
    - `plant`: a diagram from `connect`, in which every controller is tuned. Or a system whose
      last outputs y and last inputs u close as u = Ky, such as `loop_plant(G)`. A list or a
      batch is tuned for its worst case, and the diagrams of a list share the blocks that have
      the same key.
    - `controller`: for a plant that is no diagram, a system, or an Equinox module with a
      `system()` method. Its floating arrays are tuned.
    - `soft`, `hard`: a goal from `jaxctrl.goals` or a list of them. A plain function stands for
      `goals.Custom`.
    - `optimizer`: an optax optimiser, in place of the default.
    - `restarts`, `key`: how many random starts to add to the given one, and the JAX key to draw
      them from.
    - `steps`: the most evaluations that a leading search takes in one round.
    - `mesh`: a `jax.sharding.Mesh` among whose devices the searches and the verification are
      shared. A batch of plants that is sharded brings its own.
    - `progress`: whether to show a progress line.
    - `unstable_poles`, `integrators`: for `FrequencyData`, how many of each the plant has,
      which is needed to tell stability. By default the integrators are read from the first
      slope.

    Returns a `TuningResult`, whose figures are recomputed exactly. It does not raise for goals
    that cannot be met: read `status`. Delays are verified as they are. Frequency data is judged
    on its grid alone. With `UncertainReal` or `UncertainDynamics` in the plant, stability and
    the peak gains are guaranteed for all the uncertainty.

    >>> P = jc.StateSpace(0, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    >>> result = jc.tune(P, jc.StaticGain(-3.0), soft=jc.goals.H2(), restarts=1)
    >>> round(result.controller.K.item(), 3)
    -1.0

    Method: unstable starts are first stabilised. Each then descends by BFGS with a weak Wolfe
    line search, which copes with the kinks of a worst case, and more rounds follow while they
    end far apart. A `FixedOrder` also starts from the reduced optimal controller. The answer is
    a local optimum. `tune` cannot itself be transformed.
    """
    if not is_concrete(plant, controller):
        raise ValueError("tune cannot run under jit, vmap or grad; the goals themselves can")
    soft, hard = _as_goals(soft), _as_goals(hard)
    if not soft + hard:
        raise ValueError("there must be at least one goal")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r}"
        )
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, not {mesh!r}")
    given, labels = unbatched(plant), tuple(goal.label for goal in soft + hard)
    posed_plants, tunable, goals = posed(given, controller, soft + hard)
    mesh, kinds = (
        mesh or mesh_of(plant),
        {type(x) for P in posed_plants for x in getattr(P, "blocks", ())},
    )
    uncertain = any(issubclass(kind, AbstractUncertain) for kind in kinds)
    if uncertain and not all(issubclass(kind, AbstractUncertain) for kind in kinds):
        raise TypeError(
            "tune cannot bound the worst case of a plant that also has delays or data; replace "
            "those by `pade` or `fit`, or tune on a `sample` of the plant"
        )
    if FrequencyData in kinds:
        unstable = check_count("unstable_poles", unstable_poles, 0)
        integrators = None if integrators is None else check_count("integrators", integrators, 0)
        plants: PlantSet = DataPlants(posed_plants, mesh, tunable, unstable, integrators)
    elif unstable_poles or integrators is not None:
        raise ValueError("unstable_poles and integrators apply only to frequency data")
    elif uncertain:
        plants = PlantSet(list(map(nominal_of, posed_plants)), mesh)
    else:
        plants = (DelayedPlants if kinds else PlantSet)(posed_plants, mesh)
    coordinates, x = coordinates_of(tunable, real_dtype(plants.plants[0].D.dtype))
    ports = loop_ports(plants.plants[0], tunable)
    with contextlib.suppress(JaxctrlError):  # The search may yet leave an ill-posed start.
        check_goals(goals, labels, close_loop(plants.originals[0], tunable))
    task, x = without_feedthrough(Task(coordinates, goals, len(soft)), plants.plants, x)
    if FrequencyData not in kinds and suits_grid(plants, task, ports):
        plants = on_grid(plants, ports)
    seed = 0 if key is None else np.asarray(jax.random.key_data(key)).tolist()
    searches = 1 + check_count("restarts", restarts, 0)
    steps = None if steps is None else check_count("steps", steps)
    layout = "tuning: {elapsed}{postfix}"
    bar = tqdm(bar_format=layout, delay=3, leave=False, disable=not progress)
    with bar, one_blas_thread(), pinned(plants.executor):
        rng, guarantee = np.random.default_rng(seed), None
        start = functools.partial(Run, searches=searches, rng=rng, bar=bar)
        if controller is not None and FrequencyData not in kinds:
            warn_of_wiring(plants.plants[0], ports)
        if uncertain:
            robust = RobustRun(task, posed_plants, mesh, start, rng)
            guarantee = robust.optimise(x, optimizer, steps)
            run, run.history = guarantee.run, robust.history
        else:
            (run := start(task, plants, x)).optimise(optimizer, steps)
        form = given[0] if controller is None else controller
        result = tuning_result(run, tunable, form, labels, guarantee)
    if not result.stable:
        warn(
            NOT_ROBUST
            if uncertain
            else NO_COUNT
            if result.on_grid
            else why_unstable(plants.plants, ports)
        )
    elif not run.confirmed:
        warn(
            "tune searched on reduced plants, and the full plant did not bear them out; the "
            "figures are exact, but the controller may be far from an optimum"
        )
    return result


def _as_goals(goals: Any) -> tuple[AbstractGoal, ...]:
    goals = goals if isinstance(goals, list | tuple) else [goals]
    if classes := [goal.__name__ for goal in goals if isinstance(goal, type)]:
        raise ValueError(f"a goal must be an instance: write {classes[0]}()")
    return tuple(x if isinstance(x, AbstractGoal) else Custom(x) for x in goals)
