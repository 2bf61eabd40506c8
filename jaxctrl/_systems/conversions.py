"""From state space to poles and zeros, and to polynomials: the method of Varga and Sima."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._core import flow
from .._core.backend import xp
from .._core.derivatives import with_expansion
from .._core.executor import entry, kernel
from .._core.inputs import check_tolerance, epsilon
from .._core.sizes import known
from .._core.status import Status, all_finite, first_failure, raise_if_failed
from .._core.tolerances import FAINT, GENERIC, NEGLIGIBLE, ROUGH
from .._core.tracing import frozen, is_concrete
from .._linalg.basics import modulus
from .._linalg.condensed.staircase import perturbation_ulps, reaches_all
from .._linalg.polynomials import determinant
from .._linalg.zeros import Roots, finite_zeros
from .._response.model import Model
from .base import AbstractSystem, keeps_names
from .minimal import Padded, minimal_model, without_regular_mass
from .state_space import check_rational
from .transfer_function import TransferFunction
from .zeros_poles_gain import ZerosPolesGain, without_split_roots

# A sum of n terms that is at least this share of a typical term has lost only about a digit.
_LITTLE_CANCELLATION = 0.05


class _Entry(NamedTuple):
    zeros: Roots
    poles: Roots
    gain: Array
    status: Array
    model: Model


def _gain(model: Model, zeros: Roots, poles: Roots, active: Array) -> Array:
    """G(s)∏(s - poles)/∏(s - zeros), at the first of a few points where the value of G cancels
    little, or else where it cancels least."""
    A, roots = model.A, xp.concatenate([zeros.values, poles.values])
    used = ~xp.isnan(frozen(roots))
    roots, signs = xp.where(used, roots, 0), np.repeat([-1, 1], len(A))
    # Frozen out here, since JAX cannot linearise a loop that closes over values with a derivative.
    fixed, places = frozen((model, roots))
    moduli = xp.abs(places)
    high = xp.where(moduli.max() > 0, moduli.max(), 1)
    low = xp.where(moduli > 0, moduli, high).min()
    steps = np.linspace(0, 1, 4, dtype=high.dtype)
    points = low / 3 * (9 * high / low) ** steps * np.exp(1j * (1 + steps))
    points = points.astype(roots.dtype)

    def response(model: Model, active: Array, s: Array) -> tuple[Array, Array]:
        """G(s), and a bound on its terms."""
        A, B, C, D, E = model
        mass = xp.diag(active).astype(A.dtype) if E is None else E
        A = A - xp.diag(~active) if E is None else A
        x = xp.linalg.solve(s * mass - A, B[:, 0].astype(s.dtype))
        return C[0] @ x + D[0, 0], modulus(C).sum() * modulus(x).max() + modulus(D[0, 0])

    def attempt(k: Array, best: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        value, terms = response(fixed, active, s := points[-1 - k])
        closest = xp.where(used, xp.abs(s - places), xp.inf).min() / xp.abs(s)
        quality = xp.nan_to_num(modulus(value) / terms * xp.minimum(closest, 1))
        new = quality, s, value
        best = tuple(xp.where(quality > best[0], x, y) for x, y in zip(new, best, strict=True))
        return best, best[0] < _LITTLE_CANCELLATION / len(A)

    def expansion(context: tuple, change: Model) -> Array:
        model, active, s = context
        return response(jax.tree.map(xp.add, model, change), active, s)[0]

    (_, point, value), _ = flow.iterate(attempt, (-high, points[0], points[0]), len(points))
    value = with_expansion(value, model, expansion, (model, active, point))
    factors = xp.where(used, point - roots, 1)
    gain = value * xp.exp((signs * xp.log(factors)).sum())
    gain = xp.where(zeros.rank > 0, gain, 0)
    return gain if xp.iscomplexobj(A) else gain.real


def _may_block_dc(model: Model) -> Array:
    """Whether G(0) is within the rounding of the entries. Exact data can hold a tiny one."""
    A, B, C, D, _ = model
    inverse = xp.linalg.inv(A)
    x, y = inverse @ B, C @ inverse
    terms = modulus(y) @ (modulus(A) @ modulus(x)) + modulus(D)
    return ~(modulus(D - C @ x) > perturbation_ulps(A) * epsilon(A) * terms)[0, 0]


@kernel
def _reduced(
    model: Model, i: Array, j: Array, tol: float | None, *, controllable: bool, observable: bool
) -> tuple[Padded, Array]:
    """The minimal model of an entry, and whether it may have a zero at the origin."""
    A, B, C, D, E = model
    model = Model(A, B[:, j, None], C[i, None], D[i, j, None, None], E)
    blocks_dc = xp.asarray(len(A) == 0 or _may_block_dc(frozen(model)))
    if len(A) == 0:
        one = xp.ones((1, 1), D.dtype)
        model = Model(-one, 0 * one, 0 * one, model.D, None)
    return minimal_model(model, tol, controllable=controllable, observable=observable), blocks_dc


def _roots(padded: Padded, matrices: tuple, tol: float | None, snap: Any) -> Roots:
    states = padded.states if padded.model.E is None else None
    return finite_zeros(matrices, tol, snap=snap, states=states, noise=padded.noise)


@kernel
def _poles(padded: Padded, tol: float | None) -> Roots:
    A, B, C, D, E = padded.model
    return _roots(padded, (A, B[:, :0], C[:0], D[:0, :0], E), tol, True)


@kernel
def _factor(padded: Padded, blocks_dc: Array, poles: Roots, tol: float | None) -> _Entry:
    """One entry in lowest terms."""
    small, states, status, _ = padded
    zeros = _roots(padded, small, tol, blocks_dc)
    gain = _gain(small, zeros, poles, xp.arange(len(small.A)) < states)
    status = first_failure((status != 0, status), (~all_finite(gain), Status.OVERFLOW))
    return _Entry(zeros, poles, gain, status, small)


@kernel
def _shared(poles: Array, twin: Array, earlier: Array) -> Array:
    """An entry's poles, with those of earlier entries in their place where only rounding differs.

    Multiple poles scatter, so the whole set is also compared with a `twin` of its size, by the
    values of the two polynomials beside each pole.
    """
    own, tolerance = frozen(poles), FAINT(poles)
    gaps = xp.where(
        (own.imag[:, None] == 0) == (frozen(earlier).imag == 0),
        xp.abs(own[:, None] - frozen(earlier)),
        xp.inf,
    )
    poles = xp.where(gaps.min(1) <= tolerance * xp.abs(own), earlier[gaps.argmin(1)], poles)
    reach = xp.minimum(xp.abs(own.real), xp.abs(1 - xp.abs(own)) + ROUGH(own)) + ROUGH(
        own
    ) * xp.abs(own)
    points = (own + (GENERIC + 1j) * reach + (own == 0) * GENERIC * 1j)[:, None]
    ratios = ((points - frozen(twin)) / (points - own)).prod(1)
    return xp.where((xp.abs(ratios - 1) <= NEGLIGIBLE(own)).all(), twin, poles)


@kernel
def _cut(entry: _Entry, *, size: tuple[int, int]) -> tuple[Array, Array, Array]:
    fits = (entry.zeros.size == size[0]) & (entry.poles.size == size[1]) & (entry.status == 0)
    gain = entry.gain * xp.where(fits, 1, xp.nan)
    return entry.zeros.values[: size[0]], entry.poles.values[: size[1]], gain


def _factors(sys: AbstractSystem, tol: Any, size: Any, where: str) -> list[list[tuple]]:
    """The zeros, poles, gain and minimal model of each entry."""
    tol = check_tolerance("tol", tol)
    sys = without_split_roots(sys) if isinstance(sys, ZerosPolesGain) else sys
    system = check_rational(sys)._realisation()
    model = without_regular_mass(system._model().dense())
    p, m = model.D.shape
    if p * m == 0:
        raise ValueError(f"sys has shape {(p, m)}, and so no entries")
    if size is not None:
        size = np.asarray(size)
        if size.shape not in ((2,), (p, m, 2)) or size.dtype.kind != "i" or size.min() < 0:
            raise ValueError("size must be (zeros, poles), or such a pair for each entry")
        size = np.broadcast_to(size, (p, m, 2))

    # One staircase for each input and each output, and one set of poles for all the entries that
    # have every state.
    shares = p * m > 1 and model.E is None and len(model.A) > 0 and is_concrete(model)
    controllable = [
        shares and p > 1 and bool(reaches_all(model.A, b[:, None], tol)) for b in model.B.T
    ]
    # Observability spares a staircase only in an entry that is known to be controllable.
    observable = [
        any(controllable) and m > 1 and bool(reaches_all(model.A.T, c[:, None], tol))
        for c in model.C
    ]
    whole: tuple[Roots, Array] | None = None
    earlier: list[Array] = []

    def one(i: int, j: int) -> tuple:
        nonlocal whole
        spared = {"controllable": controllable[j], "observable": observable[i]}
        padded, blocks_dc = _reduced(model, np.int32(i), np.int32(j), tol, **spared)
        is_whole = shares and known(padded.states) == len(model.A)
        poles = whole[0] if is_whole and whole else _poles(padded, tol)
        entry = _factor(padded, blocks_dc, poles, tol)
        raise_if_failed(entry.status, where)
        counts = [known(roots.size) for roots in (entry.zeros, entry.poles)]
        found = tuple(int(count) for count in counts if count is not None) or None
        wanted = found if size is None else tuple(size[i, j].tolist())
        if wanted is None:
            raise ValueError(f"{where}: under jit or vmap, `size` must be given as (zeros, poles)")
        if found not in (None, wanted) or max(wanted) > len(entry.poles.values):
            raise ValueError(f"{where}: size is {wanted}, but the result needs {found or 'less'}")
        zeros, own, gain = _cut(entry, size=wanted)
        if is_whole and whole:
            return zeros, whole[1], gain, entry.model
        if len(own) and earlier:
            twin = next((x for x in earlier if len(x) == len(own)), xp.full_like(own, xp.nan))
            own = _shared(own, twin, xp.concatenate(earlier))
        earlier.extend([own] * bool(len(own)))
        whole = (poles, own) if is_whole else whole
        return zeros, own, gain, entry.model

    return [[one(i, j) for j in range(m)] for i in range(p)]


def _table(rows: list[list[tuple]], k: int) -> Any:
    return rows[0][0][k] if len(rows) == len(rows[0]) == 1 else [[x[k] for x in r] for r in rows]


@entry
@keeps_names
def to_zpk(sys: AbstractSystem, *, tol: float | None = None, size: Any = None) -> ZerosPolesGain:
    """The zeros, poles and gain of each entry of a system, with common factors cancelled.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.
    - `size`: under jit or vmap, the number of (zeros, poles), for all entries or for each. The
      gain is NaN if that is wrong.

    Returns a `ZerosPolesGain`. Entries that have a pole in common hold the very same number for
    it. A root that only rounding keeps from the origin, or from the imaginary axis, is put
    there.

    >>> G = jc.to_zpk(jc.StateSpace([[-1, 0], [0, -2]], [3, 0], [1, 1]))
    >>> G.zeros.tolist(), G.poles.tolist(), round(float(G.gain), 6)
    ([], [(-1+0j)], 3.0)

    Method: that of Varga and Sima, with one staircase for each input and each output. The entries
    that have every state share one set of poles, and the others are reduced one by one. The zeros
    of each entry are the eigenvalues of one matrix. Cost: about 20n³ an entry. Simple roots have
    two derivatives, along changes that keep their number.
    """
    rows = _factors(sys, tol, size, "to_zpk")
    return ZerosPolesGain(_table(rows, 0), _table(rows, 1), _table(rows, 2), dt=sys.dt)


@kernel
def _polynomials(zeros: Array, poles: Array, gain: Array, small: Model) -> tuple[Array, Array]:
    """The numerator and the monic denominator, as determinants of the entry's minimal model."""
    A, B, C, D, E = small
    mass = xp.eye(len(A), dtype=A.dtype) if E is None else E
    # A zero entry has no regular pencil to differentiate.
    system = xp.block([[A, B], [C, xp.where(frozen(gain) == 0, 1, D)]])
    num = determinant(zeros, gain, system, xp.pad(mass, (0, 1)))
    den = determinant(poles, xp.ones_like(gain), A, E)
    return num / den[0], xp.pad(den[1:] / den[0], (1, 0), constant_values=1)


@entry
@keeps_names
def to_tf(sys: AbstractSystem, *, tol: float | None = None, size: Any = None) -> TransferFunction:
    """The numerator and denominator of each entry of a system, with common factors cancelled.

    Arguments:
    - `sys`: a system.
    - `tol`: the tolerance of rank decisions, as in `controllability`.
    - `size`: as for `to_zpk`.

    Returns a `TransferFunction` with monic denominators, in which no coefficient is rounding
    noise. Beyond about 20 states polynomials cannot hold the response accurately, and it is an
    error if they overflow.

    >>> jc.to_tf(jc.StateSpace([[0, 1], [-4, 0]], [0, 1], [0, 2])).den.round(6).tolist()
    [1.0, 0.0, 4.0]

    It multiplies out the roots of `to_zpk`, at that cost. It has two derivatives, at repeated
    roots too, along changes that keep the degrees.
    """
    rows = [[_polynomials(*x) for x in row] for row in _factors(sys, tol, size, "to_tf")]
    overflow = first_failure((~all_finite(rows), Status.OVERFLOW))
    raise_if_failed(overflow, "to_tf", OVERFLOW="to_zpk has no such limit")
    return TransferFunction(_table(rows, 0), _table(rows, 1), dt=sys.dt)
