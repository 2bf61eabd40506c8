"""The Hessenberg-Schur method for linear matrix equations."""

from typing import ClassVar

from jaxtyping import Array

from ..._core.backend import xp
from ..._core.inputs import complex_dtype, epsilon
from ..._linalg.basics import largest, modulus
from ..._linalg.condensed.hessenberg import reduce_to_hessenberg
from ..._linalg.condensed.hessenberg_solve import solve_shifted
from ..._linalg.condensed.schur import reduce_to_schur, to_complex_schur
from .bartels_stewart import Substitution
from .solver import AbstractLinearSolver


def _hessenberg_column(H: Array, shift: Array, rhs: Array, discrete: bool) -> Array:
    z = 1 / shift if discrete else -shift
    y = -solve_shifted(H, z[None], rhs[:, None, None])[:, 0, 0]
    negligible = modulus(shift) * largest(H) < epsilon(shift) ** 2
    return xp.where(negligible, -rhs, z * y) if discrete else y


class HessenbergSchur(AbstractLinearSolver):
    """Golub, Nash and Van Loan's method: the larger matrix is only reduced to Hessenberg form.

    It is backward stable. An answer that fails its check is found again by `Schur`.
    """

    backward_stable: ClassVar = True
    prefers_larger_first: ClassVar = True

    def factorise(self, A: Array, B: Array | None, discrete: bool) -> Substitution:
        S, U = to_complex_schur(*reduce_to_schur(A.conj() if B is None else B))
        H, Q = reduce_to_hessenberg(A)
        return Substitution(H, Q.astype(complex_dtype(Q.dtype)), S, U, discrete, _hessenberg_column)
