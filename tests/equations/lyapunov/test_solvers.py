"""Each method for the linear equations alone, where a fallback cannot hide its faults."""

import pytest

import jaxctrl as jc
from jaxctrl._core.executor import kernel
from jaxctrl._equations.lyapunov.bartels_stewart import BartelsStewart
from jaxctrl._equations.lyapunov.diagonalisation import Diagonalisation
from jaxctrl._equations.lyapunov.operator import Operator
from jaxctrl._equations.lyapunov.refinement import solve_linear
from jaxctrl._equations.lyapunov.smith import Smith
from references.checks import assert_close
from references.exact import by_kronecker
from references.models import random_model
from tests.marks import name_of

SOLVERS = [BartelsStewart(), jc.HessenbergSchur(), Diagonalisation(), Smith()]


@kernel
def alone(A, B, C, solver, *, discrete):
    """One solve and one transposed solve with no refinement, and the checked answer."""
    form = solver.factorise(A, B, discrete)
    checked = solve_linear(Operator(A, B, None), C, discrete, solver, fallback=False)
    return form.solve(C), form.transposed().solve(C), checked


@pytest.mark.parametrize("solver", SOLVERS, ids=name_of)
@pytest.mark.parametrize(("discrete", "complex_"), [(False, False), (True, False), (False, True)])
def test_against_the_kronecker_form(solver, discrete, complex_, rng):
    for _ in range(3):
        A, C, _, _ = random_model(rng, 5, m=3, complex_=complex_, discrete=discrete)
        B = random_model(rng, 3, complex_=complex_, discrete=discrete)[0]
        plain, transposed, checked = alone(A, B, C, solver, discrete=discrete)
        assert_close(plain, by_kronecker(A, B.T, C, discrete))
        assert_close(transposed, by_kronecker(A.T, B, C, discrete))
        assert_close(checked, by_kronecker(A, B.T, C, discrete), 1e-13)
