"""The models of the design cases, which tests and benchmarks share."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxctrl as jc
from references.data import DATA, design_case

s = jc.s


def column_a(x, u, p):
    """Skogestad's distillation column: the rates of its compositions and holdups."""
    count, feed = p["stages"], p["feed_stage"] - 1
    X, M, stage = x["x"], x["M"], np.arange(p["stages"])
    Y = p["alpha"] * X / (1 + (p["alpha"] - 1) * X)
    down = p["L0"] + p["F"] * (stage <= feed) + (M - p["M0"]) / p["taul"]
    down = jnp.where(stage == 0, 0, jnp.where(stage == count - 1, u["L"], down))
    up, fed = u["V"] * (stage < count - 1), p["F"] * (stage == feed)
    drawn = (0.5 + p["Kc"] * (M - p["M0"])) * np.isin(stage, [0, count - 1])

    def balance(liquid, vapour, given):
        return (
            jnp.roll(down * liquid, -1)
            + jnp.roll(up * vapour, 1)
            - (down + drawn) * liquid
            - up * vapour
            + given
        )

    holdup = balance(1.0, 1.0, fed)
    return {"M": holdup, "x": (balance(X, Y, fed * p["zF"]) - X * holdup) / M}


def actuator(table, frequency, damping):
    """A sum of modes, in states of like sizes."""
    total = 0
    for f, kappa, zeta in zip(table["f_hz"], table["kappa"], table["zeta"], strict=True):
        w, unit = 2 * np.pi * f * frequency, 2 * np.pi * max(f, 1000)
        A = [[0, unit], [-w * w / unit, -2 * zeta * damping * w]]
        total = jc.StateSpace(A, [0, 1], [kappa / unit, 0]) + total
    return total


def disk_drive(case):
    """The two continuous actuators of one of the nine cases."""
    data, _ = design_case("hdd_dual_stage")
    vcm, pzt, damping, gain = data["cases"][case]
    fine = actuator(data["pzt"], pzt, damping)
    return data["vcm"]["gain"] * actuator(data["vcm"], vcm, damping), gain / abs(
        jc.dcgain(fine)
    ) * fine


def dual_stage(case):
    """The disk drive's loop, with its published controllers and multirate filters."""
    period, blocks = design_case("hdd_dual_stage")[0]["Ts"], {}
    for name, plant in zip(("vcm", "pzt"), disk_drive(case), strict=True):
        C, F = (
            jc.load(DATA / f"measured/matlab/hdd_Data_{x}.mat", name=f"Sys_{x}_{name}")
            for x in ("Cd", "Fm")
        )
        fast = jc.c2d(plant, period / 2) * F
        slow = jc.StateSpace(fast.A @ fast.A, fast.A @ fast.B + fast.B, fast.C, fast.D, dt=period)
        blocks |= {
            name: jc.named(slow, f"u_{name}", f"y_{name}"),
            f"C_{name}": jc.named(C, "e", f"u_{name}"),
        }
    return jc.connect(
        blocks | {"sum": jc.sum_block("e = r - y_vcm - y_pzt")}, inputs="r", outputs="e"
    )


def cascade(outer=None, inner=None):
    blocks = {
        "slow": jc.named(1 / ((5 * s + 1) * (s + 1)), "v", "y"),
        "fast": jc.named(3 / ((0.5 * s + 1) * (0.1 * s + 1) ** 2), "u", "v"),
        "outer": jc.named(outer or jc.PID(1.0, 0.2, None), "e", "w"),
        "inner": jc.named(inner or jc.PID(0.3, 0.5, None), "f", "u"),
        "error": jc.sum_block("e = r - y"),
        "inner error": jc.sum_block("f = w - v"),
    }
    return jc.connect(blocks, inputs="r", outputs="y")


