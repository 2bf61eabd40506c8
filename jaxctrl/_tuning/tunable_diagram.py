"""A diagram as a problem of tuning: its controllers on one side, and all the rest as the plant."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._core.backend import xp
from .._core.executor import entry
from .._systems import blocks
from .._systems.base import AbstractSystem, as_operand, with_names
from .._systems.diagram import Diagram
from .._systems.fractional import joined_systems
from .._systems.names import NamesLike
from .._systems.naming import NamedModule, SumBlock
from .._systems.netlist import Netlist
from .._systems.state_space import AbstractRationalSystem, StateSpace, models_of, system_of
from .controllers.base import AbstractController
from .signals import Signals

Path = tuple[Any, ...]
"""The keys that lead to a block, through any diagrams within the diagram."""


class TunableBlocks(AbstractRationalSystem):
    """The controllers of a diagram side by side, and then wires for its last `_cuts` signals."""

    _blocks: tuple[AbstractSystem, ...]
    _paths: tuple[Path, ...] = eqx.field(static=True)
    _cuts: int = eqx.field(static=True)

    @property
    def blocks(self) -> dict[Any, AbstractSystem]:
        """By their keys in the diagram, which for a block in an inner diagram are a tuple."""
        pairs = zip(self._paths, self._blocks, strict=True)
        return {path[0] if len(path) == 1 else path: block for path, block in pairs}

    @property  # type: ignore[misc]  # To the base class, `dt` may be a field or a property.
    def dt(self) -> Any:  # type: ignore[override]
        return next((x.dt for x in self._blocks if x.dt is not None), None)

    @entry
    def state_space(self) -> StateSpace:
        models = models_of(*self._blocks)
        wires = blocks.static(xp.eye(self._cuts, dtype=models[0].D.dtype))
        return system_of(blocks.side_by_side([*models, wires]), self.dt)


def tunable_blocks(diagram: Diagram) -> dict[Path, AbstractSystem]:
    found: dict[Path, AbstractSystem] = {}
    for key in diagram._netlist.keys:
        if isinstance(block := diagram.blocks[key], AbstractController | NamedModule):
            found[(key,)] = block
        elif isinstance(block, Diagram):
            found |= {(key, *path): x for path, x in tunable_blocks(block).items()}
    return found


def with_tuned_blocks(diagram: Diagram, tuned: Mapping[Path, AbstractSystem]) -> Diagram:
    """The diagram with those of its blocks replaced, under their present names."""

    def block(key: Any, old: Any) -> AbstractSystem:
        inner = {path[1:]: x for path, x in tuned.items() if path[0] == key}
        if () in inner:
            return with_names(inner[()], *old._names)
        return with_tuned_blocks(old, inner) if inner else old

    return diagram._with_each(block)


class _Entry(NamedTuple):
    path: Path
    taken: tuple[str, ...]
    given: tuple[str, ...]
    operand: Any


def _entries(diagram: Diagram, path: Path = ()) -> Iterator[_Entry]:
    """Every block. An inner diagram with controllers is unfolded, and its signals renamed."""

    def renamed(path: Path, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(".".join([*map(str, path), name]) for name in names)

    for key, taken, given in zip(*diagram._netlist[:3], strict=True):
        block, here = diagram.blocks[key], (*path, key)
        taken, given = renamed(path, taken), renamed(path, given)
        if isinstance(block, Diagram) and tunable_blocks(block):
            inner = block._netlist
            yield _Entry(here, taken, renamed(here, inner.inputs), np.eye(len(taken)).tolist())
            yield from _entries(block, here)
            yield _Entry(here, renamed(here, inner.outputs), given, np.eye(len(given)).tolist())
        else:
            yield _Entry(here, taken, given, block.gain() if isinstance(block, SumBlock) else block)


def as_problem(
    diagram: Diagram, wanted: Sequence[tuple[str, NamesLike]]
) -> tuple[AbstractSystem, TunableBlocks, Signals]:
    """The plant, the controller and the names of their channels.

    `wanted` has the names that the goals use, each with its role: "inputs", "outputs" or another.
    """
    tunable, entries, own = tunable_blocks(diagram), list(_entries(diagram)), diagram._netlist
    if not tunable:
        raise ValueError(
            "the diagram has no controller to tune; a block must be one such as PID, and not a "
            "product of controllers, which is a plain system"
        )
    paths, taken, given, _ = zip(*entries, strict=True)
    whole, outside = Netlist(paths, taken, given, own.inputs, own.outputs), own._asdict()
    cuts = tuple(
        dict.fromkeys(
            x
            for role, names in wanted
            for x in whole.channels(names)
            if x not in outside.get(role, ())
        )
    )

    def before_cut(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(f"{x}\0" if x in cuts else x for x in names)

    free = sorted((x for x in entries if x.path in tunable), key=lambda x: str(x.path))
    fixed = [x for x in entries if x.path not in tunable]
    y, u = (tuple(name for x in free for name in getattr(x, side)) for side in ("taken", "given"))
    inputs = (*before_cut((*own.inputs, *u)), *cuts)
    netlist = Netlist(
        (), tuple(x.taken for x in fixed), tuple(before_cut(x.given) for x in fixed), inputs, ()
    )
    wiring = netlist.wiring(inputs, (*own.outputs, *y, *before_cut(cuts)))
    operands = [*(as_operand(x.operand) for x in fixed), diagram._nothing()]
    controller = TunableBlocks(
        tuple(with_names(x.operand) for x in free), tuple(x.path for x in free), len(cuts)
    )
    signals = Signals(
        own.inputs, own.outputs, ("",) * (len(y) + len(cuts)), (*[""] * len(u), *cuts), len(cuts)
    )
    return joined_systems(operands, wiring, "connect", absorb=False), controller, signals
