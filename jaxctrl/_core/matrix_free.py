"""A lineax operator, dressed to stand where a sparse matrix does."""

import sys
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

if TYPE_CHECKING:
    import lineax


def is_from_lineax(x: Any, *kinds: str) -> bool:
    """Whether `x` is one of lineax's operators or solvers. Importing it would take 0.1 s."""
    lineax = sys.modules.get("lineax")
    kinds = kinds or ("AbstractLinearOperator", "AbstractLinearSolver")
    return lineax is not None and isinstance(x, tuple(getattr(lineax, kind) for kind in kinds))


class MatrixFree(eqx.Module):
    """A square operator on vectors. Only its arrays are leaves, so that `jax.jit` takes it."""

    arrays: Any
    rest: Any = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(name: str, operator: "lineax.AbstractLinearOperator") -> "MatrixFree":
        like, n = operator.in_structure(), operator.in_size()
        if len(getattr(like, "shape", ())) != 1 or n != operator.out_size():
            raise ValueError(f"{name} must map vectors to vectors of one length, but takes {like}")
        arrays, rest = eqx.partition(operator, eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        return MatrixFree(
            arrays, (structure, tuple(leaves)), (n, n), operator.out_structure().dtype
        )

    @property
    def T(self) -> "MatrixFree":
        return MatrixFree(self.arrays, self.rest, self.shape, self.dtype, not self.transposed)

    def times(self, X: Array) -> Array:
        """The product with each column of X, which is complex only if the operator is."""
        operator = eqx.combine(self.arrays, jax.tree.unflatten(*self.rest))
        operator = operator.transpose() if self.transposed else operator
        product = jax.vmap(operator.mv, 1, 1)(X.astype(self.dtype))
        return product.astype(jnp.result_type(X, product))

    def todense(self) -> Array:
        return self.times(jnp.eye(self.shape[0], dtype=self.dtype))
