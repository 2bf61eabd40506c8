"""Pole placement by state feedback."""
