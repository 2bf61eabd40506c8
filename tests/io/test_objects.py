"""MATLAB's model objects, and files that hold more than matrices."""

import importlib.util
from types import SimpleNamespace

import equinox as eqx
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._io.matlab_objects import from_object
from references.checks import assert_close
from references.data import DATA, design_case
from references.designs import cascade
from tests.marks import needs_data

s, Z, FOLDER = jc.s, 0.2 + 0.9j, DATA / "measured/matlab"


@needs_data
def test_the_loop_of_pidtune():
    case, right = design_case("mat_pidtune")
    found = jc.margin(
        jc.load(DATA / case["file"], name="p_tf") * jc.load(DATA / case["file"], name="C")
    )
    assert_close(
        [found.phase_margin_deg, found.gain_crossover], [right["phase_margin"], right["crossover"]]
    )
    with pytest.raises(ValueError, match=r"several models \(C, ioc_tf, iosys_tf, p_tf, s\)"):
        jc.load(DATA / case["file"])
    with pytest.raises(ValueError, match="did you mean 'p_tf'"):
        jc.load(DATA / case["file"], name="ptf")


@needs_data
def test_models_and_data_inside_structs():
    case, right = design_case("mat_zpk_frd")
    model, data = (jc.load(DATA / case["file"], name=name) for name in ("mdl.Pv", "frf.Pv"))
    exact = (np.array(right["response"]) @ [1, 1j]).T
    assert_close(jc.freqresp(model, case["omega"])[:, :, 0], exact)
    assert_close(
        jc.freqresp(jc.load(DATA / case["export"], name="models.Pv_21"), case["omega"]).ravel(),
        exact[:, 1],
    )
    assert_close([data.omega.min(), data.omega.max()], right["frequency_range"])
    assert np.median(abs(jc.freqresp(model, data.omega) / data.response - 1)) < 0.3


@needs_data
def test_names_and_the_missing_extra(monkeypatch):
    with pytest.warns(UserWarning, match=r": Name, StateName, StateUnit, InputUnit, OutputUnit\."):
        turbine = jc.load(FOLDER / "tudelft_NREL5MW_LinModel.mat")
    assert turbine.input_names[:2] == ("T_g", "beta_c")
    assert jc.load(FOLDER / "mfl_statespace.mat").D.shape == (3, 2)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match='extra "matlab"'):
        jc.load(FOLDER / "mfl_statespace.mat")


def matlab(kind, delays=None, outer=None, **data):
    """An object as mat-io gives it."""

    def wrapped(name, fields):
        fields = {
            k: np.atleast_2d(x) if isinstance(x, int | float | list) else x
            for k, x in fields.items()
        }
        return SimpleNamespace(classname=name, properties=fields)

    inner = wrapped("ltipack", {"Ts": 0, "Delay": wrapped("struct", delays or {"Input": 0})} | data)
    return wrapped(kind, {"Data_": inner} | (outer or {}))


def cells(*entries):
    table = np.empty((1, len(entries)), object)
    table[0] = [np.array([x], float) for x in entries]
    return table


LAG = {"a": -1, "b": 1, "c": 1, "d": 0}


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (matlab("ss", {"Input": 0.5, "Output": 0.25}, **LAG, e=2), np.exp(-0.75 * Z) / (2 * Z + 1)),
        (matlab("ss", {"Input": 2}, **LAG, Ts=0.1), 1 / (Z + 1) / Z**2),
        (
            matlab("ss", {"Internal": 0.5}, a=0, b=[1, -1], c=[[1], [1]], d=np.zeros((2, 2))),
            1 / (Z + np.exp(-Z / 2)),
        ),
        (
            matlab(
                "tf", {"IO": [0, 3]}, num=cells([0, 1], [0, 0, 2]), den=cells([1, 1], [1, 0, 1])
            ),
            [1 / (Z + 1), 2 * np.exp(-3 * Z) / (Z * Z + 1)],
        ),
        (matlab("pid", Kp=1, Ki=2, Kd=3, Tf=0.5), 1 + 2 / Z + 3 * Z / (Z / 2 + 1)),
        (matlab("pidstd", Kp=2, Ti=4, Td=1, N=10), 2 * (1 + 1 / (4 * Z) + Z / (Z / 10 + 1))),
        (
            matlab(
                "pid",
                Kp=1,
                Ki=2,
                Kd=3,
                Tf=0.5,
                Ts=0.1,
                IFormula=np.array(["T"]),
                DFormula=np.array(["B"]),
            ),
            1 + 0.1 * (Z + 1) / (Z - 1) + 3 / (0.5 + 0.1 * Z / (Z - 1)),
        ),
    ],
)
def test_objects_with_delays_and_formulas(given, exact):
    assert_close(from_object(given, None)(Z).ravel(), np.ravel(exact))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (matlab("ss", **LAG, Offsets=1), "property Offsets"),
        (matlab("ss", outer={"TimeUnit_": np.array(["minutes"])}, **LAG), "minutes"),
        (matlab("ss", outer={"Data_": np.empty((2, 1), object)}), "array of models"),
        (matlab("uss"), "uss object"),
        (matlab("tf"), "unknown layout"),
    ],
)
def test_what_cannot_be_kept_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        from_object(given, None)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Notes", np.array(["rig 2"])),
        ("UserData", np.zeros((1, 1))),
        ("InputGroup", np.ones((1, 1), [("controls", float)])),
        ("OutputUnit", np.array([np.array([], str), np.array(["m"])], object)),
    ],
)
def test_an_annotation_that_is_not_kept_is_named(name, value):
    with pytest.warns(UserWarning, match=rf": {name}\."):
        sys = from_object(matlab("ss", outer={f"{name}_": value}, **LAG), None)
    assert_close(sys(Z).item(), 1 / (Z + 1))


@pytest.mark.filterwarnings("error")
def test_empty_annotations_raise_no_warning():
    blank = {"Name_": np.array([""]), "UserData": np.zeros((0, 0)), "InputGroup_": np.array([None])}
    sys = from_object(matlab("ss", outer=blank, **LAG, StateName=cells([])), None)
    assert_close(sys(Z).item(), 1 / (Z + 1))


@pytest.mark.parametrize(("name", "version"), [("a.npz", "5"), ("a.mat", "5"), ("a.mat", "7.3")])
def test_whole_systems_are_saved(name, version, tmp_path):
    data = jc.FrequencyData([1.0, 2.0], np.arange(8).reshape(2, 2, 2) * 1j, dt=0.5)
    outer = jc.PID(2.0, 1.0, bounds={"kp": (0, 3)})
    for sys in (jc.named(data, "u", ["é", 'b"']), jc.feedback(jc.delay(0.3) / s), cascade(outer)):
        jc.save(tmp_path / name, sys, mat_version=version)
        assert eqx.tree_equal(jc.load(tmp_path / name), sys)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.mtx"])
def test_names_need_no_new_format(name, tmp_path):
    sys = jc.named(jc.StateSpace(-1, [[1, 2]], 1), ["line\nbreak", "%ü"], "y")
    jc.save(tmp_path / name, sys)
    assert eqx.tree_equal(jc.load(tmp_path / name), sys)
    assert name != "a.npz" or np.load(tmp_path / name)["jaxctrl_format"] == 1
