"""Bounds on the structured singular value, for stacks of matrices."""
