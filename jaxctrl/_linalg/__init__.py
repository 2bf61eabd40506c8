"""Decompositions of arrays."""
