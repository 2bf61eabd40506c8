"""What a diagram costs: to connect, and to tune beside the same problem as a plant."""

import jaxctrl as jc

from .timing import describe_machine, median_time, once

s = jc.s


def chain(count):
    """Lags in series, with one loop around them all."""
    blocks = [jc.named(jc.StateSpace(-1, 1, 0.9), f"x{k}", f"x{k + 1}") for k in range(count - 1)]
    return [*blocks, jc.sum_block(f"x0 = r - x{count - 1}")]


def main():
    describe_machine()
    for count in (50, 100, 200, 400):
        blocks = chain(count)
        seconds = median_time(lambda x=blocks: jc.to_ss(jc.connect(x, inputs="r", outputs="x1")), 1)
        print(f"{count} blocks connect in {1e3 * seconds:.0f} ms")
    G, K = 1 / (s + 1) ** 3, jc.PID(bounds={"tf": (0.05, None)})
    blocks = [jc.named(G, "u", "y"), jc.named(K, "e", "u"), jc.sum_block("e = r - y")]
    problems = {
        "plant": ((jc.loop_plant(G), K), {}, {}),
        "diagram": (
            (jc.connect(blocks, inputs="r", outputs="y"),),
            {"inputs": "r", "outputs": "y"},
            {"at": "e"},
        ),
    }
    jc.tune(jc.loop_plant(1 / s), jc.StaticGain(1.0), soft=jc.goals.Hinf(), progress=False)
    for label, (given, route, place) in problems.items():
        goals = {
            "soft": jc.goals.Tracking(0.5, **route),
            "hard": jc.goals.PeakSensitivity(1.5, **place),
        }

        def work(given=given, goals=goals):
            return jc.tune(*given, **goals, progress=False).values

        print(
            f"tuning a {label}: first {once(work):.1f} s, then {median_time(work, 4):.2f} s, "
            f"{work()}"
        )


if __name__ == "__main__":
    main()
