"""Matrices that a loop fills a few rows at a time, and multiplies by as it goes.

Each is held in sections of rows, so that a product can skip those that are still empty. XLA would
copy a slice of one array.
"""

from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from .._core import flow
from .._core.backend import as_accelerator, lax, xp
from .gram_schmidt import projected_out

_FEWEST_ROWS = 64  # A section with fewer saves less than its branch costs.
_MOST_SECTIONS = 4  # More measure slower, and each adds to the program.
_FEW_VECTORS = 2  # A matrix product first repacks the matrix, which so few vectors do not repay.


def _height(n: int, step: int = 1) -> int:
    """The rows in a section, as a multiple of `step`. An accelerator would wait at each branch."""
    count = 1 if as_accelerator() else min(max(n // _FEWEST_ROWS, 1), _MOST_SECTIONS)
    return -(-n // (count * step)) * step


def _put(section: Array, rows: Array, offset: Array, inside: Array) -> Array:
    """The section with these rows at that offset, if they belong `inside` it."""
    offset = xp.where(inside, offset, 0)
    old = lax.dynamic_slice_in_dim(section, offset, len(rows))
    return lax.dynamic_update_slice_in_dim(section, xp.where(inside, rows, old), offset, 0)


class GrowingBasis(NamedTuple):
    """Orthonormal rows, which come from the first on."""

    sections: tuple[Array, ...]

    @staticmethod
    def empty(A: Array, most: int) -> "GrowingBasis":
        """For the space of the square A, and at `most` so many rows at a time."""
        n, height = len(A), _height(len(A))
        return GrowingBasis((xp.zeros_like(A, shape=(height + most, n)),) * -(-n // height))

    def with_rows(self, rows: Array, rank: Array) -> "GrowingBasis":
        """With these rows after the first `rank`, in the section where the first of them falls."""
        height = _height(rows.shape[1])
        place, offset = rank // height, rank % height
        return GrowingBasis(
            tuple(_put(V, rows, offset, place == k) for k, V in enumerate(self.sections))
        )

    def remainder(self, rows: Array, rank: Array) -> Array:
        """The rows after one pass of Gram-Schmidt, when the basis has that `rank`."""

        def less(V: Array, rows: Array) -> Array:
            if len(rows) > _FEW_VECTORS:
                return projected_out(V, rows)
            return xp.stack([projected_out(V, x) for x in rows])

        rows, height = less(self.sections[0], rows), _height(rows.shape[1])
        for k, V in enumerate(self.sections[1:], 1):
            rows = flow.cond(rank > k * height, less, lambda _, rows: rows, V, rows)
        return rows


class GrowingTriangle(NamedTuple):
    """A complex upper triangular matrix, whose rows come from the last up.

    A section holds its rows from the diagonal on, each as its real and then its imaginary part.
    """

    sections: tuple[Float[Array, "2*rows columns"], ...]

    @staticmethod
    def empty(like: Array, step: int = 1) -> "GrowingTriangle":
        """Of the order of `like`, for `step` rows at a time. The order is a multiple of that."""
        n, height = len(like), _height(len(like), step)
        shapes = ((2 * min(height, n - start), n - start) for start in range(0, n, height))
        return GrowingTriangle(tuple(xp.zeros_like(like.real, shape=x) for x in shapes))

    def _ranges(self) -> list[tuple[Array, int, int]]:
        """Each section, its first row, and the row after its last."""
        n = self.sections[0].shape[1]
        return [(M, n - M.shape[1], n - M.shape[1] + len(M) // 2) for M in self.sections]

    def with_rows(self, rows: Complex[Array, "k n"], first: Array) -> "GrowingTriangle":
        parts = xp.stack([rows.real, rows.imag], 1).reshape(2 * len(rows), -1)
        return GrowingTriangle(
            tuple(
                _put(M, parts[:, start:], 2 * (first - start), (start <= first) & (first < end))
                for M, start, end in self._ranges()
            )
        )

    def left_product(self, X: Complex[Array, "k n"], first: Array) -> Complex[Array, "k n"]:
        """X times the matrix, where the rows above `first` do not count in either."""
        k, n = X.shape
        # An entry x acts on the two parts of a row as [Re x, -Im x; Im x, Re x].
        pairs = (X.real, -X.imag), (X.imag, X.real)
        real = xp.vstack([xp.stack(pair, 2).reshape(k, 2 * n) for pair in pairs])

        def times(M: Array, left: list[Array]) -> list[Array]:
            return [x @ M for x in left]

        def nothing(M: Array, left: list[Array]) -> list[Array]:
            return [xp.zeros_like(x, shape=(*x.shape[:-1], M.shape[1])) for x in left]

        total = xp.zeros_like(real, shape=(2 * k, n))
        for M, start, end in self._ranges():
            left = real[:, 2 * start : 2 * end]
            given = M, list(left) if len(left) <= _FEW_VECTORS else [left]
            terms = (
                flow.cond(first < end, times, nothing, *given) if end - start < n else times(*given)
            )
            total += xp.pad(xp.vstack(terms), ((0, 0), (start, 0)))
        return lax.complex(total[:k], total[k:])

    def dense(self) -> Complex[Array, "n n"]:
        parts = xp.vstack([xp.pad(M, ((0, 0), (start, 0))) for M, start, _ in self._ranges()])
        return lax.complex(parts[::2], parts[1::2])
