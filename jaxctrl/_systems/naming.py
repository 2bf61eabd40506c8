"""Giving names to signals, and the summing junctions that join them."""

import re
from typing import Any

import equinox as eqx
import numpy as np

from .._core.executor import entry
from .._core.inputs import check_count
from .._core.record import with_numbers
from .base import AbstractSystem, as_operand, with_names
from .names import NamesLike, as_names, channels_of
from .state_space import AbstractRationalSystem, StateSpace, models_of, system_of, to_ss

_NAME = r"[^\W\d][\w.]*(?:\[\d+\])?"
_TERM = re.compile(rf"\s*([-+]?)\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\*\s*)?({_NAME})\s*")


class NamedModule(AbstractRationalSystem):
    """A user's `module` with a `system()` method, as a system. It has the module's attributes."""

    module: Any

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "module":
            raise AttributeError(name)
        return as_operand(self.module).dt if name == "dt" else getattr(self.module, name)

    def state_space(self) -> StateSpace:
        return with_names(to_ss(as_operand(self.module)))

    def __repr__(self) -> str:
        return with_numbers(self.module)


@entry
def named(
    sys: Any, inputs: NamesLike | None = None, outputs: NamesLike | None = None
) -> AbstractSystem:
    """A copy of a system whose inputs and outputs have names.

    Arguments:
    - `sys`: a system of any kind, a controller, a constant gain, or a module of your own with a
      `system()` method.
    - `inputs`, `outputs`: a name for every channel. A single name `u` for several channels
      means `u[0]`, `u[1]` and so on, and None leaves them without names.

    Returns the named system, whose channels `sys["y", "u"]` picks. The names are kept through
    algebra, conversion, sampling, reduction and files, and label the plots.

    >>> G = jc.named(jc.StateSpace(-1, [[1, 2]], 1), "u", "y")
    >>> G.input_names, jc.dcgain(G["y", "u[1]"]).tolist()
    (('u[0]', 'u[1]'), [[2.0]])

    Names are static. jaxctrl compiles nothing again for other names, but a `jax.jit` of your
    own does.
    """
    if not isinstance(sys, AbstractSystem):
        is_module = callable(getattr(sys, "system", None))
        sys = NamedModule(sys) if is_module else system_of(models_of(sys)[0], None)
    p, m = sys._ports()
    return with_names(sys, as_names("inputs", inputs, m), as_names("outputs", outputs, p))


class SumBlock(AbstractRationalSystem):
    """What `sum_block` returns: `output` is the sum of `terms`, each a factor and a signal."""

    output: str = eqx.field(static=True)
    terms: tuple[tuple[float, str], ...] = eqx.field(static=True)
    size: int | None = eqx.field(static=True)

    def gain(self) -> list[list[float]]:
        """As Python's numbers, which take the precision of the systems beside them."""
        return np.kron([factor for factor, _ in self.terms], np.eye(self.size or 1)).tolist()

    def state_space(self) -> StateSpace:
        return StateSpace([], [], [], self.gain())

    def sized(self, size: int | None) -> "SumBlock":
        """The same sum, of signals with that many channels."""
        inputs = tuple(x for _, name in self.terms for x in channels_of(name, size or 1))
        block = SumBlock(self.output, self.terms, size)
        return with_names(block, inputs, channels_of(self.output, size or 1))

    def _ports(self) -> tuple[int, ...]:
        return self.size or 1, (self.size or 1) * len(self.terms)

    def formula(self) -> str:
        terms = (
            f"{'-' if k < 0 else '+'} {'' if abs(k) == 1 else f'{abs(k)!r} * '}{x}"
            for k, x in self.terms
        )
        return f"{self.output} = {' '.join(terms).removeprefix('+ ')}"

    def __repr__(self) -> str:
        return f"sum_block({self.formula()!r})"


def sum_block(formula: str, size: int | None = None) -> SumBlock:
    """A summing junction for `connect`.

    Arguments:
    - `formula`: text such as "e = r - y" or "u = a + 0.5 * b".
    - `size`: the number of channels of each signal. By default `connect` takes it from the
      blocks beside the junction.

    Returns a named static system.

    >>> jc.to_ss(jc.sum_block("e = r - y")).D.tolist()
    [[1.0, -1.0]]
    """
    output, _, right = str(formula).replace("\N{MINUS SIGN}", "-").partition("=")
    terms = list(_TERM.finditer(right))
    is_sum = terms and "".join(x[0] for x in terms) == right and all(x[1] for x in terms[1:])
    if not (is_sum and re.fullmatch(_NAME, output.strip())):
        raise ValueError(f'formula must be a sum of signals, such as "e = r - y", not {formula!r}')
    pairs = tuple((float(x[1] + (x[2] or "1")), x[3]) for x in terms)
    return SumBlock(output.strip(), pairs, None).sized(
        None if size is None else check_count("size", size)
    )
