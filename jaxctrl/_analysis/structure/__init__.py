"""Poles, zeros, controllability and condensed forms."""
