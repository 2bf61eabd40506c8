"""Model files, as we and other programs write them."""

import os

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc
from references.checks import assert_close, assert_same_system
from references.data import DATA
from references.models import random_model
from tests.marks import needs_data

pytestmark = pytest.mark.quick


TARGETS = [("m.mat", "5"), ("m.mat", "7.3"), ("m.npz", "5"), ("m.mtx", "5"), ("folder", "5")]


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
        assert_same_system(jc.load(tmp_path / name), system)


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
    assert_same_system(jc.load(tmp_path / name), old)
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
    assert_same_system(jc.load(tmp_path / "struct.mat"), expected)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        for name, value in fields.items():
            file[name] = np.transpose(value)
    assert_same_system(jc.load(tmp_path / "new.mat", dt=0.25), expected)


def test_matrix_market_as_editors_save_it(tmp_path):
    text = "%%MatrixMarket matrix array real general\r\n% é\r\n1 1\r\n{}\r\n\r\n"
    for name, encoding in (("A", "utf-16"), ("B", "utf-8-sig"), ("C", "latin-1")):
        (tmp_path / f"m_{name}.mtx").write_bytes(text.format("1.5D+02").encode(encoding))
    assert_same_system(jc.load(tmp_path), jc.StateSpace(150, 150, 150))
    (tmp_path / "m_A.mtx").write_text(text.format("1,5"))
    with pytest.raises(ValueError, match="m_A.mtx: line 4, .* unexpected ','"):
        jc.load(tmp_path)
    (tmp_path / "m_A.mtx").write_text(text.replace("1 1", "99999 99999").format(1))
    with pytest.raises(ValueError, match="cannot hold"):
        jc.load(tmp_path)


def test_bad_files_get_one_line(tmp_path, rng):
    np.savez(tmp_path / "pickle.npz", A=np.array([{}]), B=1, C=1)
    np.savez(tmp_path / "future.npz", A=1, B=1, C=1, jaxctrl_format=99)
    np.savez(tmp_path / "shapes.npz", A=np.eye(2), B=np.eye(3), C=np.eye(2))
    (tmp_path / "notes.doc").write_text("text")
    cases = {"pickle.npz": "pickled", "future.npz": "upgrade", "shapes.npz": "B has shape"}
    for name, version in TARGETS[:3]:
        path = tmp_path / f"{version}{name}"
        jc.save(path, jc.StateSpace(*random_model(rng)), mat_version=version)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        cases[path.name] = "cannot be read"
    for name, message in (cases | {"notes.doc": "a model is"}).items():
        with pytest.raises(ValueError, match=f"{name}: .*{message}") as caught:
            jc.load(tmp_path / name)
        assert "\n" not in str(caught.value)


def test_a_sparse_header_cannot_claim_a_huge_model(tmp_path):
    for name, shape in (("A", "90000000 90000000"), ("B", "90000000 50"), ("C", "1 90000000")):
        header = "%%MatrixMarket matrix coordinate real general"
        (tmp_path / f"{name}.mtx").write_text(f"{header}\n{shape} 1\n1 1 1.0\n")
    with pytest.raises(ValueError, match="claims 90000000 states"):
        jc.load(tmp_path)


@pytest.mark.parametrize("stray", ["d", "e"])
def test_a_stray_variable_is_ignored_aloud(stray, tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"sys": {"A": -1.0, "B": 1.0, "C": 2.0, stray: 0.5}})
    with pytest.warns(UserWarning, match=f"{stray} was ignored"):
        assert jc.load(tmp_path / "m.mat")(1).tolist() == [[1]]


def test_a_delay_beside_the_matrices_is_kept(tmp_path):
    scipy.io.savemat(
        tmp_path / "m.mat", {"sys": {"A": -1.0, "B": 1.0, "C": 2.0, "InputDelay": 0.5}}
    )
    assert jc.load(tmp_path / "m.mat")(1).item() == pytest.approx(np.exp(-0.5))


def test_d_takes_the_case_of_b_and_c_and_e_that_of_a(tmp_path):
    variables = {"A": -1.0, "E": 3.0, "b": 1.0, "c": 2.0, "d": 0.5, "D": 7.0, "InputDelay": 0}
    scipy.io.savemat(tmp_path / "m.mat", variables)
    assert jc.load(tmp_path / "m.mat")(1).tolist() == [[1]]


def test_unrelated_text_in_a_v73_file(tmp_path):
    jc.save(tmp_path / "m.mat", jc.StateSpace(-1, 1, 2), mat_version="7.3")
    with h5py.File(tmp_path / "m.mat", "a") as file:
        file["m"], file["k"] = np.uint16([[104], [105]]), np.uint32([[1, 2]])
        file["m"].attrs["MATLAB_class"] = np.bytes_("char")
        file["k"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    assert jc.load(tmp_path / "m.mat")(1).tolist() == [[1]]


@pytest.mark.parametrize(
    "kind, lines, value",
    [
        ("real general", ["1 1 1.5-101"], 1.5e-101),
        ("real general", ["+1\u00a01\u00a0+1.5"], 1.5),
        ("integer general", ["1 1 1e3"], 1000),
        ("real general", ["1 1 1.5.3"], None),
        ("real general", ["1 1 1e"], None),
        ("real general", ["1.5 1 2"], None),
        ("integer general", ["1 1 1e-3"], None),
        ("real symmetric", ["2 1 3", "1 2 3"], None),
    ],
)
def test_matrix_market_numbers_are_right_or_refused_by_line(kind, lines, value, tmp_path):
    jc.save(tmp_path, jc.StateSpace(-np.eye(2), [1, 1], [1, 1]))
    text = [f"%%MatrixMarket matrix coordinate {kind}", "% a note", f"2 2 {len(lines)}", *lines]
    (tmp_path / "A.mtx").write_text("\n".join(text), encoding="utf-8")
    if value is None:
        with pytest.raises(ValueError, match=f"line {len(text)}"):
            jc.load(tmp_path)
    else:
        assert jc.load(tmp_path).A.todense()[0, 0] == value
