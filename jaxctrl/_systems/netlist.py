"""Which signal goes where in a diagram: its checks, and its wiring for any inputs and outputs."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .base import AbstractSystem
from .names import NamesLike, find_channels, listed, nearest, signal_of
from .naming import SumBlock
from .wiring import Wiring


class Netlist(NamedTuple):
    """The `keys` of the blocks with the names of their channels, and those of the whole."""

    keys: tuple[Any, ...]
    taken: tuple[tuple[str, ...], ...]
    given: tuple[tuple[str, ...], ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def signals(self) -> tuple[str, ...]:
        """Every channel: first those that the blocks give, in their order."""
        return *itertools.chain(*self.given), *self.inputs

    def channels(self, names: NamesLike) -> tuple[str, ...]:
        signals = self.signals
        return tuple(signals[k] for k in find_channels("signal", names, signals))

    def wiring(
        self, inputs: Sequence[str], outputs: Sequence[str], opened: Sequence[str] = ()
    ) -> Wiring:
        """An input is added to its signal. An opened signal is read before its break, and driven
        after."""
        place, count = {x: k for k, x in enumerate(self.signals)}, sum(map(len, self.given))

        def picks(names: Iterable[str], broken: Sequence[str], width: int) -> np.ndarray:
            rows = np.array([-1 if x in broken else place.get(x, -1) for x in names], int)
            return (rows[:, None] == np.arange(width)) * 1.0

        taken, added = list(itertools.chain(*self.taken)), picks(inputs, (), len(place)).T
        return Wiring(
            picks(taken, (), len(place)) @ added,
            picks(outputs, (), count),
            picks(outputs, opened, len(place)) @ added,
            picks(taken, opened, count),
        )

    def between(
        self, inputs: Sequence[str], outputs: Sequence[str], opened: Sequence[str]
    ) -> "Netlist":
        """Only the blocks that lie on some path from those inputs to those outputs."""
        forward = _reached(inputs, self.taken, self.given, opened)
        kept = sorted(forward & _reached(outputs, self.given, self.taken, opened))
        keys, taken, given = (tuple(part[k] for k in kept) for part in self[:3])
        driven = set(itertools.chain(*given))
        return Netlist(keys, taken, given, tuple(x for x in self.signals if x not in driven), ())


def _reached(start: Sequence[str], into: tuple, out_of: tuple, opened: Sequence[str]) -> set[int]:
    """The blocks that the signals at the `start` lead to."""
    users = collections.defaultdict(list)
    for k, names in enumerate(into):
        for name in names:
            users[name].append(k)
    found, waiting = set(), list(start)
    while waiting:
        for k in users.pop(waiting.pop(), []):
            found.add(k)
            waiting += [name for name in out_of[k] if name not in opened]
    return found


def _sizes(channels: Iterable[str]) -> dict[str, int]:
    return collections.Counter(map(signal_of, set(channels)))


def with_sized_sums(blocks: dict[Any, AbstractSystem]) -> dict[Any, AbstractSystem]:
    """The blocks, where each sum of no given size has that of the signals that it joins."""
    waiting = {key: x for key, x in blocks.items() if isinstance(x, SumBlock) and x.size is None}
    others = [x for key, x in blocks.items() if key not in waiting]
    sizes = dict(_sizes(name for x in others for name in x.input_names or ()))
    sizes |= _sizes(name for x in others for name in x.output_names or ())
    blocks, progress = dict(blocks), True
    while progress:
        progress = False
        for key, block in list(waiting.items()):
            names = [*(name for _, name in block.terms), block.output]
            found = [1 if signal_of(x) != x else sizes.get(x) for x in names]
            if size := next(filter(None, found), None):
                blocks[key], progress = waiting.pop(key).sized(size), True
                sizes = dict.fromkeys(names, size) | sizes
    return blocks


def netlist_of(blocks: dict[Any, AbstractSystem], inputs: NamesLike, outputs: NamesLike) -> Netlist:
    """The checked connections of named blocks."""
    for key, block in blocks.items():
        for role, names, count in zip(
            ("inputs", "outputs"), block._names, block._ports()[::-1], strict=True
        ):
            if count and not (names and all(names)):
                raise ValueError(f"block {key!r} needs a name for each of its {role}; see `named`")
    taken, given = (tuple(x._names[side] or () for x in blocks.values()) for side in (0, 1))
    drivers: dict[str, Any] = {}
    for key, names in zip(blocks, given, strict=True):
        for name in names:
            if name in drivers:
                raise ValueError(
                    f"the signal {name!r} is driven twice, by blocks {drivers[name]!r} and "
                    f"{key!r}; "
                    "rename one, and add them with sum_block if they should be summed"
                )
            drivers[name] = key
    sizes, wanted = _sizes(drivers), list(dict.fromkeys(itertools.chain(*taken)))
    for name in listed("inputs", inputs):
        if name in drivers or name in sizes:
            raise ValueError(
                f"the signal {name!r} is driven twice, as an input and by a block; to disturb it, "
                "use the diagram's `transfer`"
            )
    outside = tuple(wanted[k] for k in find_channels("block input", inputs, wanted))
    if len(set(outside)) < len(outside):
        raise ValueError(f"inputs names a signal twice: {list(outside)}")
    known = {*drivers, *outside}
    for name in known & {signal_of(x) for x in known if signal_of(x) != x}:
        raise ValueError(
            f"the signal {name!r} has one channel at one block, and several at another"
        )
    sizes = _sizes(known)
    for key, names in zip(blocks, taken, strict=True):
        for name in (x for x in names if x not in known):
            if (signal := signal_of(name)) in sizes:
                raise ValueError(
                    f"block {key!r} takes {_sizes(names)[signal]} channels of the signal "
                    f"{signal!r}, "
                    f"as {name!r}, but that has {sizes[signal]}"
                )
            raise ValueError(
                f"the signal {signal!r} into block {key!r} is not connected: no block drives it, "
                f"and it is not among the inputs; {nearest(signal, known)}"
            )
    netlist = Netlist(tuple(blocks), taken, given, outside, ())
    return netlist._replace(outputs=netlist.channels(outputs))
