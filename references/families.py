"""Families of small physical plants, each member with its own parameters.

A family is a function of a random generator that gives (A, B, C, D, dt), by NumPy and SciPy alone.
Every member is stable, and has a DC gain that is not zero.
"""

import numpy as np
import scipy.linalg

from .models import random_model


def _around(rng, *nominal):
    return np.array(nominal) * rng.uniform(0.7, 1.3, len(nominal))


def _plain(A, B, C):
    return A, B, C, np.zeros((len(C), B.shape[1])), None


def masses(rng, count=5, forces=(0,), positions=(-1,)):
    """A lightly damped chain, from a force on its first mass to the position of its last."""
    mass, stiffness, damping = (_around(rng, *[x] * count) for x in (1, 1, 0.05))
    stretch = np.eye(count) - np.eye(count, k=-1)
    K, D = (stretch.T * x @ stretch / mass[:, None] for x in (stiffness, damping))
    A, identity = np.block([[0 * K, np.eye(count)], [-K, -D]]), np.eye(2 * count)
    B = identity[:, count:] / mass
    return _plain(A, B[:, forces], identity[:count][list(positions)])


def two_port_masses(rng):
    """Four masses, with a force and a sensor at each end."""
    return masses(rng, 4, (0, -1), (0, -1))


def lags(rng):
    """Six first-order lags in series."""
    rates = _around(rng, 0.2, 0.5, 1, 2, 5, 10)
    A = np.diag(rates[1:], -1) - np.diag(rates)
    return _plain(A, 3 * rates[0] * np.eye(6, 1), np.eye(6)[-1:])


def servo(rng):
    """A DC motor with a flexible shaft, under PID control of its load's angle."""
    R, L, k, rotor, load, shaft, friction = _around(rng, 2, 0.01, 0.1, 2e-3, 5e-3, 50, 0.01)
    kp, ki, kd, rate = 4, 5, 0.8, 100
    # The current; the twist and the two speeds; the load's angle; the integral and the filter.
    A, B = np.zeros((7, 7)), np.zeros((7, 1))
    A[0, :3] = -R / L, 0, -k / L
    A[1, 2:4] = 1, -1
    A[2, :4] = np.array([k, -shaft, -2 * friction, friction]) / rotor
    A[3, 1:4] = np.array([shaft, friction, -friction]) / load
    A[4, 3] = 1
    B[[0, 5, 6], 0] = (kp + kd * rate) / L, 1, rate
    A[0, 5:], A[6, 6] = np.array([ki, -kd * rate]) / L, -rate
    C = np.eye(7)[4:5]
    return _plain(A - B @ C, B, C)


def tanks(rng):
    """Johansson's four tanks, with a lag in each pump, under two PI loops on the lower levels."""
    rates, (first, second) = 1 / _around(rng, 6, 9, 2.3, 3, 0.2, 0.2), _around(rng, 0.75, 0.75)
    A, B = np.zeros((8, 8)), np.zeros((8, 2))
    A[:6, :6] = -np.diag(rates)
    A[[0, 1], [2, 3]] = rates[2:4]
    A[[0, 3], 4], A[[1, 2], 5] = (first, 1 - first), (second, 1 - second)
    B[4:6], B[6:], A[4:6, 6:] = np.diag(rates[4:]), np.eye(2), 0.2 * np.diag(rates[4:])
    C = np.eye(8)[:2]
    return _plain(A - B @ C, B, C)


def _sampled(model, dt):
    A, B, C, D, _ = model
    n, m = B.shape
    top = scipy.linalg.expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * dt)[:n]
    return top[:, :n], top[:, n:], C, D, dt


def sampled_masses(rng):
    """Three masses behind a zero-order hold, with 100 rad/s just below the Nyquist frequency."""
    return _sampled(masses(rng, 3), 0.03)


def sampled_tanks(rng):
    return _sampled(tanks(rng), 0.03)


def dense(rng):
    """Ten states with random entries, which no plant has."""
    return _plain(*random_model(rng, 10, 1, 1)[:3])


def dense_two_port(rng):
    return _plain(*random_model(rng, 10, 2, 2)[:3])


PHYSICAL = [masses, two_port_masses, lags, servo, tanks, sampled_masses, sampled_tanks]
FAMILIES = {family.__name__: family for family in (*PHYSICAL, dense, dense_two_port)}


def members(name, count, seed=0):
    """The stacked A, B, C and D of so many members, and their sampling period."""
    rng = np.random.default_rng(seed)
    *matrices, periods = zip(*(FAMILIES[name](rng) for _ in range(count)), strict=True)
    return [np.stack(x) for x in matrices], periods[0]
