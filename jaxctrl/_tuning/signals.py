"""From the names in a goal to the channels of the closed loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._systems.base import AbstractSystem
from .._systems.names import NamesLike, find_channels, listed, shared_names
from .closed_loop import Probe, ports_of
from .controllers.base import as_system


class Signals(NamedTuple):
    """The names of a plant's channels. The last `cuts` of u are signals that can be opened."""

    w: tuple[str, ...]
    z: tuple[str, ...]
    y: tuple[str, ...]
    u: tuple[str, ...]
    cuts: int = 0

    @staticmethod
    def of(plant: AbstractSystem, controller: Any) -> "Signals":
        (p, m), K = plant._ports(), as_system(controller)
        ports = ports_of((p, m), K._ports())
        inputs, outputs = plant.input_names or ("",) * m, plant.output_names or ("",) * p
        y, u = (
            shared_names([own or None, other]) or own
            for own, other in (
                (outputs[ports.z :], K.input_names),
                (inputs[ports.w :], K.output_names),
            )
        )
        return Signals(inputs[: ports.w], outputs[: ports.z], y, u)

    def opened(self, names: NamesLike) -> tuple[int, ...]:
        """Their places among the controls."""
        if listed("opened", names) and not self.cuts:
            raise ValueError("opened needs the signals of a diagram; see connect")
        return tuple(find_channels("signal", names, self.u))

    def probe(self, names: NamesLike, opened: Sequence[int], read: bool, driven: bool) -> Probe:
        """An opened signal is read before its break, where the controller takes it."""
        inside = (*self.y, *self.u)

        def places(outside: tuple[str, ...]) -> list[int]:
            # A name that occurs twice stands for the signal in the loop.
            known = [x if x not in inside and not (read and driven) else "" for x in outside]
            return find_channels("signal", names, [*known, *inside])

        first = len(self.z) + len(self.y)
        rows = (
            [k - len(self.u) if k - first in opened else k for k in places(self.z)] if read else []
        )
        return Probe(tuple(rows), tuple(places(self.w)) if driven else ())