def cascade_figures(gains, omega):
    """By formula: tracking to 1 rad/s, the two sensitivity peaks over 1.4, and the slowest pole."""
    (kp, ki, inner_kp, inner_ki), z = gains, 1j * omega
    fast, slow = np.polymul([0.5, 1], [0.01, 0.2, 1]), [5, 6, 1]
    inner = 3 * (inner_kp + inner_ki / z) / np.polyval(fast, z)
    outer = (kp + ki / z) * inner / (1 + inner) / np.polyval(slow, z)
    closed = np.polyadd(np.r_[fast, 0], [3 * inner_kp, 3 * inner_ki])
    whole = np.polyadd(
        np.polymul(np.r_[slow, 0], closed), 3 * np.polymul([kp, ki], [inner_kp, inner_ki])
    )
    peaks = (z / 2 + 1) / (z + 1e-3) / (1 + outer), 1 / (1 + outer) / 1.4, 1 / (1 + inner) / 1.4
    return *(abs(x).max() for x in peaks), max(np.roots(x).real.max() for x in (closed, whole))


CASCADE_GOALS = {
    "soft": jc.goals.Tracking(1.0, inputs="r", outputs="y"),
    "hard": [
        jc.goals.PeakSensitivity(1.4, at="w", label="outer"),
        jc.goals.PeakSensitivity(1.4, at="u", opened="w", label="inner"),
    ],
}


def wood_berry(free):
    """The column with its delays, and a PID matrix whose `free` entries start with a low gain."""
    data, _ = design_case("pid_wood_berry")
    entries = np.stack([data[name] for name in ("gain", "lag", "delay")], -1).tolist()
    P = jc.block([[k * jc.delay(tau) / (lag * s + 1) for k, lag, tau in row] for row in entries])
    start = 0.01 * np.linalg.inv(data["gain"]) if np.all(free) else 1e-3 * np.diag([1.0, -1.0])
    K = MatrixPID(*jnp.asarray([0 * start, start, 0 * start]), tuple(map(tuple, free)), data["tau"])
    hard = [
        jc.goals.PeakSensitivity(data["Smax"]),
        jc.goals.PeakComplementarySensitivity(data["Tmax"]),
        jc.goals.ControlEffort(data["Qmax"]),
    ]

    def objective(_, K):
        return jnp.linalg.norm(jnp.linalg.inv(np.array(data["gain"]) @ K.ki), 2)

    return P, K, {"soft": objective, "hard": hard}


class MatrixPID(jc.AbstractController):
    kp: jnp.ndarray
    ki: jnp.ndarray
    kd: jnp.ndarray
    free: tuple = eqx.field(static=True)
    tf: float = eqx.field(static=True)

    def state_space(self):
        one, rate = np.eye(len(self.free)), 1 / self.tf
        A, B = np.kron(np.diag([0, -rate]), one), np.vstack([one, rate * one])
        return jc.StateSpace(A, B, jnp.hstack([self.ki, -rate * self.kd]), self.kp + rate * self.kd)

    def fixed_parameters(self):
        return dict.fromkeys(("kp", "ki", "kd"), ~np.array(self.free, bool))


def case_plant(name, key="P"):
    data, right = design_case(name)
    return jc.StateSpace(**data[key], dt=data.get("dt")), data, right


def scaled_column():
    """The distillation column with Lundström's scalings on its uncertain inputs."""
    d = jc.TransferFunction(**design_case("musyn_distillation")[0]["d"])
    return (
        jc.append(d, d, np.eye(4))
        * case_plant("mu_distillation_analysis")[0]
        * jc.append(1 / d, 1 / d, np.eye(4))
    )


def uncertain_column(uncertainty=None, epsilon=1e-5):
    """From (w, u) to (z, y), and the controller that inverts the nominal plant."""
    G0 = np.array([[87.8, -86.4], [108.2, -109.6]])
    if uncertainty is None:
        uncertainty = jc.append(jc.UncertainDynamics("first"), jc.UncertainDynamics("second"))
    G = G0 / (75 * s + 1) * (np.eye(2) + uncertainty * ((s + 0.2) / (0.5 * s + 1)))
    return jc.mixed_sensitivity(G, (5 * s + 0.5) / (10 * s + epsilon)), 0.7 * (75 * s + 1) / (
        s + epsilon
    ) * np.linalg.inv(G0)
