"""Tunable controllers, and the optimiser that tunes them."""
