"""Fitting beside scikit-rf, roots beside tdscontrol, and what a delay costs."""

import functools
import itertools
import warnings

import jax
import numpy as np
import skrf
import tdscontrol

import jaxctrl as jc
from references.data import DATA, design_case
from references.delays import retarded
from references.models import random_model

from .timing import describe_machine, median_time, once, side_by_side

s = jc.s


def rms(G):
    return float(np.sqrt((abs(G) ** 2).mean(0).sum()))


def fitting(label, hz, train, test, order, **options):
    data = jc.FrequencyData(2 * np.pi * hz, train)
    peer = skrf.vectorFitting.VectorFitting(skrf.Network(f=hz, f_unit="hz", s=train))
    theirs = median_time(lambda: peer.vector_fit(order % 2, order // 2, **options), 1)
    ours = median_time(lambda: jc.fit(data, order), 1)
    model = [peer.get_model_response(i, j, hz) for i, j in np.ndindex(train.shape[1:])]
    responses = (
        jc.freqresp(jc.fit(data, order).system, data.omega),
        np.transpose(model).reshape(train.shape),
    )
    errors = (f"{rms(G - test) / rms(test):.5f}" for G in responses)
    print(
        f"{label}, order {order}: {ours:.2f} s, {theirs / ours:.1f}x; our error and theirs", *errors
    )


def roots(rng):
    gaps = []
    for _ in range(20):
        matrices, delays = rng.normal(size=(3, 3, 3)), np.sort(rng.uniform(0.2, 2, 2))
        ours = np.asarray(jc.poles(retarded(matrices, delays), size=6))
        system = tdscontrol.tds(list(map(np.asfortranarray, matrices)), [0.0, *delays])
        theirs = np.array(tdscontrol.roots(system, ours.real.min() - 0.01))
        gaps += [abs(ours[:, None] - theirs).min(1).max(), abs(ours.real.max() - theirs.real.max())]
    print(f"six rightmost roots of 20 systems: within {max(gaps):.1e} of tdscontrol")


def with_and_without_delays(rng):
    """Pairs of systems that the same expression makes, with its delays and with none."""
    data, _ = design_case("pid_wood_berry")
    table = np.stack([data[name] for name in ("gain", "lag", "delay")], -1).tolist()
    K, loops = 0.3 + 0.1 / s, jc.append(0.37 + 0.045 / s, -0.075 - 0.003 / s)

    def lag(late):
        return late(1.0) / (s + 1) ** 3

    def column(late, rows=table):
        return jc.block([[k * late(dead) / (T * s + 1) for k, T, dead in row] for row in rows])

    def process(p):
        """A square plant of random lags, each with its own dead time, alone and under control."""
        rows = np.random.default_rng(p).uniform([0.2, 5, 1], [1, 50, 9], (p, p, 3))
        G = functools.partial(column, rows=(rows + np.eye(p)[..., None] * [3, 0, 0]).tolist())
        return {
            f"a plant of {p} x {p} delays": G,
            f"{p} x {p} delays under PI control": lambda late: jc.feedback(
                G(late) * jc.append(*[0.3 + 0.01 / s] * p)
            ),
        }

    def loop(G, *controller):
        seconds = [0.3, 1.0, 0.5, 0.7, 0.2, 0.9][: G.n_inputs]
        return lambda late: jc.feedback(jc.series(*controller, late(seconds), G))

    def plant(n, m):
        return jc.StateSpace(*random_model(rng, n, m, m)[:3])

    expressions = {
        "a lag G with dead time": lag,
        "feedback(G * K)": lambda late: jc.feedback(lag(late) * K),
        "1 / (1 + G * K)": lambda late: 1 / (1 + lag(late) * K),
        "G * K / (1 + G * K)": lambda late: lag(late) * K / (1 + lag(late) * K),
        "feedback(G, K)": lambda late: jc.feedback(lag(late), K),
        "Wood and Berry's column": column,
        "the column under PI control": lambda late: jc.feedback(column(late) * loops),
        **process(3),
        **process(4),
    }
    for n, m in itertools.product((4, 100), (1, 2, 3, 4, 6)):
        expressions[f"a loop of {n} states and {m} delays"] = loop(plant(n, m))
    expressions["4 states and 2 delays under PI control"] = loop(plant(4, 2), loops)
    return {name: (make(jc.delay), make(lambda _: 1)) for name, make in expressions.items()}


def delays(rng):
    omega = np.geomspace(0.01, 100, 1000)
    for name, pair in with_and_without_delays(rng).items():
        for label, f in ("eager", jc.freqresp), ("jit", jax.jit(jc.freqresp)):
            calls = [functools.partial(f, x, omega) for x in pair]
            # If the library drops its programs during a trace, the next call compiles too.
            for call in calls:
                call()
            # Calls this short need more turns than others to outlast the machine's noise.
            _, late, plain = side_by_side(*calls, budget=0.9, turns=9)
            print(f"{name}, {label}: {1e3 * late:.2f} ms, {late / plain:.2f} times", flush=True)


def batch_of_margins(rng):
    margins = jax.jit(jax.vmap(lambda k, lag, dead: jc.margin(k * jc.delay(dead) / (lag * s + 1))))
    batch = rng.uniform([1.1, 5, 0.2], [3, 20, 2], (1000, 3)).T
    first, warm = (once(lambda: margins(*batch)) for _ in range(2))
    k, lag, dead = batch
    crossover = np.sqrt(k * k - 1) / lag
    error = abs(
        margins(*batch).phase_margin_deg
        - np.degrees(np.pi - np.arctan(lag * crossover) - dead * crossover)
    )
    print(
        f"1,000 dead-time margins: first {first:.1f} s, then {warm:.2f} s, error "
        f"{error.max():.0e} degrees"
    )


def main():
    describe_machine()
    warnings.simplefilter("ignore")
    four = jc.load(DATA / "measured/frf/Agilent_E5071B.s4p")
    fitting("4-port", np.asarray(four.omega) / (2 * np.pi), *[np.asarray(four.response)] * 2, 53)
    with np.load(DATA / "measured/frf/fine_steering_mirror_300mV.npz") as x:
        fitting("mirror", x["f_hz"], x["G_train"], x["G_test"], 28, enforce_dc=False)
    roots(rng := np.random.default_rng(0))
    # First, since the many programs of the table can make the library drop those that it holds.
    batch_of_margins(rng)
    delays(rng)


if __name__ == "__main__":
    main()
