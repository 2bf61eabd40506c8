"""Delay equations as systems, and their answers by other methods."""

import numpy as np
import scipy.integrate
import scipy.optimize

import jaxctrl as jc


def retarded(matrices, delays):
    """x' = A₀x + Σ Aₖx(t - delays[k - 1]) + u and y = x."""
    identity = np.eye(len(matrices[0]))
    terms = [jc.delay(tau) * A for A, tau in zip(matrices[1:], delays, strict=True)]
    return jc.feedback(
        jc.StateSpace(matrices[0], identity, identity), sum(terms[1:], terms[0]), sign=1
    )


def random_loop(rng):
    """A stable closed loop with two delays, and its response as a NumPy function of s."""
    k, a, w, first, second = rng.uniform([0.1, 0.5, 2, 0.2, 0.2], [0.35, 3, 8, 2, 2])

    def loop(s, delay):
        return k * delay(first) / (a * s + 1) + 0.1 * w * w * delay(second) / (
            s * s + 0.2 * w * s + w * w
        )

    def exact(s):
        L = loop(s, lambda tau: np.exp(-s * tau))
        return L / (1 + L)

    return jc.feedback(loop(jc.s, jc.delay)), exact


def swept_peak(gain, top):
    """The highest gain up to `top`, from a dense grid and a scalar search."""
    omega = np.linspace(1e-9, top, 200_001)
    k = gain(omega).argmax()
    bounds = omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)]
    found = scipy.optimize.minimize_scalar(
        lambda w: -gain(w), bounds=bounds, options={"xatol": 1e-12}
    )
    return -found.fun


def method_of_steps(rates, size, delay, horizon):
    """The solution of x' = rates(x, x(t - delay)) from rest, by SciPy, as a function of time."""
    pieces = []

    def at(t):
        return (
            pieces[min(int(t / delay), len(pieces) - 1)](t) if pieces and t > 0 else np.zeros(size)
        )

    for start in np.arange(0, horizon, delay):
        found = scipy.integrate.solve_ivp(
            lambda t, x: rates(x, at(t - delay)),
            (start, start + delay),
            at(start),
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-13,
        )
        pieces.append(found.sol)
    return at
