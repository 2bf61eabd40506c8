"""Tuning diagrams, each checked by a separate formula."""

import equinox as eqx
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxctrl as jc
from jaxctrl import goals
from references.checks import assert_close
from references.designs import CASCADE_GOALS, cascade, cascade_figures, disk_drive
from tests.marks import needs_data

s = jc.s


@pytest.fixture(scope="module")
def tuned():
    return jc.tune(cascade(), **CASCADE_GOALS)


def test_a_cascade_is_as_good_as_nelder_mead_finds(tuned, rng, tmp_path):
    blocks, omega = tuned.controller.blocks, np.geomspace(1e-3, 300, 1500)
    gains = [getattr(blocks[key], name) for key in ("outer", "inner") for name in ("kp", "ki")]
    assert tuned.met[1:].all()
    assert_close(tuned.values, cascade_figures(gains, np.geomspace(1e-4, 1e3, 50_000))[:3], 1e-5)

    def merit(x):
        tracking, *peaks, pole = cascade_figures(np.exp(x), omega)
        return np.log(tracking) + 20 * np.log(max(1, *peaks)) if pole < 0 else 100 + pole

    searches = (
        scipy.optimize.minimize(merit, x, method="Nelder-Mead") for x in rng.normal(-1, 1, (6, 4))
    )
    assert tuned.values[0] <= 1.001 * np.exp(min(found.fun for found in searches))

    text = repr(tuned)
    assert (
        "status GOALS_NOT_MET" in text
        and "inner  " in text
        and f"outer: PID(kp={gains[0]:.6g}" in text
    )
    jc.save_tuning(tmp_path / "cascade.npz", tuned)
    loaded = jc.load_tuning(tmp_path / "cascade.npz")
    assert eqx.tree_equal(loaded.controller, tuned.controller) and repr(loaded) == text
    assert_close(tuned.applied_to(cascade())(1j), loaded.after(1j))
    labels = [x.get_text() for x in jc.plot.tuning(tuned).axes[2].get_yticklabels()]
    assert labels == ["Tracking (soft)", "outer (hard)", "inner (hard)"]


@pytest.mark.sweep
def test_two_degrees_of_freedom():
    pid = jc.named(jc.PID2(1.0, 0.3, 0.3, fixed="tf"), ["r", "y"], "u")
    loop = jc.connect(
        {"G": jc.named(1 / (s + 1) ** 3, "u", "y"), "pid": pid}, inputs="r", outputs="y"
    )
    soft = [
        goals.StepTracking(1 / (0.7 * s + 1) ** 2, inputs="r", outputs="y"),
        goals.DisturbanceRejection(0.3, bandwidth=0.5, inputs="u", outputs="y"),
    ]
    hard = [goals.Margins(8.0, 50.0, at="u"), goals.Overshoot(2.0, inputs="r", outputs="y")]
    result = jc.tune(loop, soft=soft, hard=hard)

    K = result.controller.blocks["pid"]
    forward, back = (
        np.polyadd(np.polymul([b * K.kp, K.ki], [0.1, 1]), [c * K.kd, 0, 0])
        for b, c in ((K.b, K.c), (1, 1))
    )
    den, t = np.polymul([1, 3, 3, 1], [0.1, 1, 0]), np.linspace(0, 30, 6001)
    y = scipy.signal.step((forward, np.polyadd(den, back)), T=t)[1]
    assert result.met[2:].all() and y.max() <= 1.0201
    assert abs(y - scipy.signal.step(([1], [0.49, 1.4, 1]), T=t)[1]).max() < 0.08
    L = np.polyval(back, z := 1j * np.geomspace(0.1, 30, 100_000)) / np.polyval(den, z)
    assert np.angle(-L[abs(abs(L) - 1).argmin()], deg=True) > 49.99


@needs_data
@pytest.mark.sweep
def test_a_pid_with_a_notch_on_nine_disk_drives():
    plants = [disk_drive(case)[0] for case in range(9)]
    pid = jc.named(jc.PID(0.1, 10.0, 1e-4, 1e-4, bounds={"tf": (1e-5, None)}), "e", "v")
    fixed = {
        "pid": pid,
        "notch": jc.named(jc.Notch(3.3e4, 0.1, 0.7), "v", "u"),
        "sum": jc.sum_block("e = r - y"),
    }
    loops = [
        jc.connect({"G": jc.named(G, "u", "y"), **fixed}, inputs="r", outputs="y") for G in plants
    ]
    result = jc.tune(
        loops,
        soft=goals.Tracking(2000.0, inputs="r", outputs="y"),
        hard=goals.PeakSensitivity(2.0, at="u"),
        restarts=3,
    )

    blocks, omega = result.controller.blocks, np.geomspace(1, 1e6, 20_000)
    C = jc.freqresp(blocks["pid"] * blocks["notch"], omega)
    S = np.array([1 / (1 + jc.freqresp(G, omega) * C) for G in plants]).reshape(9, -1)
    assert result.status == jc.Status.OK
    assert_close(
        result.values,
        [abs(S * (0.5j * omega + 2000) / (1j * omega + 2)).max(), abs(S).max() / 2],
        1e-3,
    )
    assert all(jc.is_stable(result.applied_to(loop)) for loop in loops)


def test_what_cannot_be_tuned_says_so():
    with pytest.raises(ValueError, match="no controller to tune"):
        jc.tune(cascade(jc.to_ss(jc.PID()), jc.to_ss(jc.PID())), soft=goals.Hinf())
    with pytest.raises(ValueError, match="like controllers under the same keys"):
        jc.tune([cascade(), cascade(jc.LeadLag())], soft=goals.Hinf())
    with pytest.raises(TypeError, match="controller is needed"):
        jc.tune(1 / s, soft=goals.Hinf())


def test_a_module_of_ones_own_prints_its_numbers():
    class Filtered(eqx.Module):
        pid: jc.PID

        def system(self):
            return self.pid / (s + 1)

    block = jc.named(Filtered(jc.PID(2.5)), "e", "u")
    assert "kp=2.5" in repr(block) and block.pid.kp == 2.5 and block.input_names == ("e",)
