"""Model files, converters and the command."""

import os
import subprocess
import sys

import control
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxctrl as jc
from jaxctrl._cli import main

from .data import DATA, needs_data
from .reference import assert_close, random_model

pytestmark = pytest.mark.quick
TARGETS = [("m.mat", "5"), ("m.mat", "7.3"), ("m.npz", "5"), ("m.mtx", "5"), ("folder", "5")]


def dense(M):
    return M.todense() if isinstance(M, BCOO) else M


def assert_same(a, b):
    for name in ("A", "B", "C", "D", "E", "dt"):
        x, y = getattr(a, name), getattr(b, name)
        assert type(x) is type(y)
        np.testing.assert_array_equal(dense(x), dense(y), strict=True)


@pytest.mark.parametrize(("name", "version"), TARGETS)
def test_round_trips_are_exact_and_replace_each_other(name, version, rng, tmp_path):
    A, B, C, D = random_model(rng, complex_=True)
    sparse = scipy.sparse.csr_array
    for system in (
        jc.StateSpace(sparse(np.triu(A)), B, C, D, E=sparse(np.eye(6)), dt=0.1),
        jc.StateSpace(*random_model(rng)),
        jc.StateSpace([], [], [], [[0.0, 2.0]]),
    ):
        jc.save(tmp_path / name, system, mat_version=version)
        assert_same(jc.load(tmp_path / name), system)


@pytest.mark.parametrize(("name", "version"), TARGETS)
def test_a_failed_save_keeps_the_old_model(name, version, rng, tmp_path, monkeypatch):
    old = jc.StateSpace(*random_model(rng))
    jc.save(tmp_path / name, old, mat_version=version)
    before, calls = sorted(tmp_path.rglob("*")), []

    def fail_late(descriptor):
        calls.append(descriptor)
        if len(calls) == 3 or name.endswith(("mat", "npz")):
            raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail_late)
    with pytest.raises(OSError, match="disk full"):
        jc.save(tmp_path / name, jc.StateSpace(*random_model(rng)), mat_version=version)
    assert_same(jc.load(tmp_path / name), old)
    assert sorted(tmp_path.rglob("*")) == before


@needs_data
@pytest.mark.filterwarnings("ignore:.*has no C")
def test_every_published_model_loads_as_saved():
    paths = [p for p in DATA.glob("mor/*.mat") if p.stem not in ("LF10", "Orr-Som")]
    assert len(paths) >= 15
    for path in paths:
        raw = {k.upper(): v for k, v in scipy.io.loadmat(path, spmatrix=False).items()}
        raw.setdefault("C", raw["B"].T)
        system, x = jc.load(path), np.cos(np.arange(raw["A"].shape[0]))
        for name in {"A", "C", "E"} & set(raw):
            assert_close(getattr(system, name) @ x, raw[name] @ x)
        assert_close(x @ system.B, raw["B"].T @ x)


@needs_data
def test_published_oddities():
    folder = DATA / "mor" / "rail_1357_mtx"
    expected = jc.load(DATA / "mor" / "rail_1357.mat")
    for path in (folder, folder / "rail_1357_c60", folder / "rail_1357_c60.E"):
        assert_close(jc.load(path).E.todense(), expected.E.todense())
    with pytest.warns(UserWarning, match="no C"):
        jc.load(DATA / "mor" / "MNA_1.mat")
    with pytest.raises(ValueError, match="no matrix named B or C"):
        jc.load(DATA / "mor" / "Orr-Som.mat")
    assert jc.load(DATA / "mor" / "LF10.mat").n_states == 36
    assert jc.load(DATA / "mor" / "heat-disc.mat", dt=0.5).dt == 0.5
    assert jc.load(DATA / "plants" / "dtdsx_1_2_laub3.npz").dt == 1


def test_files_as_matlab_users_save_them(tmp_path):
    fields = {"a": np.int16([[-2, 1], [0, -3]]), "b": np.uint8([[0], [200]]), "c": [[1, 0]]}
    expected = jc.StateSpace([[-2, 1], [0, -3]], [0, 200], [1, 0], dt=0.25)
    scipy.io.savemat(tmp_path / "struct.mat", {"plant": fields | {"e": [], "d": 0, "Ts": 0.25}})
    assert_same(jc.load(tmp_path / "struct.mat"), expected)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, value in fields.items():
            file[name] = np.transpose(value)
    assert_same(jc.load(tmp_path / "new.mat", dt=0.25), expected)


