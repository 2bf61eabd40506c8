"""Tuning with default settings, with every closed loop checked by slycot.

With no argument it runs everything. Arguments name COMPleib plants, `pid` or `iss`.
"""

import csv
import sys
import time

import jax
import numpy as np

import jaxctrl as jc
from references.data import DATA, compleib, published
from references.peers import checked_norm

from .timing import describe_machine


def timed(*args, **options):
    start = time.perf_counter()
    result = jc.tune(*args, **options, key=jax.random.key(0), progress=False)
    return result, time.perf_counter() - start


def static_gain(name, row):
    plant, shape = compleib(name)
    jax.clear_caches()
    problem = plant, jc.StaticGain(np.zeros(shape))
    (result, cold), (_, warm) = (timed(*problem, soft=[jc.goals.Hinf()]) for _ in range(2))
    norm = checked_norm(jc.lft(plant, result.controller))
    line = f"{name:7} {norm:12.6g} (own {result.values[0]:.6g})"
    line += f"  cold {cold:4.1f} s  warm {warm:4.1f} s"
    assert norm >= (result.bound or 0) * (1 - 1e-6)
    line += f"  bound {result.bound or np.nan:.6g}"
    if row:
        line += f"  {norm / float(row['target']):.4f} of the target;"
        line += f" BFGS baseline {row['bfgs_seconds']} s"
    print(line, flush=True)
    return norm / float(row["target"]) if row else None


def pid():
    rng, s = np.random.default_rng(0), jc.s
    plants = [
        k / ((a * s + 1) * (b * s + 1) * (0.2 * s + 1))
        for k, a, b in rng.uniform(0.7, 1.3, (100, 3)) * [1, 3, 1]
    ]
    goals = {"soft": [jc.goals.Tracking(1.0)], "hard": [jc.goals.PeakSensitivity(1.4)]}
    problem = [jc.loop_plant(G) for G in plants], jc.PID(bounds={"tf": (0.02, None)})
    result, seconds = timed(*problem, **goals)
    warm = np.median([timed(*problem, **goals)[1] for _ in range(9)])
    worst = max(checked_norm(jc.sensitivity(G, result.controller).S) for G in plants)
    print(
        f"PID over 100 plants: {seconds:.0f} s, then {warm:.2f} s; worst peak sensitivity "
        f"{worst:.7f}",
        flush=True,
    )


def iss():
    A, B, C = (published("iss")[x] for x in "ABC")
    # Forces in and rates out, with a price on the control effort.
    effort = np.zeros((9, 6))
    effort[3:6, 3:] = 0.01 * np.eye(3)
    plant = jc.StateSpace(A, np.hstack([B, B]), np.vstack([C, 0 * C, C]), effort)
    result, seconds = timed(plant, jc.FixedOrder.of_size(2, 3, 3), soft=[jc.goals.Hinf()])
    before, after = checked_norm(result.before), checked_norm(jc.lft(plant, result.controller))
    print(
        f"iss, order 2: {seconds:.0f} s, norm from {before:.6g} to {after:.6g} (own "
        f"{result.values[0]:.6g})",
        flush=True,
    )


def main(names):
    describe_machine()
    with open(DATA / "compleib" / "static-gain-targets.csv") as file:
        rows = {row["plant"]: row for row in csv.DictReader(file)}
    ratios = []
    for name in names or [*rows, "pid", "iss"]:
        if name in ("pid", "iss"):
            globals()[name]()
        elif ratio := static_gain(name, rows.get(name)):
            ratios.append(ratio)
    ratios = np.array(ratios)
    print(
        f"of {len(ratios)}: {np.isfinite(ratios).sum()} stable, "
        f"{(ratios <= 1.01).sum()} within 1%, {(ratios < 0.99).sum()} lower by over 1%"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
