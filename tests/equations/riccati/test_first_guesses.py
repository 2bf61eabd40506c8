"""Each method for the Riccati equations alone. Newton's steps would mend a poor first guess."""

import numpy as np
import pytest
import scipy.linalg

import jaxctrl as jc
from jaxctrl._core.executor import kernel
from jaxctrl._equations.riccati.doubling import DoublingThenPencil, StructurePreservingDoubling
from jaxctrl._equations.riccati.laub import Laub
from jaxctrl._equations.riccati.problem import Problem
from references.checks import assert_close
from references.models import random_riccati
from tests.marks import name_of

SOLVERS = [DoublingThenPencil(), StructurePreservingDoubling(), Laub(), jc.ExtendedPencil()]


@kernel
def first_guess(problem, solver, *, discrete):
    return solver.first_guess(problem, None, discrete)


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
@pytest.mark.parametrize("discrete", [False, True])
def test_against_scipy(solver, discrete, rng):
    peer = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    for _ in range(3):
        A, B, Q, R, S = random_riccati(rng)
        E = np.eye(4) + 0.1 * rng.normal(size=(4, 4))
        X = first_guess(Problem(A, B, Q, R, S, E), solver, discrete=discrete)
        assert_close(E.T @ X @ E, peer(*(np.linalg.solve(E, M) for M in (A, B)), Q, R, s=S), 1e-8)
