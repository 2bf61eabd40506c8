"""G(s) by Arnoldi's process."""

import numpy as np
import pytest

import jaxctrl as jc
from references import arnoldi_example as paper
from references.exact import exact_response


@pytest.mark.quick
def test_the_papers_example():
    H = jc.arnoldi(paper.A, paper.B, 6).H
    np.testing.assert_allclose(H[:4, :3], paper.H_FIRST_COLUMNS, atol=2e-4)
    for method, printed in ((jc.Arnoldi(6), paper.ARNOLDI), (jc.Direct(), paper.DIRECT)):
        G = jc.transfer_matrix(paper.A, paper.B, paper.C, None, paper.S, method=method)
        np.testing.assert_allclose(G[:, :, 0], printed, atol=5e-4)


def test_a_shift_makes_it_good_nearby_and_the_estimate_tells():
    sys = jc.examples.heat_2d(7)
    s = 1j * np.geomspace(1, 1e5, 6)
    exact = exact_response(sys.A.todense(), sys.B, sys.C, None, s)
    for method, good, bad in ((jc.Arnoldi(5), -1, 0), (jc.Arnoldi(5, shift=0.0), 0, -1)):
        G, estimate = jc.evalfr(sys, s, method=method, return_error=True)
        error = abs(G - exact).max((1, 2)) / abs(exact).max((1, 2))
        assert error[good] < 1e-8 and estimate[good] < 1e-6
        assert error[bad] > 1e-4 and np.all(estimate > error / 3)
