"""Equations with large sparse matrices and low-rank solutions."""
