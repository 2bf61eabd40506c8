"""What a release promises, in a form that can be stored: signatures, and modules' leaves."""

import dataclasses
import inspect

import numpy as np

import jaxctrl as jc


def public():
    for prefix in ("", "goals.", "plot.", "examples."):
        module = getattr(jc, prefix[:-1]) if prefix else jc
        yield from ((prefix + name, getattr(module, name)) for name in module.__all__)


def parameters(function):
    """(name, kind, default) of each parameter. A method object is given by its class."""

    def written(x):
        if x is inspect.Parameter.empty:
            return None
        return f"{type(x).__name__}()" if dataclasses.is_dataclass(x) else repr(x)

    found = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, written(x.default)] for x in found]


def modules():
    """One of each module that a user can hold, by name. Within one, no two leaves are equal."""
    A = np.array([[-1.0, 2, 0], [-1, -1, 1], [1, 0, -5]])
    B, C, D = [[1.0, 0], [1, 1], [0, 2]], [[1.0, 0, 1], [0, 1, -1]], [[2.0, 1], [0, 3]]
    G, heat = jc.StateSpace(A, B, C, D), jc.examples.heat_2d(3)
    sampled = jc.StateSpace(A / 8, B, C, D, E=np.diag([1, 2, 3]), dt=0.5)
    L, mass = 4 / (jc.s + 1) ** 3, jc.SecondOrder(2, 3, 5, 7, 11, Cv=13)
    weighted = {"inputs": 1, "outputs": 0, "weight": L, "input_weight": 2.0, "bound": 3.0}
    methods = jc.Auto(), jc.Direct(), jc.Hessenberg(), jc.BlockDiagonal(), jc.Arnoldi(3, 0.5)
    return {
        "StateSpace": (sampled, heat),
        "TransferFunction": jc.TransferFunction([[[1], [2, 3]]], [1, 4], dt=0.5),
        "ZerosPolesGain": jc.ZerosPolesGain([[[1], [2]]], [[[3], [4]]], [[5, 6]], dt=0.5),
        "SecondOrder": mass,
        "condense": [jc.condense(sys, method) for sys in (G, sampled) for method in methods],
        "controllers": (
            jc.StaticGain(D),
            jc.PID(2, 3, 4, 5, dt=0.5),
            jc.LeadLag(2, 3, 4, dt=0.5),
            jc.Notch(2, 3, 4, dt=0.5),
            jc.FixedOrder(A, B, C, D, dt=0.5),
        ),
        "goals": (
            jc.goals.Hinf(**weighted),
            jc.goals.H2(**weighted),
            jc.goals.PeakSensitivity(3.0),
            jc.goals.Tracking(2.0, peak=3.0, dc_error=0.5),
            jc.goals.DiskMargin(2.0, 3.0),
            jc.goals.PoleRegion(min_decay=2.0, min_damping=0.5, max_frequency=3.0),
            jc.goals.StepTracking(L, bound=2.0, horizon=3.0),
            jc.goals.Custom(print, bound=2.0),
        ),
        "methods": (jc.Arnoldi(2, 0.5), jc.Newton(A), jc.Robust(3), jc.Auto(1e-3), jc.Schur()),
        "results": (
            jc.arnoldi(A, [1, 2, 3], 2),
            jc.balance(A),
            jc.balanced_truncation(G, 2),
            jc.block_arnoldi(A, B, 3),
            jc.block_diagonalize(A),
            jc.block_lanczos(A, B, C, 3),
            jc.bode(G, [1, 2]),
            jc.care(A, B, 1, 1),
            jc.controllability(G),
            jc.controller_form(G),
            jc.deadbeat(A, B),
            jc.disk_margin(L),
            jc.finite_lqr(G, 1, 1, 1.0, steps=2),
            jc.hessenberg(A),
            jc.irka(G[0, 0], 3),
            jc.kalman_filter(sampled, 1, 1, [[1, 2]], x0=0, P0=1),
            jc.lanczos(A + A.T, [1, 2, 3], 2),
            jc.lqe(G, 1, 1),
            jc.lyap_lowrank(A, B),
            jc.margin(L),
            jc.partial_fractions(G),
            jc.peak_gain(G),
            jc.place(A, B, [-1, -2, -3]),
            jc.qz(A, A.T),
            jc.rational_krylov(G, [1, 2]),
            jc.riccati_lowrank(A, B, C),
            jc.schur(A),
            jc.sensitivity(G),
            jc.split_slow(G, 3.0),
            jc.split_stable(G),
            jc.stabilize(mass),
            jc.step(G, [0, 1]),
            jc.step_info(L),
            jc.sylvester_lowrank(A, A, B, C),
            jc.sylvester_observer(A, C, [-7]),
            jc.distance_to_uncontrollability(A, B),
        ),
    }
