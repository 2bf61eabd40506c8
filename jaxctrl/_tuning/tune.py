"""The entry to tuning: its arguments and their checks."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._core.devices import mesh_of
from .._core.executor import entry, pinned
from .._core.inputs import check_count, real_dtype
from .._core.status import JaxctrlError, Status
from .._core.threads import one_blas_thread
from .._core.tracing import is_concrete
from .._core.warn import warn
from .._systems.base import AbstractSystem
from .controllers.base import as_system
from .custom_goal import Custom
from .diagnosis import warn_of_wiring, why_unstable
from .goal import AbstractGoal
from .result import TuningResult, tuning_result
from .search.coordinates import coordinates_of
from .search.feedthrough import without_feedthrough
from .search.objective import Task
from .search.plant_set import PlantSet, unbatched
from .search.run import Run


@entry
def tune(
    plant: AbstractSystem | Sequence[AbstractSystem],
    controller: Any,
    *,
    soft: Any,
    hard: Any = (),
    optimizer: Any = None,
    restarts: int = 15,
    key: Array | None = None,
    steps: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = True,
) -> TuningResult:
    """Minimise the worst soft goal, subject to stability and to every hard goal being at most 1.

    The plant's last outputs y and inputs u, counted by the controller's shape, close as u = Ky; see
    `loop_plant`. A list or batch of plants is tuned for its worst case. `controller` is a system,
    or an Equinox module with a `system()` method; its floating arrays are tuned.

    The search starts from `controller` and from `restarts` random points around it, drawn from
    `key`. Unstable starts are first stabilised. The default optimiser is BFGS with a weak Wolfe
    line search, which copes with kinks; an optax `optimizer` replaces it. The best searches take up
    to `steps` evaluations a round, and a few more rounds follow while they end far apart. The
    answer is a local optimum, and its figures are exact.

    With a `mesh`, or a batch of plants that is sharded over one, the searches and the verification
    of the plants are shared among its devices.

    It does not raise for goals that cannot be met: read `status`. It cannot itself be transformed.
    """
    if not is_concrete(plant, controller):
        raise ValueError("tune cannot run under jit, vmap or grad; the goals themselves can")
    as_system(controller)
    soft, hard = _as_goals(soft), _as_goals(hard)
    if not soft + hard:
        raise ValueError("there must be at least one goal")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-2), not {optimizer!r}"
        )
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, not {mesh!r}")
    plants = PlantSet(unbatched(plant), mesh or mesh_of(plant))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(plants.batches)):
        raise JaxctrlError("tune: the plant contains NaN or infinity", Status.NOT_FINITE)
    coordinates, x = coordinates_of(controller, real_dtype(plants.plants[0].D.dtype))
    task, x = without_feedthrough(Task(coordinates, soft + hard, len(soft)), plants.plants, x)
    seed = 0 if key is None else np.asarray(jax.random.key_data(key)).tolist()
    searches = 1 + check_count("restarts", restarts, 0)
    steps = None if steps is None else check_count("steps", steps)
    bar = tqdm(desc="tuning", unit=" bursts", delay=3, leave=False, disable=not progress)
    with bar, one_blas_thread(), pinned(plants.executor):
        run = Run(task, plants, x, searches, np.random.default_rng(seed), bar)
        warn_of_wiring(plants.plants[0], run.ports)
        run.optimise(optimizer, steps)
        result = tuning_result(run, controller)
    if not result.stable:
        warn(why_unstable(plants.plants, run.ports))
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
    return tuple((x if isinstance(x, AbstractGoal) else Custom(x))._with_arrays() for x in goals)
