"""Stability margins."""
