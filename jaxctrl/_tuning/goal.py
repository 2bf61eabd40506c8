"""What a goal is."""

import abc
import copy
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.backend import taken_in, xp
from .._core.executor import entry, filter_kernel, hook
from .._core.tracing import frozen, is_concrete
from .._core.warn import warn
from .._response.model import Model
from .._systems.base import AbstractSystem, resolved, with_names
from .._systems.delay import with_blocks
from .._systems.diagram import Diagram
from .._systems.fraction import Fraction
from .._systems.fractional import LinearFractional, is_rational
from .._systems.frequency_data import FrequencyData
from .._systems.minimal import response_model
from .._systems.names import NamesLike, is_by_name
from .closed_loop import ClosedLoop, Ports, Probe, close_loop
from .signals import Signals
from .tunable_diagram import as_problem

PLACES = "output", "input"
"""Where a loop of a plant and a controller can be broken, without names."""


class AbstractGoal(eqx.Module):
    """Something to make small. `goal(plant, controller)` is its value, and is differentiable.

    For a diagram that holds its controllers, that is `goal(diagram)`.

    To make a goal of your own, subclass it as any Equinox module, and write `value`. Override
    `is_bounded` if the goal has no level to reach, and `label` to rename it in a result. List in
    `numbers` the fields whose Python numbers may be traced: `tune` then compiles once for all of
    their values.

    >>> class Sensitive(jc.AbstractGoal):
    ...     def value(self, loop):
    ...         return jc.hinfnorm(loop.sensitivity())
    >>> round(float(Sensitive()(jc.loop_plant(1 / jc.s), jc.StaticGain(1.0))), 6)
    1.0
    """

    numbers: ClassVar[tuple[str, ...]] = ()
    _is_isotropic: ClassVar[Any] = False
    """Whether turning w and z by unitary matrices leaves the value as it is."""

    _needs_model: ClassVar[bool] = False
    """Whether frequency data is not enough for it."""

    def _with_arrays(self) -> Self:
        def as_array(path: tuple, x: Any) -> Any:
            if path[0].name not in self.numbers or not isinstance(
                x, int | float | complex | np.number
            ):
                return x
            return taken_in(np.asarray(x).item() * 1.0)

        return jax.tree.map_with_path(as_array, self)

    @abc.abstractmethod
    def value(self, loop: ClosedLoop) -> Float[Array, ""]:
        """One real number, from a `results.ClosedLoop`, which may be unstable. It is traced."""

    @property
    def is_bounded(self) -> bool:
        """Whether 1 is the value to reach, as opposed to "as small as possible"."""
        return True

    @property
    def label(self) -> str:
        """The name in the table of a result."""
        return type(self).__name__

    def _wanted(self) -> list[tuple[str, NamesLike]]:
        """The signals that it names, each with its role."""
        return []

    def _located(self, signals: Signals) -> Self:
        """The goal with channels in the place of names, so that no name is compiled in."""
        return self

    def _given(self, controller: Any) -> Self:
        """The goal with any weights of its own that are tuned along with the controller."""
        return self

    def _doubt(self, loop: ClosedLoop) -> str | None:
        """Why it may not measure what was meant in this loop."""
        return None

    @entry
    def __call__(self, plant: AbstractSystem, controller: Any = None) -> Float[Array, ""]:
        (plant,), controller, (goal,) = posed([plant], controller, [self])
        if is_concrete(plant, controller):
            # This also raises, with the cause, where the value would be NaN.
            check_goals([goal], [self.label], close_loop(plant, controller))
        return (_compiled_value if is_rational(plant) else _goal_value)(goal, plant, controller)


def static_names(names: Any) -> Any:
    """A list of signals in a form that can be static."""
    return tuple(names) if isinstance(names, list) else names


