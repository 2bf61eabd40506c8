"""The names that stand for one algorithm in each of several jobs. See `choose`."""

import equinox as eqx


class Schur(eqx.Module):
    """The method on a Schur form, in each function that has one.

    - `lyap`, `dlyap`, `sylvester`: Bartels and Stewart's substitution. It is backward stable.
    - `care`, `dare`, `lqr`, `lqe`: Laub's invariant subspace. In continuous time it inverts R.
    - `place`: Varga's method, which moves two eigenvalues at a time.
    - `kalman_filter`: the square-root covariance filter on the Schur form.
    """


class Doubling(eqx.Module):
    """A doubling iteration: each step covers twice as long a horizon as the one before.

    It needs only LU factorisations and matrix products, which suits accelerators.

    - `lyap`, `dlyap`, `sylvester`: Smith's iteration. An equation that is not stable falls back to
      `Schur`.
    - `care`, `dare`, `lqr`, `lqe`: structure-preserving doubling. It needs an invertible R and a
      detectable Q.
    """


class Sign(eqx.Module):
    """The matrix sign function, by Newton's iteration with scaling. Each step is one inverse.

    - `lyap`, `dlyap`, `sylvester`: Roberts's method. An equation that is not stable falls back to
      `Schur`.
    - `care`, `dare`, `lqr`, `lqe`: the sign of the Hamiltonian matrix. In continuous time it
      inverts R.
    """
