"""A call of each public function on (A, B, C, D), whose result no change of state basis alters."""

import re
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from jaxctrl import goals


class Claim(NamedTuple):
    transforms: str
    derivatives: str
    float32: str
    runs_on: str


def claims():
    """The table of docs/support.md."""
    text = (Path(__file__).parents[2] / "docs" / "support.md").read_text()
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| `")]
    return {name: Claim(*row[1:]) for row in rows for name in re.findall(r"`([\w.]+)`", row[0])}


def mm(*factors):
    """A product that is itself fit for accelerators."""
    result = jnp.asarray(factors[0])
    for factor in factors[1:]:
        result = jnp.matmul(result, factor, precision="highest")
    return result


def h(M):
    return M.conj().T


def at(sys, s=0.5 + 1j):
    """G at one point, by a plain solve."""
    sys = jc.to_ss(sys)
    E = jnp.eye(sys.n_states, dtype=sys.A.dtype) if sys.E is None else sys.E
    return mm(sys.C, jnp.linalg.solve(s * E - sys.A, sys.B + 0j)) + sys.D


def moments(values):
    """Symmetric functions of roots; padding counts as zero."""
    values = jnp.where(jnp.isnan(values) & ~jnp.isnan(values).all(), 0, values)
    return jnp.stack([values.sum(), (values * values).sum()])


class Model(NamedTuple):
    A: object
    B: object
    C: object
    D: object

    n = property(lambda x: len(x.B))
    sys = property(lambda x: jc.StateSpace(*x))
    proper = property(lambda x: jc.StateSpace(*x[:3]))
    siso = property(lambda x: jc.StateSpace(x.A, x.B[:, :1], x.C[:1]))
    loop = property(lambda x: x.siso * jc.TransferFunction(8, [1, 1, 0]))
    sampled = property(lambda x: jc.StateSpace(x.A / 8, *x[1:], dt=1))
    Q = property(lambda x: mm(h(x.C), x.C))
    W = property(lambda x: mm(x.B, h(x.B)))
    poles = property(lambda x: [-2.0 - k for k in range(x.n)])
    mechanical = property(
        lambda x: jc.SecondOrder(2 * np.eye(x.n, dtype=int), -x.A, mm(x.A, x.A), x.B[:, :1], x.C)
    )

    def seen(self, *M):
        return mm(self.C, *M, self.B)

    def out(self, X):
        return mm(self.C, X, h(self.C))

    def into(self, X):
        return mm(h(self.B), X, self.B)

    def goal(self, goal):
        return goal(self.proper, jc.StaticGain(0.1 * self.D[:1, :1]))


def _then(value, view):
    return view(value)


def _ratio(x):
    return jc.TransferFunction([x.seen()[0, 0], 1], [1, 3, x.seen(x.A)[0, 0] ** 2 + 1])


def _level(x):
    return 1 + jnp.abs(x.seen(x.A)[0, 0])


def _diagram(x):
    blocks = [jc.named(x.siso, "e", "y"), jc.sum_block("e = r - y")]
    return jc.connect(blocks, inputs="r", outputs="y")


def _regulated(x):
    """A plant of one state from (w, noise, u) to (x, u, y)."""
    return jc.StateSpace(
        -1 / _level(x), [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    )


def _uncertain(x):
    return 1 / (jc.s + jc.UncertainReal("a", _level(x), 0.5))


def _measured(x):
    omega = np.arange(1, 9).tolist()
    return jc.FrequencyData(omega, jc.freqresp(1 / (jc.s + _level(x)), omega))


TIMES, POINTS = [0.0, 0.25, 0.5], [0.5, 2.0]
CASES = {
    "transfer_matrix": lambda x: jc.transfer_matrix(*x, [0.5j, 1, 2, 3, 4j]),
    "evalfr": lambda x: jc.evalfr(x.sys, POINTS),
    "freqresp": lambda x: jc.freqresp(x.sampled, POINTS),
    "sigma": lambda x: jc.sigma(x.sys, POINTS),
    "dcgain": lambda x: jc.dcgain(x.sys),
    "bode": lambda x: jc.bode(x.siso, POINTS).phase_deg,
    "condense": lambda x: jc.condense(x.sys, jc.BlockDiagonal())(POINTS),
    "arnoldi": lambda x: _then(
        jc.arnoldi(x.A, x.B[:, 0], 3), lambda f: mm(x.C, f.V, f.H[:, 0]) * f.beta
    ),
    "block_arnoldi": lambda x: _then(
        jc.block_arnoldi(x.A, x.B, 3), lambda f: mm(x.C, f.V, f.H, f.R)
    ),
    "lanczos": lambda x: jnp.trace(jc.lanczos(x.seen(x.A) + h(x.seen(x.A)), [1, 0], 2).T),
    "block_lanczos": lambda x: _then(jc.block_lanczos(*x[:3], 3), lambda f: mm(f.C, f.H, f.B)),
    "hessenberg": lambda x: _then(jc.hessenberg(x.A), lambda f: x.seen(f.Q, f.H, h(f.Q))),
    "balance": lambda x: _then(jc.balance(x.A), lambda f: x.seen(f.scale[:, None] * f.A / f.scale)),
    "block_diagonalize": lambda x: _then(
        jc.block_diagonalize(x.A, balance=True), lambda f: x.seen(f.T, f.A, f.T_inverse)
    ),
    "expm": lambda x: x.seen(jc.expm(x.A)),
    "StateSpace": lambda x: at(x.sys),
    "TransferFunction": lambda x: at(_ratio(x)),
    "ZerosPolesGain": lambda x: at(jc.ZerosPolesGain([_level(x)], [-1 + 1j, -1 - 1j], _level(x))),
    "SecondOrder": lambda x: x.mechanical(POINTS),
    "to_ss": lambda x: at(jc.to_ss(x.sys)),
    "pade": lambda x: at(jc.pade(1 / _level(x), 2)),
    "c2d": lambda x: jc.c2d(x.sys, [0.125, 0.25]).A.diagonal(0, 1, 2).sum(1),
    "d2c": lambda x: at(jc.d2c(jc.c2d(x.sys, 0.125))),
    "series": lambda x: at(jc.series(x.sys, x.sys)),
    "parallel": lambda x: at(jc.parallel(x.sys, x.siso)),
    "append": lambda x: at(jc.append(x.sys, 2)),
    "feedback": lambda x: at(jc.feedback(x.sys)),
    "lft": lambda x: at(jc.lft(x.sys, x.siso)),
    "inverse": lambda x: at(jc.inverse(x.sys)),
    "sensitivity": lambda x: at(jc.sensitivity(x.sys).T),
    "loop_plant": lambda x: at(jc.loop_plant(x.sys)),
    "mixed_sensitivity": lambda x: at(jc.mixed_sensitivity(x.sys, x.siso, 2)),
    "StaticGain": lambda x: at(jc.StaticGain(x.seen())),
    "PID": lambda x: at(jc.PID(_level(x), 1, 1)),
    "LeadLag": lambda x: at(jc.LeadLag(2, _level(x))),
    "Notch": lambda x: at(jc.Notch(_level(x))),
    "damp": lambda x: jc.damp(x.sys).damping.sum(),
    "rga": lambda x: jc.rga(x.sys, POINTS),
    "d2d": lambda x: at(jc.d2d(x.sampled, 3, method="tustin")),
    "all_margins": lambda x: moments(jc.all_margins(x.loop + 1 / jc.s, size=3).gain_crossovers),
    "PID2": lambda x: at(jc.PID2(_level(x), 1, 1, b=0.5)),
    "named": lambda x: at(jc.named(x.sys, "u", "y")["y[0]", "u"]),
    "sum_block": lambda x: at(jc.sum_block("e = r - y") * x.sys),
    "connect": lambda x: at(_diagram(x)),
    "block": lambda x: at(jc.block([[x.siso, 1], [0, x.siso]])),
    "linearize": lambda x: at(jc.linearize(lambda z, u: u - z**3, _level(x), 0 * _level(x))),
    "trim": lambda x: jc.trim(lambda z, u: u - z**3, 1 + 0 * _level(x), _level(x)).x,
    "delay": lambda x: jc.freqresp(jc.feedback(jc.delay(1 / _level(x)) / jc.s), POINTS),
    "FrequencyData": lambda x: (jc.FrequencyData(POINTS, jc.freqresp(x.sys, POINTS)) * 2).response,
    "fit": lambda x: at(jc.fit(_measured(x), 1).system),
    "hinfsyn": lambda x: jc.hinfsyn(_regulated(x), 1, 1).gamma_optimal,
    "h2syn": lambda x: jc.h2syn(_regulated(x), 1, 1).gamma,
    "loop_shaping": lambda x: jc.loop_shaping(jc.StateSpace(-1, 1, _level(x))).gamma_optimal,
    "reduce_controller": lambda x: (
        jc.reduce_controller(_regulated(x), jc.StateSpace(-9, 1, -1), 0).gamma
    ),
    "UncertainReal": lambda x: at(_uncertain(x).substitute(a=2 * _level(x))),
    "UncertainDynamics": lambda x: at((x.siso + jc.UncertainDynamics("d")).substitute(d=x.siso)),
    "mu": lambda x: jc.mu([[_level(x), 2j], [1, 1]], [1, 1], lower=False).upper,
    "robust_margin": lambda x: jc.robust_margin(_uncertain(x)).upper,
    "worst_case_gain": lambda x: jc.worst_case_gain(_uncertain(x)).lower,
    "FixedOrder": lambda x: at(jc.FixedOrder(*x)),
    "lyap": lambda x: x.out(jc.lyap(x.A, x.W)),
    "dlyap": lambda x: x.out(jc.dlyap(x.A / 8, x.W)),
    "sylvester": lambda x: x.seen(jc.sylvester(x.A, 2 * x.A, mm(x.B, x.C))),
    "lyapchol": lambda x: _then(jc.lyapchol(x.A, x.B), lambda R: x.out(mm(h(R), R))),
    "dlyapchol": lambda x: _then(jc.dlyapchol(x.A / 8, x.B), lambda R: x.out(mm(h(R), R))),
    "care": lambda x: x.into(jc.care(x.A, x.B, x.Q, 1).X),
    "dare": lambda x: x.into(jc.dare(x.A / 8, x.B, x.Q, 1).X),
    "gramian": lambda x: x.out(jc.gramian(x.sys)),
    "h2norm": lambda x: jc.h2norm(x.proper),
    "lqr": lambda x: mm(jc.lqr(x.sys, x.Q, 1).K, x.B),
    "lqe": lambda x: x.out(jc.lqe(x.sys, 1, 1, G=x.B).P),
    "lqg": lambda x: at(jc.lqg(x.sys, x.Q, 1, x.W, 1)),
    "finite_lqr": lambda x: x.into(jc.finite_lqr(x.sys, x.Q, 1, 1.0, steps=4).X[0]),
    "kalman_filter": lambda x: mm(
        x.C, jc.kalman_filter(x.sampled, x.W, 1, [[1, 2], [0, np.nan]], x0=0, P0=x.W).means[1]
    ),
    "deadbeat": lambda x: mm(jc.deadbeat(x.A, x.B[:, :1]).K, x.B),
    "stabilize": lambda x: mm(jc.stabilize(jc.SecondOrder(1, 0, -_level(x), 1, 1)).K),
    "place": lambda x: mm(jc.place(x.A, x.B[:, :1], x.poles).K, x.B),
    "observer": lambda x: mm(x.C, at(jc.observer(x.siso, x.poles[1:]))),
    "observer_controller": lambda x: at(jc.observer_controller(x.siso, x.C[1:], x.poles)),
    "step": lambda x: jc.step(x.sys, TIMES).y,
    "impulse": lambda x: jc.impulse(x.sys, TIMES).y,
    "initial": lambda x: jc.initial(x.sys, x.B[:, 0], TIMES).y,
    "lsim": lambda x: jc.lsim(x.siso, [1, 0, 2], TIMES).y,
    "hessenberg_form": lambda x: at(jc.hessenberg_form(x.sys).system),
    "controller_form": lambda x: at(jc.controller_form(x.sys).system),
    "observer_form": lambda x: at(jc.observer_form(x.sys).system),
    "partial_fractions": lambda x: _then(
        jc.partial_fractions(x.sys), lambda f: (f.residues / (1j - f.poles)[:, None, None]).sum(0)
    ),
    "modal_truncation": lambda x: at(jc.modal_truncation(x.sys, min(x.n, 2), keep="slow")),
    "moment_matching": lambda x: at(jc.moment_matching(x.siso, min(x.n, 2), shifts=1.0)),
    "poles": lambda x: moments(jc.poles(x.sys)),
    "spectral_abscissa": lambda x: jnp.exp(jc.spectral_abscissa(x.A)),
    "spectral_radius": lambda x: jc.spectral_radius(x.A),
    "hsv": lambda x: jc.hsv(x.sys),
    "hinfnorm": lambda x: jc.hinfnorm(x.proper),
    "peak_gain": lambda x: jc.peak_gain(x.sampled).gain,
    "distance_to_uncontrollability": lambda x: (
        jc.distance_to_uncontrollability(x.seen(x.A), x.seen()[:, :1]).distance
    ),
    "margin": lambda x: 1 / jc.margin(x.loop).phase_margin_deg,
    "disk_margin": lambda x: jc.disk_margin(x.siso).alpha,
    "bandwidth": lambda x: jc.bandwidth(x.siso),
    "step_info": lambda x: jc.step_info(x.sys[0, 0] - 1.5).rise_time,
    "goals.Hinf": lambda x: x.goal(goals.Hinf()),
    "goals.H2": lambda x: x.goal(goals.H2()),
    "goals.PeakSensitivity": lambda x: x.goal(goals.PeakSensitivity()),
    "goals.Tracking": lambda x: x.goal(goals.Tracking(1.0, dc_error=0.1)),
    "goals.DiskMargin": lambda x: x.goal(goals.DiskMargin()),
    "goals.PoleRegion": lambda x: x.goal(goals.PoleRegion(min_decay=1.0)),
    "goals.StepTracking": lambda x: x.goal(goals.StepTracking(1 / (jc.s + 1))),
    "goals.LoopShape": lambda x: x.goal(goals.LoopShape(1.0)),
    "goals.Margins": lambda x: goals.Margins()(
        jc.loop_plant(x.loop), jc.StaticGain(0.01 * x.D[:1, :1])
    ),
    "goals.PeakComplementarySensitivity": lambda x: x.goal(goals.PeakComplementarySensitivity()),
    "goals.DisturbanceRejection": lambda x: x.goal(goals.DisturbanceRejection()),
    "goals.ControlEffort": lambda x: x.goal(goals.ControlEffort(1.0)),
    "goals.Overshoot": lambda x: x.goal(goals.Overshoot(5.0)),
    "goals.IntegratedAbsoluteError": lambda x: x.goal(goals.IntegratedAbsoluteError(2.0)),
    "goals.StableController": lambda x: goals.StableController(1.0)(
        jc.loop_plant(1 / jc.s), jc.StateSpace(-_level(x), 1, 1)
    ),
    "goals.Custom": lambda x: x.goal(goals.Custom(lambda loop, _: jnp.abs(at(loop)).sum())),
    "place_partial": lambda x: mm(jc.place_partial(x.A, x.B[:, :1], [-9], [-7]).K, x.B),
    "place_modes": lambda x: mm(jc.place_modes(jc.SecondOrder(1, 9, _level(x), 1, 1), [0], [-3]).K),
    "minreal": lambda x: at(jc.minreal(x.sys, size=x.n)),
    "split_stable": lambda x: at(jc.split_stable(x.sys + jc.StateSpace(1, 1, 1), size=1).stable),
    "split_slow": lambda x: at(jc.split_slow(x.sys, 3.0, size=min(x.n, 2)).slow),
    "zeros": lambda x: moments(jc.zeros(x.sys, size=x.n)),
    "to_zpk": lambda x: moments(jc.to_zpk(x.sys[0, 0], size=(x.n, x.n)).zeros),
    "to_tf": lambda x: jc.to_tf(x.sys[0, 0], size=(x.n, x.n)).num,
    "balanced_truncation": lambda x: at(jc.balanced_truncation(x.sys, min(x.n, 2)).system),
    "schur": lambda x: moments(jc.schur(x.A).eigenvalues),
    "ordschur": lambda x: moments(jc.ordschur(x.seen(x.A), "lhp").eigenvalues),
    "qz": lambda x: moments(jc.qz(x.seen(x.A), x.D).eigenvalues),
    "schur_form": lambda x: at(jc.schur_form(x.sys).system),
    "sep": lambda x: jc.sep(x.seen(x.A), x.D),
    "equation_condition": lambda x: jc.equation_condition(jc.lyap, x.seen(x.A) + 9 * x.D, x.D),
    "kalman_decomposition": lambda x: at(jc.kalman_decomposition(x.sys).system),
    "sylvester_observer": lambda x: jc.sylvester_observer(x.A, x.C, [-7]).F,
    "is_stable": lambda x: jc.is_stable(x.sys),
    "controllability": lambda x: jc.controllability(x.sys).indices,
    "observability": lambda x: jc.observability(x.sys).indices,
    "is_stabilizable": lambda x: jc.is_stabilizable(x.sys),
    "is_detectable": lambda x: jc.is_detectable(x.sys),
    "lyap_lowrank": lambda x: _then(jc.lyap_lowrank(x.A, x.B).Z, lambda Z: x.out(mm(Z, h(Z)))),
    "sylvester_lowrank": lambda x: _then(
        jc.sylvester_lowrank(x.A, x.A, x.B, x.C), lambda f: x.seen(f.left, f.right)
    ),
    "riccati_lowrank": lambda x: mm(jc.riccati_lowrank(*x[:3]).K, x.B),
    "rational_krylov": lambda x: at(
        jc.rational_krylov(x.sys, POINTS, rtol=float(np.finfo(x.sys.D.dtype).eps) ** 0.5).system,
        0.5j,
    ),
    "irka": lambda x: at(jc.irka(x.siso, x.n).system),
    "tune": lambda x: (
        jc.tune(
            x.proper,
            jc.StaticGain(0 * x.D[:1, :1].real, bounds={"K": (-0.1, 0.1)}),
            soft=goals.H2(),
            restarts=1,
        ).values
    ),
}

COMPUTE_NOTHING = {
    *(
        "Arnoldi",
        "Auto",
        "Balancing",
        "BlockDiagonal",
        "Covariance",
        "Direct",
        "Doubling",
        "ExtendedPencil",
        "Hessenberg",
    ),
    *("HessenbergSchur", "Information", "Modal", "Newton", "Robust", "Schur", "Sign", "Staircase"),
    *(
        "s",
        "z",
        "Status",
        "JaxctrlError",
        "examples",
        "goals",
        "plot",
        "results",
        "load",
        "save",
        "load_tuning",
        "save_tuning",
    ),
    *("AbstractSystem", "AbstractRationalSystem", "AbstractController", "AbstractGoal"),
    *("from_control", "from_scipy", "to_control", "to_scipy"),
}

BASE = Model(
    np.array([[-1.0, 2, 0], [-1, -1, 1], [1, 0, -5]]),
    np.array([[1.0, 0], [1, 1], [0, 2]]),
    np.array([[1.0, 0, 1], [0, 1, -1]]),
    np.array([[2.0, 1], [0, 3]]),
)
