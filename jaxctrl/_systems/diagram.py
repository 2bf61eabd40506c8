"""Block diagrams, which join systems by the names of their signals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_inexact
from .._core.status import JaxctrlError, Status
from .._core.tracing import is_concrete
from .._response.methods import AbstractMethod
from . import blocks
from .base import AbstractSystem, Operand, as_operand, check_system, with_names
from .delay import with_blocks
from .fractional import fractions_of, joined_systems, shape_of
from .names import NamesLike, listed
from .naming import SumBlock
from .netlist import Netlist, netlist_of, with_sized_sums
from .state_space import StateSpace, system_of
from .varied import AbstractVaried, uncertain_elements
from .wiring import Wiring

_IN_THE_LOOP = 1e-6  # The share of a null vector above which a signal is named in an error.


class Diagram(AbstractVaried):
    """What `connect` returns: a system that keeps its `blocks`, as a dict or a tuple.

    Every function takes it as the system from its inputs to its outputs. The blocks are its
    leaves, so `jax.grad` gives a diagram of their gradients, and `eqx.tree_at` can replace one.
    """

    blocks: Any
    _netlist: Netlist = eqx.field(static=True)

    @property  # type: ignore[misc]  # To the base class, `dt` may be a field or a property.
    def dt(self) -> Float[Array, ""] | None:  # type: ignore[override]
        return next(
            (x.dt for x in self._operands(self._netlist) if getattr(x, "dt", None) is not None),
            None,
        )

    @property
    def signals(self) -> tuple[str, ...]:
        """The name of every channel in the diagram."""
        return self._netlist.signals

    def evaluate(self, s: Complex[Array, " k"]) -> Complex[Array, "k p m"]:
        return self(s)

    @entry
    def transfer(
        self, inputs: NamesLike, outputs: NamesLike, opened: NamesLike = ()
    ) -> AbstractSystem:
        """The system from any signals to any others, with the `opened` signals broken.

        An input is a disturbance that is added to its signal, so `transfer("u", "u")` is the
        sensitivity at u. An opened signal is read before its break, and driven after it. Blocks
        that lie on no path from the inputs to the outputs are left out, with their states.
        """
        inputs, outputs, opened = map(self._netlist.channels, (inputs, outputs, opened))
        part = self._netlist.between(inputs, outputs, opened)
        return with_names(self._joined(part, inputs, outputs, opened), inputs, outputs)

    @entry
    def loop(self, at: NamesLike, opened: NamesLike = ()) -> AbstractSystem:
        """The loop gain L with the loop broken `at` a signal, as `margin` takes it.

        Its sign is that of negative feedback, so `feedback(L)` closes the loop again. Other loops
        stay closed, unless their signals are `opened`.
        """
        return -self.transfer(at, at, (*listed("at", at), *listed("opened", opened)))

    def _operands(self, part: Netlist) -> list[Operand]:
        chosen = (self.blocks[key] for key in part.keys)
        return [x.gain() if isinstance(x, SumBlock) else as_operand(x) for x in chosen]

    def _with_departures(self, departures: Mapping[str, Any]) -> AbstractSystem:
        def replaced(block: AbstractSystem) -> AbstractSystem:
            if not uncertain_elements(block).keys() & departures.keys():
                return block
            own = block if isinstance(block, AbstractVaried) else with_blocks(block)
            return own._with_departures(departures)

        return self._with_each(lambda _, block: replaced(block))

    def _with_each(self, change: Callable[[Any, AbstractSystem], AbstractSystem]) -> "Diagram":
        """The same wiring around `change(key, block)` for each block."""
        new = {key: change(key, self.blocks[key]) for key in self._netlist.keys}
        held = new if isinstance(self.blocks, dict) else tuple(new.values())
        return with_names(Diagram(held, self._netlist), *self._names)

    def _nothing(self) -> StateSpace:
        """A block of no channels, which gives sums alone a precision and a time domain."""
        like = as_inexact(unify=False, one=1.0, like=super()._precision())[0]
        return system_of(blocks.static(xp.zeros((0, 0), like.dtype)), self.dt)

    def _joined(self, part: Netlist, *signals: Sequence[str]) -> AbstractSystem:
        operands, wiring = self._operands(part), part.wiring(*signals)
        for key, x, *names in zip(part.keys, operands, part.given, part.taken, strict=True):
            if shape_of(x) != (shape := tuple(map(len, names))):
                raise ValueError(
                    f"block {key!r} was connected with shape {shape}, but has {shape_of(x)}"
                )
        if not any(isinstance(x, AbstractSystem) for x in operands):
            operands = [*operands, self._nothing()]
        try:
            return joined_systems(operands, wiring, "connect")
        except JaxctrlError as error:
            if error.status is not Status.ILL_POSED:
                raise
            names = ", ".join(map(repr, _algebraic_loop(operands, wiring, part.signals)))
            raise JaxctrlError(f"{error}, around the signals {names}", error.status) from None

    @entry
    def _resolved(self) -> AbstractSystem:
        netlist = self._netlist
        return with_names(self._joined(netlist, netlist.inputs, netlist.outputs), *self._names)

    def _ports(self) -> tuple[int, ...]:
        return len(self._netlist.outputs), len(self._netlist.inputs)

    def _precision(self) -> Any:
        return self._resolved()._precision()

    def _response(
        self, s: Array, method: AbstractMethod, estimate: bool, where: str
    ) -> tuple[Array, Array]:
        return self._resolved()._response(s, method, estimate, where)

    def __repr__(self) -> str:
        netlist = self._netlist
        lines = [f"Diagram from {_short(netlist.inputs)} to {_short(netlist.outputs)}"]
        for key, taken, given in zip(*netlist[:3], strict=True):
            block = self.blocks[key]
            if isinstance(block, SumBlock):
                lines.append(f"  {key}: {block.formula()}")
                continue
            text = repr(with_names(block) if isinstance(block, AbstractSystem) else block)
            text = text.splitlines()[0] if isinstance(block, StateSpace) else text
            lines.append(
                f"  {key}: {_short(taken)} -> {_short(given)}: " + text.replace("\n", "\n  ")
            )
        return "\n".join(lines)


def _short(channels: Sequence[str]) -> str:
    return ", ".join(channels) if len(channels) <= 4 else f"{channels[0]}, ..., {channels[-1]}"


def _algebraic_loop(
    operands: Sequence[Operand], wiring: Wiring, signals: Sequence[str]
) -> list[str]:
    """The signals that both feed and are fed by the singular part of the feedthrough."""
    parts = [
        np.asarray(x.core.dense().D)[x.inner[0] :, x.inner[1] :] for x in fractions_of(*operands)
    ]
    gains = scipy.linalg.block_diag(*parts) @ wiring.loop
    U, _, Vh = np.linalg.svd(np.eye(len(gains)) - gains)
    shares = abs(U[:, -1] * Vh[-1])
    return [signals[k] for k in np.flatnonzero(shares >= _IN_THE_LOOP * shares.max()).tolist()]


@entry
def connect(
    blocks: Mapping[str, AbstractSystem] | Sequence[AbstractSystem],
    *,
    inputs: NamesLike,
    outputs: NamesLike,
) -> Diagram:
    """A block diagram, in which each input is fed by the output of the same name.

    Arguments:
    - `blocks`: a dict or a list of systems with names, from `named` and `sum_block`. They may
      be of any kinds, and must share a time domain.
    - `inputs`: the names of the signals that come from outside.
    - `outputs`: the names of any signals.

    Returns a `Diagram`. It is a system, and also gives `transfer` and `loop` between any of its
    signals. `tune` adjusts the controllers in it. A signal that is unknown, not connected,
    driven twice or of two sizes is an error, and so is an ill-posed algebraic loop.

    >>> G, K = jc.named(1 / jc.s, "u", "y"), jc.named(jc.StaticGain(2.0), "e", "u")
    >>> loop = jc.connect([G, K, jc.sum_block("e = r - y")], inputs="r", outputs="y")
    >>> jc.poles(loop).tolist(), round(float(jc.margin(loop.loop("u")).gain_crossover), 6)
    ([(-2+0j)], 2.0)

    Method: the blocks stand side by side, and one linear solve closes all their feedthroughs.
    Cost: a few products of the diagram's matrices. It has derivatives of every order.
    """
    if not isinstance(blocks, Mapping | list | tuple) or not blocks:
        raise ValueError("blocks must be a dict or a list of named systems, and not be empty")
    if isinstance(blocks, Mapping) and not all(isinstance(key, str) for key in blocks):
        raise ValueError(f"the keys of blocks must be strings, not {list(blocks)}")
    pairs = blocks.items() if isinstance(blocks, Mapping) else enumerate(blocks)
    table = with_sized_sums({key: check_system(x, f"block {key!r}") for key, x in pairs})
    netlist = netlist_of(table, inputs, outputs)
    diagram = Diagram(table if isinstance(blocks, Mapping) else tuple(table.values()), netlist)
    if is_concrete(diagram):
        diagram._resolved()  # Raises now for mixed time domains, or for an ill-posed loop.
    return with_names(diagram, netlist.inputs, netlist.outputs)
