"""Whole scripts in fresh processes, imports included, beside python-control and the release.

Arguments name the rows to run, and "now" leaves out the release, which takes most of the time.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from references.data import DATA

from .timing import describe_machine

ROOT, RELEASE, REPEATS = Path(__file__).parents[1], "ef6a76b", 3

OURS = """
import numpy as np, jax
jax.config.update("jax_enable_x64", True)
import jaxctrl as lib
from jaxctrl import *
lqr_of = lambda sys, Q, R: lqr(sys, Q, R).K
place_of = lambda sys, poles: place(sys.A, sys.B, poles).K
ss = lambda A, B, C: StateSpace(A, B, C)
"""
PEER = """
import numpy as np
import control as lib
from control import *
s, to_ss, step = tf("s"), lib.ss, step_response
bode = frequency_response
freqresp, sigma = frequency_response, singular_values_response
hinfnorm, h2norm = (lambda sys: norm(sys, "inf")), norm
lqr_of = lambda sys, Q, R: lqr(sys, Q, R)[0]
place_of = lambda sys, poles: place(sys.A, sys.B, poles)
ss = lambda A, B, C: lib.ss(A, B, C, 0)
balanced_truncation = lambda sys, order: balred(sys, order)
"""
BOTH = {
    "pitch": """
G = (1.151*s + 0.1774) / (s**3 + 0.739*s**2 + 0.921*s)
L = 10*(0.55*s + 1)/(0.022*s + 1) * G
poles(G), zeros(G), bode(G), margin(G), step(feedback(G)), step_info(feedback(G)), margin(L)
step_info(feedback(L)), hinfnorm(feedback(L)), bandwidth(feedback(L))
lqr_of(to_ss(G), np.eye(3), 1.0), place_of(to_ss(G), [-1, -2, -3]), c2d(to_ss(G), 0.05)
minreal(L/(1 + L))
""",
    "channels": """
rng, omega = np.random.default_rng(0), np.geomspace(0.01, 30, 300)
for n, m in (4, 2), (11, 3), (20, 2):
    A = rng.normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n)
    G = ss(A, rng.normal(size=(n, m)), rng.normal(size=(m, n)))
    poles(G), zeros(G), dcgain(G), sigma(G, omega), hinfnorm(G), h2norm(G), step(G), minreal(G)
    lqr_of(G, np.eye(n), np.eye(m)), lyap(A, np.eye(n)), balanced_truncation(G, 3)
    H = c2d(G, 0.1)
    T = feedback(H, 0.05 * np.eye(m))
    poles(T), freqresp(T, omega), hinfnorm(T), h2norm(T), step(T), margin(H[0, 0])
    lqr_of(H, np.eye(n), np.eye(m))
""",
}

# These time themselves, after their imports.
TIMED = """
import time
G, omega = 1 / (s + 1) ** 3, np.geomspace(0.01, 100, 200)
def timed(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    print(time.perf_counter() - start)
def pid(bandwidth, peak, limit):
    soft, hard = lib.goals.Tracking(bandwidth), lib.goals.PeakSensitivity(peak)
    K = PID(bounds={"tf": (limit, None)})
    return tune(loop_plant(G), K, soft=soft, hard=hard, progress=False).values
energy = lambda sys: (abs(freqresp(sys, omega)) ** 2).sum()
slope = lambda f: timed(lambda: jax.jit(jax.grad(f))(2.0))
"""
COMPILED = {
    "tune": "timed(lambda: pid(0.5, 1.5, 0.05)); timed(lambda: pid(0.4, 1.4, 0.04))",
    "margin": "slope(lambda k: margin(k * G).phase_margin_deg)",
    "response": "slope(lambda k: energy(feedback(k * G)))",
    "matrices": "slope(lambda k: energy(feedback(k * to_ss(G))))",
}
COMMANDS = {
    "bode": ["bode", str(DATA / "mor" / "iss.mat"), "--out", "{folder}/bode.png"],
    "demo": ["demo", "--out", "{folder}/demo.png"],
}


def run(source, *arguments):
    """The seconds that Python takes with the package at `source`, and what it prints."""
    environment = {k: v for k, v in os.environ.items() if "COMPIL" not in k}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=source, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return time.perf_counter() - start, done.stdout


def seconds(name, source, folder):
    if name in BOTH:
        return [run(source, "-c", OURS + BOTH[name])[0]]
    if name in COMPILED:
        return list(map(float, run(source, "-c", OURS + TIMED + COMPILED[name])[1].split()))
    with tempfile.TemporaryDirectory(dir=folder) as own:
        return [run(source, "-m", "jaxctrl", *(x.format(folder=own) for x in COMMANDS[name]))[0]]


def row(name, released, folder):
    ours, peer, before = [], [], []
    # In turn, so that a slow spell of the machine falls on all of them.
    for repeat in range(REPEATS):
        ours.append(seconds(name, ROOT, folder))
        if name in BOTH:
            peer.append(run(folder, "-c", PEER + BOTH[name])[0])
        if released and (repeat == 0 or name in COMPILED):
            before.append(seconds(name, released, folder))
    first, *second = np.median(ours, 0)
    line = f"{name:9} {first:5.1f} s"
    if peer:
        line += f"   python-control {np.median(peer):.1f} s, over it {first / np.median(peer):.2f}"
    if before:
        old = np.median(before, 0)
        line += f"   release {old[0]:.1f} s, {old[0] / first:.1f}x faster"
    if second:
        line += f"   second call {second[0]:.2f} s" + (f", was {old[1]:.1f} s" if before else "")
    print(line, flush=True)


def main(names):
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        released = None if "now" in names else Path(folder, "released")
        if released:
            released.mkdir()
            archive = subprocess.check_output(["git", "archive", RELEASE, "jaxctrl"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=released, check=True)
        # As an installation would have them.
        for source in filter(None, (ROOT, released)):
            run(source, "-m", "compileall", "-q", "jaxctrl")
        everything = [*BOTH, *COMPILED, *COMMANDS]
        for name in [x for x in everything if x in names] or everything:
            row(name, released, folder)


if __name__ == "__main__":
    main(sys.argv[1:])
