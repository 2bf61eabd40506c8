"""A rational core with its blocks, as matrices, and how such fractions are joined and inverted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array

from .._core.backend import xp
from .._core.sizes import known
from .._core.status import nan_unless
from .._linalg.basics import is_singular
from .._response.factored import BLOCKS, OUTSIDE, STATES, FactoredCore, Layout
from .._response.methods import AbstractMethod
from .._response.model import Model
from .._response.packed import unpacked
from . import blocks
from .base import AbstractSystem
from .state_space import dense_model
from .wiring import Wiring

# Unlike in `product_wiring`, the part that the signal meets first also has the first states.
_ONE_AFTER_ANOTHER = Wiring.of(np.eye(2, 1), np.eye(1, 2, 1), 0, np.eye(2, k=-1))


class Fraction(NamedTuple):
    """A `core` whose first outputs feed the `blocks`, and whose first inputs they drive."""

    core: Model | FactoredCore
    blocks: tuple[Any, ...] = ()

    @property
    def inner(self) -> tuple[int, int]:
        """How many of the core's outputs and inputs belong to the blocks."""
        return sum(x.n_inputs for x in self.blocks), sum(x.n_outputs for x in self.blocks)

    @property
    def shape(self) -> tuple[int, int]:
        (p, m), (z, w) = self.core.D.shape, self.inner
        return p - z, m - w

    def block_values(self, s: Array) -> list[Array]:
        """The value of each block at each point."""
        return [x._as_block(s) for x in self.blocks]

    def unpacked(self) -> "Fraction":
        """With a block for each delay, as everything but a response needs it."""
        if not any(x._is_packed for x in self.blocks):
            return self
        parts = [x if x._is_packed else tuple(x._ports()) for x in self.blocks]
        return Fraction(unpacked(self.core.dense(), parts), single_blocks(self.blocks))

    def factored(self) -> FactoredCore:
        core = self.core
        return core if isinstance(core, FactoredCore) else FactoredCore.of(core, self.inner)


def single_blocks(held: tuple[Any, ...]) -> tuple[Any, ...]:
    """The blocks, with its delays in the place of each that is packed."""
    return tuple(y for x in held for y in (x._unpacked() if x._is_packed else [x]))


class Unrealised(NamedTuple):
    """A scalar rational system as the P of a core. As a ratio of polynomials it is evaluated
    faster than its realisation, above all where it has repeated poles or rolls off."""

    system: AbstractSystem

    def dense(self) -> Model:
        return dense_model(self.system)

    def response(self, s: Array, method: AbstractMethod, where: str) -> tuple[Array, Array]:
        return self.system._response(s, method, True, where)


def _joined_layout(layouts: Sequence[Layout], wiring: Wiring) -> Layout:
    """The layout of the interconnection, found by following each group's signals to their ends."""
    pattern = scipy.linalg.block_diag(*(x.pattern() for x in layouts)).astype(float)
    rows, columns = (np.concatenate([x.groups(axis) for x in layouts]) for axis in (0, 1))
    feeds, reads, through, loop = (np.abs(M) for M in wiring)
    # A column for each group, which marks the inputs of the parts that it has reached so far.
    reached = columns[:, None] == np.arange(3)
    reached[columns == OUTSIDE, OUTSIDE] = feeds.any(1)
    for _ in range(len(loop) + 1):
        outputs = pattern @ reached
        fed = reached[columns == OUTSIDE] | (loop @ outputs[rows == OUTSIDE] > 0)
        if (fed == reached[columns == OUTSIDE]).all():
            break
        reached[columns == OUTSIDE] = fed
    paths = np.array([outputs[rows == group].any(0) for group in (BLOCKS, OUTSIDE, STATES)])
    paths[OUTSIDE] = (reads @ outputs[rows == OUTSIDE]).any(0)
    paths[OUTSIDE, OUTSIDE] |= through.any()
    z, w = np.sum([x.inner for x in layouts], 0).tolist()
    return Layout.of((z + len(through), w + through.shape[1]), (z, w), paths)


