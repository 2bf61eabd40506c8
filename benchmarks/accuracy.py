"""The error of the default method, and of python-control, against a 300-bit solve.

Every plant of up to 130 states is tried as published, and with its states rescaled by up to 2^±20.
"""

import control
import jax
import numpy as np

import jaxctrl as jc
from references.checks import pointwise_error
from references.data import plants
from references.exact import exact_response
from references.models import grid_for, rescaled


def main():
    jax.config.update("jax_enable_x64", True)
    rng, ours, theirs, total = np.random.default_rng(0), {}, {}, 0
    for name, A, B, C, D, E, dt in sorted(plants(130), key=lambda plant: len(plant[1])):
        s = grid_for(A, E, dt, 24)
        exact = exact_response(A, B, C, D, s, E)
        a, b, c, e = rescaled(rng, A, B, C, E)
        versions = jc.transfer_matrix(A, B, C, D, s, E=E), jc.transfer_matrix(a, b, c, D, s, E=e)
        ours[name] = max(pointwise_error(G, exact).max() for G in versions)
        if E is None:
            G = control.ss(A, B, C, D)(s, squeeze=False, warn_infinite=False).transpose(2, 0, 1)
            theirs[name] = pointwise_error(G, exact).max()
        if (total := total + 1) % 20 == 0:
            jax.clear_caches()
    for label, errors in (("jaxctrl", ours), ("python-control", theirs)):
        missed = {name: f"{error:.1e}" for name, error in errors.items() if not error <= 1e-8}
        print(
            f"{label}: {len(errors)} plants, worst {max(errors.values()):.1e}, over 1e-8: {missed}"
        )


if __name__ == "__main__":
    main()
