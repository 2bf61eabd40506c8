"""An uncertain system as the known part M that its perturbation closes around."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core.backend import xp
from ..._core.status import all_finite, raise_if_failed
from ..._core.tracing import is_concrete
from ..._linalg.condensed.eigen import eigenvalues
from ..._linalg.hamiltonian import bilinear, inverse_bilinear
from ..._linalg.spectrum import all_stable
from ..._response.fractional import quarters
from ..._response.model import Model
from ..._response.peak.local import response_at
from ..._systems import blocks
from ..._systems.base import AbstractSystem, not_rational, resolved
from ..._systems.delay import with_blocks
from ..._systems.explicit import explicit
from ..._systems.fraction import Fraction
from ..._systems.minimal import minimal_model, response_model
from ..._systems.state_space import system_of
from ..._systems.uncertain import AbstractUncertain, UncertainReal
from ..._systems.varied import uncertain_elements

_PER_DECADE, _AROUND = 8, 100.0  # Of the first grid, and its reach beyond the poles.
_SHARP = 0.2  # Poles of less damping get a point of their own.


class Interconnection(NamedTuple):
    """A continuous, balanced `model`, whose first channels go to the `blocks`. For a discrete
    system of period `dt` it is the bilinear image. Frequencies here are those of `model`."""

    model: Model
    blocks: tuple[Any, ...]
    dt: Any

    @staticmethod
    def of(sys: AbstractSystem, where: str) -> "Interconnection":
        if not is_concrete(sys := resolved(sys)):
            raise ValueError(
                f"{where} chooses its own steps, so it cannot run under jit, vmap or grad; `mu` can"
            )
        if not uncertain_elements(sys):
            raise ValueError(
                f"{where} needs a system with UncertainReal or UncertainDynamics in it"
            )
        sys = with_blocks(sys)
        for block in (x for x in sys.blocks if not isinstance(x, AbstractUncertain)):
            raise not_rational(block)
        x = explicit(response_model(sys.core))
        raise_if_failed(
            x.status, where, SINGULAR_E="an uncertain element must not see an improper term"
        )
        if xp.iscomplexobj(x.D):
            raise ValueError(f"{where} takes a real system")
        model = x.model() if sys.dt is None else Model(*bilinear(*x[:4]), None)
        return Interconnection(model, sys.blocks, sys.dt)

    @property
    def inner(self) -> tuple[int, int]:
        return Fraction(self.model, self.blocks).inner

    def with_fewest_repeats(self) -> "Interconnection":
        """Without the uses of a real parameter that others stand for, as in w * w * G.

        A parameter δ enters as 1/s does, so a minimal realisation in δ removes them. Every use
        adds to the scalings, whose cost grows as the fifth power of their number.
        """
        found, names = self, [x.name for x in self.blocks if isinstance(x, UncertainReal)]
        for name in (x for x in dict.fromkeys(names) if names.count(x) > 1):
            found = found._with_fewest_of(name)
        return found

    def _with_fewest_of(self, name: str) -> "Interconnection":
        (A, B, C, D, _), n = self.model, len(self.model.A)
        own, sizes = [x.name == name for x in self.blocks], [x._ports() for x in self.blocks]
        columns, rows = (n + np.flatnonzero(np.repeat(own, x)) for x in np.transpose(sizes))
        S = np.block([[A, B], [C, D]])
        down, across = np.delete(np.arange(len(S)), rows), np.delete(np.arange(S.shape[1]), columns)
        ordered = xp.asarray(S[np.ix_(np.r_[rows, down], np.r_[columns, across])])
        in_parameter = Model(*quarters(ordered, len(rows), len(columns)), None)
        small, count = minimal_model(in_parameter, None)[:2]
        if not 0 < (k := int(count)) < len(rows):
            return self
        S = np.block([[small.A[:k, :k], small.B[:k]], [small.C[:, :k], small.D]])
        down, across = (np.r_[k : k + n, :k, k + n : size] for size in S.shape)
        others = [x for x in self.blocks if x.name != name]
        return self._replace(
            model=Model(*quarters(xp.asarray(S[np.ix_(down, across)]), n, n), None),
            blocks=(*[self.blocks[own.index(True)]] * k, *others),
        )

    def is_stable(self) -> bool:
        A = self.model.A
        return bool(all_finite(A) and all_stable(eigenvalues(A), A, False))

    def uncertain_part(self) -> "Interconnection":
        (A, B, C, D, _), (z, w) = self.model, self.inner
        return self._replace(model=Model(A, B[:, :w], C[:z], D[:z, :w], None))

    def at(self, omega: Any) -> Array:
        omega = xp.asarray(omega, self.model.D.dtype)
        if not len(self.model.A):
            return self.model.D + 0j * xp.zeros_like(omega)[:, None, None]
        return response_at(self.model, omega, False)

    def grid(self) -> np.ndarray:
        """Frequencies from zero to infinity, at which a search starts."""
        poles = np.asarray(eigenvalues(self.model.A)) if len(self.model.A) else np.ones(1)
        low, high = abs(poles).min() / _AROUND, abs(poles).max() * _AROUND
        net = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
        sharp = poles.imag[(poles.imag > 0) & (-poles.real < _SHARP * abs(poles))]
        return np.unique(np.r_[0, net, sharp, np.inf])

    def true_frequency(self, omega: float) -> float:
        return omega if self.dt is None else 2 * math.atan(omega) / float(self.dt)

    def values(self, perturbation: np.ndarray, omega: float) -> dict[str, Any]:
        """By name, the values of the elements that make this perturbation at `omega`."""
        values, row, column = dict[str, Any](), 0, 0
        for block in self.blocks:
            (p, m), dtype = block._ports(), self.model.D.dtype
            part, row, column = (
                perturbation[row : row + p, column : column + m],
                row + p,
                column + m,
            )
            if isinstance(block, UncertainReal):
                values[block.name] = block.nominal + block.radius * float(part.real.item())
            else:
                model = _through(part, omega).astype(dtype)
                model = (
                    model
                    if self.dt is None
                    else Model(*inverse_bilinear(*map(xp.asarray, model[:4])), None)
                )
                values[block.name] = system_of(model, self.dt)
        return values


def _all_pass(vector: np.ndarray, omega: float) -> Model:
    """A real, stable column of all-pass lags whose value at `omega` is that vector."""
    signs = np.where(vector.imag < 0, 1.0, -1.0)
    rates = omega / np.tan(np.clip(-np.angle(signs * vector), 1e-9, np.pi - 1e-9) / 2)
    gains = signs * abs(vector)
    moving = abs(vector.imag) > 1e-9 * abs(vector)
    C = (2 * np.diag(gains))[:, moving]
    D = np.where(moving, -gains, vector.real)[:, None]
    return Model._make([-np.diag(rates[moving]), rates[moving, None], C, D, None])


def _through(value: np.ndarray, omega: float) -> Model:
    """A real, stable system that has the leading part of `value` at `omega`, and no larger norm."""
    U, sizes, Vh = np.linalg.svd(value)
    if not 0 < omega < np.inf:
        return blocks.static(xp.asarray(value.real))
    turn = np.exp(1j * np.angle(Vh[0, 0]))
    return blocks.cascade(
        _all_pass(Vh[0] / turn, omega).transposed(), _all_pass(U[:, 0] * sizes[0] * turn, omega)
    )