def _joined_networks(cores: Sequence[FactoredCore], wiring: Wiring) -> tuple[Model, Any]:
    gain, R, L, D, _ = blocks.side_by_side([core.network() for core in cores])
    rows, columns = (
        np.argsort(np.concatenate([x.layout.groups(axis)[:-1] for x in cores]), kind="stable")
        for axis in (0, 1)
    )
    wiring = wiring.after(*np.sum([x.layout.inner for x in cores], 0))
    return wiring.around(Model(gain, R[:, columns], L[rows], D[rows][:, columns], None))


def _assembled(cores: Sequence[FactoredCore], network: Model, layout: Layout) -> FactoredCore:
    """The states of these cores within a new network."""
    if own := [core.P for core in cores if core.has_own_form]:
        return FactoredCore(own[0], network.D, network.C, network.B, layout)
    P = blocks.side_by_side([core.proper_part() for core in cores])
    return FactoredCore.around(P, network, layout)


def joined_fractions(parts: Sequence[Fraction], wiring: Wiring) -> tuple[Fraction, Any]:
    """The interconnection, and whether it is well posed.

    A part in its own form stays so if no other has states, and if only blocks feed it back.
    """
    if not any(part.blocks for part in parts):
        model, posed = wiring.around(blocks.side_by_side([part.core.dense() for part in parts]))
        return Fraction(nan_unless(posed, model)), posed
    cores = [part.factored() for part in parts]
    if sum(core.P is not None for core in cores) > 1:
        cores = [core.realised() for core in cores]
    layout = _joined_layout([core.layout for core in cores], wiring)
    if layout.has_state_feedback and any(core.has_own_form for core in cores):
        cores = [core.realised() for core in cores]
        layout = _joined_layout([core.layout for core in cores], wiring)
    network, posed = _joined_networks(cores, wiring)
    core = _assembled(cores, nan_unless(posed, network), layout)
    return Fraction(core, sum((part.blocks for part in parts), ())), posed


def followed_by(fraction: Fraction, factor: AbstractSystem) -> Fraction:
    """A scalar fraction whose output goes on through a rational `factor`."""
    core = fraction.factored()
    if core.P is not None:
        return joined_fractions([fraction, Fraction(dense_model(factor))], _ONE_AFTER_ANOTHER)[0]
    D, paths = core.network().D, np.array(core.layout.paths)
    paths[STATES], paths[OUTSIDE] = paths[OUTSIDE], np.arange(3) == STATES
    L = xp.eye(len(D), 1, 1 - len(D), D.dtype)
    layout = Layout.of(D.shape, core.layout.inner, paths)
    return Fraction(
        FactoredCore(Unrealised(factor), D * (1 - L), L, D[-1:], layout), fraction.blocks
    )


def inverted(fraction: Fraction) -> Fraction:
    """The same blocks, around a core with its last inputs and outputs exchanged."""
    core, (z, w), (p, m) = fraction.factored(), fraction.inner, fraction.shape
    if p != m:
        raise ValueError(f"only a square system has an inverse, not one of shape {(p, m)}")
    layout = core.layout.through(OUTSIDE)
    if (
        layout.has_state_feedback
        or not layout.paths[OUTSIDE][OUTSIDE]
        or known(is_singular(core.D[z:, w:]))
    ):
        whole = fraction.unpacked()
        return Fraction(_exchanged(whole.core.dense(), *whole.inner), whole.blocks)
    return Fraction(_assembled([core], _exchanged(core.network(), z, w), layout), fraction.blocks)


def _exchanged(model: Model, z: int, w: int) -> Model:
    """With the outputs after the first z, and the inputs after the first w, changing places."""
    A, B, C, D, E = model
    # The blocks' channels pass straight through a square system, whose inverse then has them too.
    square = Model(
        A,
        B,
        xp.pad(C[z:], ((w, 0), (0, 0))),
        xp.vstack([xp.eye(w, D.shape[1], dtype=D.dtype), D[z:]]),
        E,
    )
    inverse = blocks.inverse_model(square)
    if inverse.E is not None and known(
        is_singular(inverse.typical_shift() * inverse.E - inverse.A)
    ):
        raise ValueError(
            "the system has no inverse: it would have to undo a delay, or divide by zero"
        )
    states = xp.pad(C[:z], ((0, 0), (0, len(inverse.A) - len(A))))
    outputs = xp.vstack([states + D[:z] @ inverse.C, inverse.C[w:]])
    return inverse._replace(C=outputs, D=xp.vstack([D[:z] @ inverse.D, inverse.D[w:]]))
