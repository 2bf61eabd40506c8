"""Optimal and robust control beside slycot. Arguments name the parts: speed, compleib, column."""

import multiprocessing
import sys
import warnings

import jax
import numpy as np
import slycot

import jaxctrl as jc
from references.data import DATA, compleib
from references.designs import case_plant, scaled_column, uncertain_column
from references.models import random_model
from references.peers import checked_norm

from .timing import compare, describe_machine, once

LIMIT = 2.0  # Seconds, after which a call of slycot counts as hanging.


def sb10ad(A, B, C, D, y, u):
    """The level and the controller's matrices, by bisection."""
    return slycot.sb10ad(len(A), B.shape[1], len(C), u, y, 1e6, A, B, C, D, job=1)[:5]


def speed():
    rng = np.random.default_rng(0)
    for n in (20, 100):
        A, B, C, _ = random_model(rng, n, 6, 6)
        D = np.eye(6)[::-1] * (abs(np.arange(6) - 2.5) > 1)
        P = jc.StateSpace(A, B, C, D)
        found, (level, *peer) = jc.hinfsyn(P, 2, 2), sb10ad(A, B, C, D, 2, 2)
        norms = (checked_norm(jc.lft(P, K)) for K in (found.controller, jc.StateSpace(*peer)))
        print(f"optimum {found.gamma_optimal:.6g}, theirs {level:.6g}; reached", *norms)
        compare(
            f"hinfsyn, {n} states, against SB10AD",
            lambda P=P: jc.hinfsyn(P, 2, 2),
            lambda x=(A, B, C, D): sb10ad(*x, 2, 2),
        )
    for sizes, kinds in ([1, 1, 2], [2, 2, 2]), ([1, 1, 1, 1, 2], [1, 1, 1, 2, 2]):
        G = jc.StateSpace(*random_model(rng, 12, sum(sizes), sum(sizes)))
        M = np.asarray(jc.freqresp(G, np.geomspace(0.01, 100, 200)))
        blocks = [("real" if k == 1 else "full", n) for n, k in zip(sizes, kinds, strict=True)]

        def ours(M=M, blocks=blocks):
            return jc.mu(M, blocks, lower=False).upper

        def theirs(M=M, sizes=sizes, kinds=kinds):
            return np.array([slycot.ab13md(x, np.array(sizes), np.array(kinds))[0] for x in M])

        compare(f"mu, {kinds.count(1)} real of {len(sizes)} blocks, against AB13MD", ours, theirs)
        ratio = ours() / theirs()
        print(f"  our bound over theirs: from {ratio.min():.6f} to {ratio.max():.6f}")


def _peer(pipe):
    while job := pipe.recv():
        try:
            pipe.send(sb10ad(*job))
        except Exception:  # The wrapper has an error class of its own, for sizes that it refuses.
            pipe.send(None)


def limited_peer():
    """A generator that is sent problems, and yields SB10AD's answer, None, or "hangs"."""
    job, context = (yield), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxctrl", "references.designs", "references.peers"])
    while True:
        pipe, other = context.Pipe()
        (worker := context.Process(target=_peer, args=(other,), daemon=True)).start()
        pipe.send((-np.eye(1), np.ones((1, 2)), np.ones((2, 1)), 1 - np.eye(2), 1, 1))
        pipe.recv()
        while pipe.send(job) or pipe.poll(LIMIT):
            job = yield pipe.recv()
        worker.kill()
        job = yield "hangs"


def all_compleib():
    counts, peer = {}, limited_peer()
    next(peer)
    for path in sorted(DATA.glob("compleib/*.npz")):
        P, (u, y) = compleib(path.stem)
        if P.n_states > 60 or min(P.n_inputs - u, P.n_outputs - y) == 0:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                result = jc.hinfsyn(P, y, u)
                norm = checked_norm(jc.lft(P, result.controller))
                agrees = np.isclose(norm, result.gamma, 1e-3, 1e-7)
                ours = jc.Status(int(result.status)).name if agrees else "NOT VERIFIED"
                line = f"{norm:10.5g} (own {result.gamma:.5g}, optimum {result.gamma_optimal:.5g})"
            except jc.JaxctrlError as error:
                ours, line = "refused", str(error)
        theirs = peer.send((*(np.array(M) for M in (P.A, P.B, P.C, P.D)), y, u)) or "refused"
        if not isinstance(theirs, str):
            reached = checked_norm(jc.lft(P, jc.StateSpace(*theirs[1:])))
            theirs = "verified" if reached <= 1.01 * theirs[0] else "misses its own level"
        print(f"{path.stem:8} {ours:12} {line}; SB10AD {theirs}", flush=True)
        for key in (f"jaxctrl {ours}", f"SB10AD {theirs}"):
            counts[key] = counts.get(key, 0) + 1
    print(counts)


def column():
    start, goal = jc.FixedOrder.of_size(8, 2, 2), {"soft": jc.goals.Hinf(), "progress": False}
    P = scaled_column()
    tuned = (jc.tune(P, start, key=jax.random.key(k), **goal).controller for k in range(10))
    print("scaled column, order 8:", *(f"{checked_norm(jc.lft(P, K)):.4f}" for K in tuned))
    results = []
    seconds = once(lambda: results.append(jc.tune(uncertain_column()[0], start, **goal)))
    loop = jc.lft(case_plant("mu_distillation_analysis")[0], results[0].controller)
    N = np.asarray(jc.freqresp(loop, np.geomspace(1e-4, 1e4, 800)))
    peak = max(slycot.ab13md(x, np.array([1, 1, 2]), np.array([2, 2, 2]))[0] for x in N)
    print(
        f"uncertain column: mu {peak:.4f}, worst gain {results[0].values[0]:.4f}, {seconds:.0f} s"
    )


if __name__ == "__main__":
    describe_machine()
    parts = {"speed": speed, "compleib": all_compleib, "column": column}
    for name in sys.argv[1:] or parts:
        parts[name]()
