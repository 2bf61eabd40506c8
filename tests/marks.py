"""Marks and names for test cases."""

import equinox as eqx
import pytest

from references.data import DATA

needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public models are missing; set JAXCTRL_DATA to their folder"
)


def swept(*case):
    """A long case, which `make sweep` runs."""
    return pytest.param(*case, marks=pytest.mark.sweep)


def name_of(value):
    return type(value).__name__ if isinstance(value, eqx.Module) else None
