"""The jaxctrl command."""

import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from references.checks import assert_close
from references.exact import response

pytestmark = pytest.mark.quick


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jc.save("$lag$.npz", jc.StateSpace(0.5, 1, 1))
    assert main(["bode", "$lag$.npz", "--dt", "0.1", "--out", "f.png", "--csv", "t.csv"]) == 0
    omega, magnitude, _ = np.loadtxt("t.csv", delimiter=",", skiprows=1).T
    assert_close(magnitude, 1 / abs(np.exp(0.1j * omega) - 0.5))
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert main(["info", "$lag$.npz"]) == 0
    assert "DC gain  [[-2.]]" in capsys.readouterr().out
    for bad in (
        ["info", "none.mat"],
        ["bode", "$lag$.npz", "--csv", "$lag$.npz"],
        ["demo", "--out", "x/y.png"],
    ):
        assert main(bad) == 1
        assert capsys.readouterr().err.count("\n") == 1


def test_the_reduce_command(plate, tmp_path, capsys):
    model, out, figure = (str(tmp_path / x) for x in ("plate.npz", "small.mat", "both.png"))
    jc.save(model, plate[0])
    assert main(["reduce", model, "--order", "6", "--out", out, "--plot", figure]) == 0
    assert "2304 states reduced to 6" in capsys.readouterr().out
    assert jc.load(out).n_states == 6 and (tmp_path / "both.png").stat().st_size > 5000
    assert main(["reduce", model, "--tol", "-1", "--out", out]) == 1
    assert main(["reduce", model, "--order", "2", "--out", model]) == 1
    assert jc.load(model).n_states == 2304


def test_an_improper_model_is_reduced_over_a_band(tmp_path, capsys):
    model, out = str(tmp_path / "rising.npz"), str(tmp_path / "small.npz")
    sys = jc.examples.rlc_ladder(10) + jc.s
    jc.save(model, sys)
    command = ["reduce", model, "--tol", "1e-3", "--out", out]
    assert main(command) == 1 and "give --band" in capsys.readouterr().err
    assert main([*command, "--band", "2", "1"]) == 1
    assert main([*command, "--band", "3", "30"]) == 0
    assert jc.load(out).n_states < 10
    assert_close(response(jc.load(out), [20j]), response(sys, [20j]), 2e-3)
