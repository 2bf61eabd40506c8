"""Gramians and norms."""
