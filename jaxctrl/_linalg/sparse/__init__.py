"""Sparse matrices: their products, their LU, and solves with a pencil of any storage."""