class AbstractLocatedGoal(AbstractGoal):
    """A built-in goal. It has `inputs` and `outputs`, or `at`, and can be `opened` and labelled."""

    opened: Any = eqx.field(default=(), kw_only=True, static=True, converter=static_names)
    label: str = eqx.field(default="", kw_only=True, static=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.label = str(self.label or self._default_label())

    def _default_label(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the loop that it looks at."""

    def _seen(self, loop: ClosedLoop) -> ClosedLoop:
        return loop.opened_at(self.opened, *self._route(loop.ports)) if self.opened else loop

    def _wanted(self) -> list[tuple[str, NamesLike]]:
        given = {role: getattr(self, role, None) for role in ("inputs", "outputs", "at")}
        named: list[tuple[str, Any]] = [
            (role, x)
            for role, x in given.items()
            if is_by_name(x) and (role != "at" or x not in PLACES)
        ]
        return [*named, ("opened", self.opened)]

    def _located(self, signals: Signals) -> Self:
        goal, opened = copy.copy(self), signals.opened(self.opened)
        fields: dict[str, Any] = {"label": self._default_label(), "opened": opened}
        for role, names in self._wanted()[:-1]:
            fields[role] = signals.probe(names, opened, role != "inputs", role != "outputs")
        for name, value in fields.items():
            object.__setattr__(goal, name, value)
        return goal


def posed(
    plants: Sequence[Any], controller: Any, goals: Sequence[AbstractGoal]
) -> tuple[list, Any, tuple]:
    """The plants and the controller without names, and goals that have channels for theirs."""
    if controller is None:
        if not all(isinstance(plant, Diagram) for plant in plants):
            raise TypeError("a controller is needed, unless the plant is a diagram that holds it")
        wanted = [pair for goal in goals for pair in goal._wanted()]
        plants, controllers, signals = zip(*(as_problem(x, wanted) for x in plants), strict=True)
        controller, names = controllers[0], signals[0]
        kinds = [{path: (type(x), x._ports()) for path, x in K.blocks.items()} for K in controllers]
        if any(x != kinds[0] for x in kinds) or len(set(signals)) > 1:
            raise ValueError(
                "the diagrams must have the same inputs and outputs, and like controllers under "
                "the same keys"
            )
    else:
        plants = [resolved(plant, "plant") for plant in plants]
        names = Signals.of(plants[0], controller)
        controller = (
            with_names(controller) if isinstance(controller, AbstractSystem) else controller
        )
    located = tuple(goal._located(names)._with_arrays() for goal in goals)
    return [_without_mass(with_names(plant)) for plant in plants], controller, located


def _without_mass(plant: AbstractSystem) -> AbstractSystem:
    """A plant that is not rational, as a core from which any singular E has been removed."""
    if is_rational(plant):
        return plant
    plant = with_blocks(plant)
    return LinearFractional(Fraction(response_model(plant.core), plant.blocks), plant.dt)


def check_goals(goals: Sequence[AbstractGoal], labels: Sequence[str], loop: ClosedLoop) -> None:
    for goal, label in zip(goals, labels, strict=True):
        if goal._needs_model and any(isinstance(block, FrequencyData) for block in loop.blocks):
            raise TypeError(f"the goal {label} needs a model, not frequency data; `fit` makes one")
        if doubt := goal._doubt(loop):
            warn(f"{label}: {doubt}")


def value_of(goal: AbstractGoal, loop: ClosedLoop) -> Array:
    """`goal.value`, checked."""
    value = xp.asarray(hook(goal, "value")(loop))
    require(
        value.shape == () and not xp.iscomplexobj(value),
        f"{goal.label} must return one real number, not {value.dtype} of shape {value.shape}",
    )
    return value


def _goal_value(goal: AbstractGoal, plant: AbstractSystem, controller: Any) -> Array:
    def held(path: tuple, x: Any) -> Any:
        # A sampling period is no parameter, and an optimiser must not move it.
        return frozen(x) if path and getattr(path[-1], "name", None) == "dt" else x

    return value_of(goal, close_loop(plant, jax.tree.map_with_path(held, controller)))


_compiled_value = filter_kernel(_goal_value)


class AbstractRollOffGoal(AbstractLocatedGoal):
    """A goal that in continuous time is finite only if its channel has no feedthrough."""

    @abc.abstractmethod
    def _channel(self, loop: ClosedLoop) -> Model: ...


def require(condition: Any, message: str) -> None:
    """Check a goal's setting, unless it is traced."""
    if is_concrete(condition) and not condition:
        raise ValueError(message)


def check_place(place: Any) -> None:
    require(
        is_by_name(place), f'at must be "output", "input" or the name of a signal, not {place!r}'
    )


def sensitivity_doubt(loop: ClosedLoop, place: Any, tracks: bool) -> str | None:
    """Why the sensitivity over all of a controller's inputs or outputs is not that of one loop."""
    if isinstance(place, Probe):
        return None
    ports, advice = loop.ports, "name the signals with inputs= and outputs=, or at=, in a diagram"
    if len(getattr(loop.controller, "_paths", ())) > 1:
        return f"it is taken over the channels of several controllers at once; {advice}"
    if place != "output":
        return None
    rows, controls = ports.at("output")[0], ports.at("input")[1]
    fed = (
        np.any(loop.channel(row, controls).D[-1, -len(controls) :])
        or np.any(np.logical_and(*loop.links(row, controls)))
        for row in rows[:, None]
    )
    if len(rows) > 1 and ((tracks and ports.y > ports.u) or not all(fed)):
        return (
            f"it takes each of the controller's {len(rows)} inputs for an error in a feedback "
            f"loop, which a reference or a further measurement is not; {advice}"
        )
    return None


def require_positive(goal: AbstractGoal, *names: str) -> None:
    """Check those settings that are numbers."""
    for name in names:
        if (value := getattr(goal, name)) is not None and not isinstance(value, AbstractSystem):
            require(value > 0, f"{name} must be positive, not {value}")


def chosen_route(
    goal: Any, ports: Ports, source: str, target: str
) -> tuple[np.ndarray, np.ndarray]:
    """From the goal's `inputs` to its `outputs`, or else from and to those places in the loop."""
    rows, columns = ports.between(goal.inputs, goal.outputs)
    return (
        ports.at(target)[0] if goal.outputs is None else rows,
        ports.at(source)[1] if goal.inputs is None else columns,
    )


class AbstractTrackingGoal(AbstractLocatedGoal):
    """A goal on the error between references and outputs, which without names is a sensitivity."""

    inputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    outputs: Any = eqx.field(default=None, kw_only=True, static=True, converter=static_names)
    at: Any = eqx.field(default="output", kw_only=True, static=True, converter=static_names)

    def __check_init__(self) -> None:
        check_place(self.at)
        require(
            (self.inputs is None) == (self.outputs is None),
            "give both inputs and outputs, or neither",
        )
        require(
            self.inputs is None or self.at == "output",
            "give inputs and outputs, or at, and not both",
        )

    @property
    def _is_isotropic(self) -> bool:  # type: ignore[override]
        return self.inputs is None and not self.opened

    def _route(self, ports: Ports) -> tuple[np.ndarray, np.ndarray]:
        if self.inputs is None:
            return ports.at(self.at)
        rows, columns = ports.between(self.inputs, self.outputs)
        require(
            len(rows) == len(columns),
            f"{self.label} has {len(columns)} references for {len(rows)} outputs",
        )
        return rows, columns

    def _doubt(self, loop: ClosedLoop) -> str | None:
        return sensitivity_doubt(loop, self.at, tracks=True) if self.inputs is None else None