def test_matrix_market_as_editors_save_it(tmp_path):
    text = "%%MatrixMarket matrix array real general\r\n% é\r\n1 1\r\n{}\r\n\r\n"
    for name, encoding in (("A", "utf-16"), ("B", "utf-8-sig"), ("C", "latin-1")):
        (tmp_path / f"m_{name}.mtx").write_bytes(text.format("1.5D+02").encode(encoding))
    assert_same(jc.load(tmp_path), jc.StateSpace(150, 150, 150))
    (tmp_path / "m_A.mtx").write_text(text.format("1,5"))
    with pytest.raises(ValueError, match="m_A.mtx: unexpected ','"):
        jc.load(tmp_path)
    (tmp_path / "m_A.mtx").write_text(text.replace("1 1", "99999 99999").format(1))
    with pytest.raises(ValueError, match="cannot hold"):
        jc.load(tmp_path)


def test_bad_files_get_one_line(tmp_path, rng):
    np.savez(tmp_path / "pickle.npz", A=np.array([{}]), B=1, C=1)
    np.savez(tmp_path / "future.npz", A=1, B=1, C=1, jaxctrl_format=99)
    np.savez(tmp_path / "shapes.npz", A=np.eye(2), B=np.eye(3), C=np.eye(2))
    (tmp_path / "notes.txt").write_text("text")
    cases = {"pickle.npz": "pickled", "future.npz": "upgrade", "shapes.npz": "B has shape"}
    for name, version in TARGETS[:3]:
        path = tmp_path / f"{version}{name}"
        jc.save(path, jc.StateSpace(*random_model(rng)), mat_version=version)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        cases[path.name] = "cannot be read"
    for name, message in (cases | {"notes.txt": "a model is"}).items():
        with pytest.raises(ValueError, match=f"{name}: .*{message}") as caught:
            jc.load(tmp_path / name)
        assert "\n" not in str(caught.value)


def test_a_sparse_header_cannot_claim_a_huge_model(tmp_path):
    for name, shape in (("A", "90000000 90000000"), ("B", "90000000 50"), ("C", "1 90000000")):
        header = "%%MatrixMarket matrix coordinate real general"
        (tmp_path / f"{name}.mtx").write_text(f"{header}\n{shape} 1\n1 1 1.0\n")
    with pytest.raises(ValueError, match="claims 90000000 states"):
        jc.load(tmp_path)


def test_converters(rng):
    A, B, C, D = random_model(rng)
    system = jc.StateSpace(A, B, C, D, dt=0.1)
    assert_same(jc.from_control(jc.to_control(system)), system)
    assert_same(jc.from_scipy(jc.to_scipy(system)), system)
    E = np.eye(6) + 0.1 * A
    assert_close(
        jc.to_control(jc.StateSpace(A, B, C, D, E=E))(1j), C @ np.linalg.solve(1j * E - A, B) + D
    )
    assert_close(jc.from_control(control.tf(1, [1, 1]))(1j), [[0.5 - 0.5j]])
    assert jc.from_scipy(scipy.signal.dlti([1], [1, 0.5])).dt == 1
    with pytest.raises(ValueError, match="E is singular"):
        jc.to_scipy(jc.StateSpace(1, 1, 1, E=0))
    with pytest.raises(TypeError, match="from_control"):
        jc.freqresp(control.tf(1, [1, 1]), 1.0)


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


def test_importing_starts_no_backend_and_float32_warns_once():
    script = """
import warnings, numpy as np, jax._src.xla_bridge as bridge, jaxctrl as jc
assert not bridge.backends_are_initialized()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    jc.StateSpace([[1.5]], 1, 1)
    assert not caught
    jc.StateSpace(np.eye(1), 1, 1), jc.StateSpace(np.eye(1), 1, 1)
assert len(caught) == 1 and "jax_enable_x64" in str(caught[0].message)
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"JAX_ENABLE_X64": "0"}
    )
