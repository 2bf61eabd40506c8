"""Reading and writing model files: which variables make a system, whatever the container."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from .._core.executor import entry
from .._core.matrix_free import MatrixFree
from .._core.warn import warn
from .._linalg.sparse.superlu import to_scipy_sparse
from .._systems.base import AbstractSystem, check_system
from .._systems.names import UNNAMED, nearest
from .._systems.naming import named
from .._systems.second_order import SecondOrder
from .._systems.state_space import StateSpace, to_ss
from . import matlab, matrix_market, npz, table, touchstone
from .atomic import replacing
from .limits import check_model
from .matlab_objects import fields_of, from_object, is_model, is_object, members, with_delays
from .structured import ABOUT_KEY, as_bytes, build, describe, from_bytes, needs_structure

FORMAT_VERSION = 2
"""The newest. It adds diagrams, delays and data, and is written only for those."""
PLAIN_VERSION = 1
VERSION_KEY = "jaxctrl_format"
_DELAYS = {"inputdelay", "outputdelay", "iodelay", "internaldelay"}
_WANTED = {"a", "b", "c", "d", "e", "m", "k", "cv", "dt", "ts", "tuning", *_DELAYS}


@entry
def load(
    path: str | os.PathLike,
    *,
    dt: float | None = None,
    name: str | None = None,
    frequency_unit: str | None = None,
    magnitude_unit: str | None = None,
    phase_unit: str | None = None,
) -> AbstractSystem:
    """Read a system from a .mat, .npz, Matrix Market, Touchstone or CSV file. Nothing is
    unpickled.

    A .mat file may hold MATLAB's `ss`, `dss`, `tf`, `zpk`, `frd` or `pid` objects, which need
    the extra `matlab`, and which keep their sampling period, delays and signal names. Plain
    matrices A, B, C, D and E may be in either case, of any numeric type, and sparse. A missing
    D is zero, a missing E the identity, and a missing C is Bᵀ, with a warning. A file with M
    and K but no A gives a `SecondOrder`, whose D is the damping.

    Arguments:
    - `path`: the file, or the folder of a Matrix Market set.
    - `dt`: a sampling period in seconds, in place of the one in the file. 0 means continuous
      time.
    - `name`: which of several models to take, as in "sys" or "frf.Pv".
    - `frequency_unit`, `magnitude_unit`, `phase_unit`: the units of a table whose header does
      not give them: "Hz", "rad/s" and the like; "dB" or "ratio"; "deg" or "rad". They are never
      guessed.

    Returns the system. Touchstone and CSV files give `FrequencyData`.

    >>> jc.save("lag.mat", 2 / (jc.s + 1))
    >>> jc.dcgain(jc.load("lag.mat")).tolist()
    [[2.0]]
    """
    path, units = Path(path).expanduser(), table.Units(frequency_unit, magnitude_unit, phase_unit)
    suffix = path.suffix.lower()
    is_table, is_network = (
        suffix in table.SUFFIXES,
        touchstone.SUFFIX.fullmatch(suffix) and not _is_period(path),
    )
    if (any(units) and not is_table) or (name is not None and not is_table and suffix != ".mat"):
        raise ValueError(
            f"{path}: name applies only to .mat and CSV files, and the units to CSV files"
        )
    if is_table or is_network:
        if not path.is_file():
            raise FileNotFoundError(f"{path}: no such file")
        with _blaming(path):
            return table.read(path, name, units, dt) if is_table else touchstone.read(path, dt)
    variables = read_variables(path, _WANTED)
    if suffix == ".mat" and (
        name is not None or not (matlab.has_model(variables) or ABOUT_KEY in variables)
    ):
        with _reading(path, matlab.KIND):
            everything = matlab.read_all(path)
        with _blaming(path):
            if (sys := _from_workspace(everything, name, dt, path)) is not None:
                return sys
    with _blaming(path):
        return _described(variables, dt, path)


def _is_period(path: Path) -> bool:
    """Whether a .ts file is the sampling period of a Matrix Market set, and not Touchstone's."""
    return path.suffix.lower() == ".ts" and any(path.with_suffix(x).exists() for x in (".A", ".a"))


@contextlib.contextmanager
def _blaming(where: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


@contextlib.contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:  # The parsers raise a dozen types on damaged files.
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path}: cannot be read as {kind}: {cause}") from error


def _from_workspace(
    variables: dict[str, Any], name: str | None, dt: float | None, path: Path
) -> Any:
    """The model of that name, or the only one; None if there is none."""
    models = {key: x for key, x in members(variables) if is_model(x)}
    if name is None and len(models) > 1:
        raise ValueError(f"holds several models ({', '.join(models)}); pick one with `name`")
    if name is not None and name not in models:
        raise ValueError(f"holds no model named {name!r}; {nearest(name, models)}")
    for key, x in models.items():
        if name in (None, key):
            with _blaming(key):
                return from_object(x, dt) if is_object(x) else _assemble(fields_of(x), dt, path)
    return None


def _described(variables: dict[str, Any], dt: float | None, path: Path) -> AbstractSystem:
    if ABOUT_KEY not in variables:
        return _assemble(variables, dt, path)
    try:
        if "kind" not in (about := from_bytes(variables[ABOUT_KEY])):
            return named(_assemble(variables, dt, path), *about["names"])
        if dt is not None:
            raise ValueError("holds a whole system, whose sampling period cannot be overridden")
        return build(about, variables)
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise ValueError(f"is damaged: {error!r}") from None


def read_variables(path: Path, wanted: set[str] | None) -> dict[str, Any]:
    """The arrays of a file whose lower-case names are `wanted`, after a check of its version."""
    suffix = path.suffix.lower()
    reader = {".mat": matlab, ".npz": npz}.get(suffix, matrix_market)
    if reader is not matrix_market and not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    with _reading(path, reader.KIND):
        variables = reader.read(
            path,
            lambda name: wanted is None or name.lower() in wanted or name.startswith("jaxctrl_"),
        )
    version = _number(variables, VERSION_KEY)
    if version is not None and version > FORMAT_VERSION:
        raise ValueError(
            f"{path}: has format version {version:g}, and this jaxctrl reads up to "
            f"{FORMAT_VERSION}; upgrade jaxctrl"
        )
    return variables


def _key(variables: dict[str, Any], name: str) -> str | None:
    """That name as the file spells it, in the same case if possible."""
    matches = [key for key in variables if key.lower() == name.lower()]
    return name if name in matches else next(iter(matches), None)


def _find(variables: dict[str, Any], name: str) -> Any:
    """The variable of that name. MATLAB writes [] for "absent"."""
    value = variables.get(_key(variables, name) or "")
    return (
        None if value is None or (name in ("D", "E") and value.shape in ((0, 0), (0,))) else value
    )


def _matrix(variables: dict[str, Any], name: str) -> Any:
    value = _find(variables, name)
    if value is not None and value.dtype.kind not in "biufc":
        raise ValueError(f"{_key(variables, name)} does not hold numbers")
    return value


def _without_strays(variables: dict[str, Any], mechanical: bool, path: Path) -> dict[str, Any]:
    """A saved workspace may hold any d or e. Those of the model have the case of their partners."""
    kept = dict(variables)
    for name, partners in {"D": "MK"}.items() if mechanical else {"D": "BC", "E": "A"}.items():
        found = list(filter(None, (_key(variables, partner) for partner in partners)))
        for key in {name, name.lower()} & set(variables):
            if found and all(key.isupper() != partner.isupper() for partner in found):
                del kept[key]
                if key.swapcase() not in variables:
                    warn(f"{path}: {key} was ignored, as its case is not that of {found[0]}")
    return kept


def _number(variables: dict[str, Any], name: str) -> float | None:
    value = _find(variables, name)
    if value is None or 0 in value.shape:
        return None
    value = value.toarray() if scipy.sparse.issparse(value) else value
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one real number, not {value.dtype} of shape {value.shape}"
        )
    return float(value.item())


def _assemble(variables: dict[str, Any], dt: float | None, path: Path) -> Any:
    mechanical = _key(variables, "A") is None and all(_key(variables, name) for name in "MK")
    variables = _without_strays(variables, mechanical, path)
    A, B, C, D, E = (_matrix(variables, name) for name in ("MBCDK" if mechanical else "ABCDE"))
    if A is None and "tuning" in variables:
        raise ValueError("holds a result of tuning; read it with load_tuning")
    missing = [name for name, M in (("A", A), ("B", B)) if M is None]
    if missing:
        missing += ["C"] if C is None else []
        raise ValueError(f"has no matrix named {' or '.join(missing)}")
    if C is None:
        warn(f"{path} has no C, so C is taken to be the transpose of B")
        C = B.T
    if scipy.sparse.issparse(A) or scipy.sparse.issparse(B) or scipy.sparse.issparse(C):
        stored = sum(X.size for X in (A, B, C, E) if X is not None)
        check_model(
            max((*A.shape, *B.shape[:1], *C.shape[1:], 0)),
            stored,
            max((*B.shape[1:], *C.shape[:-1], 1)),
        )
    if dt is None:
        dt = _number(variables, "dt")
        dt = _number(variables, "Ts") if dt is None else dt
        dt = 1.0 if dt == -1 else dt  # MATLAB's "discrete, period unspecified"
    delays = {key.lower(): x for key, x in variables.items() if key.lower() in _DELAYS}
    if np.any(delays.pop("internaldelay", 0)):
        raise ValueError(
            "has an InternalDelay, which plain matrices cannot place; save the ss object"
        )
    if mechanical:
        if dt:
            raise ValueError("is a second-order model, which cannot have a sampling period")
        return with_delays(SecondOrder(A, D, E, B, C, Cv=_matrix(variables, "Cv")), delays)
    if D is not None and D.shape in ((), (1, 1)) and D.dtype.kind in "biuf" and D.sum() == 0:
        D = None
    return with_delays(StateSpace(A, B, C, D, E=E, dt=dt), delays)


def to_host(M: Any) -> Any:
    """A NumPy array or a SciPy sparse matrix."""
    if isinstance(M, MatrixFree):
        raise ValueError("a matrix-free system has no entries to save")
    return to_scipy_sparse(M.data, M.indices, M.shape) if isinstance(M, BCOO) else np.asarray(M)


def _matrices(sys: AbstractSystem) -> dict[str, Any]:
    system = to_ss(sys)
    matrices = system._model()._asdict()
    if isinstance(sys, SecondOrder):
        matrices = {name: getattr(sys, name) for name in ("M", "D", "K", "B", "C", "Cv")}
    variables = {name: to_host(M) for name, M in matrices.items() if M is not None}
    variables["dt"] = np.asarray(0.0 if system.dt is None else system.dt, np.float64)
    return variables | (
        {} if sys._names == UNNAMED else {ABOUT_KEY: as_bytes({"names": sys._names})}
    )


@entry
def save(path: str | os.PathLike, sys: AbstractSystem, *, mat_version: str = "5") -> None:
    """Write a system, with its names, to a file that `load` reads.

    Arguments:
    - `path`: its ending picks the format. `model.mat` is MATLAB's and `model.npz` NumPy's.
      `model.mtx` writes the Matrix Market set `model.A.mtx`, `model.B.mtx` and so on, and a
      folder gets `A.mtx`, `B.mtx` and so on. Files are replaced only once all are written in
      full.
    - `sys`: a rational system is written as its matrices. Diagrams, delays, uncertain systems
      and frequency data are kept whole, in a .mat or .npz file; a controller of your own in a
      diagram becomes its matrices.
    - `mat_version`: "5", or "7.3", which needs h5py.

    >>> jc.save("plant.npz", jc.delay(0.5) / (jc.s + 1))
    """
    path = Path(path).expanduser()
    if mat_version not in ("5", "7.3"):
        raise ValueError(f'mat_version must be "5" or "7.3", not {mat_version!r}')
    suffix, variables = path.suffix.lower(), dict[str, Any]()
    if whole := needs_structure(check_system(sys)):
        if suffix not in (".mat", ".npz"):
            raise ValueError(f"{path}: a {type(sys).__name__} needs a .mat or .npz file")
        variables[ABOUT_KEY] = as_bytes(describe(sys, variables))
    else:
        variables = _matrices(sys)
    variables[VERSION_KEY] = np.asarray(float(FORMAT_VERSION if whole else PLAIN_VERSION))
    if path.is_dir() or suffix in ("", ".mtx"):
        matrix_market.write(path, variables)
    elif suffix in (".mat", ".npz"):
        with replacing(path) as (draft,):
            if suffix == ".npz":
                npz.write(draft, variables)
            else:
                matlab.write(draft, variables, mat_version)
    else:
        raise ValueError(f"{path}: the name must end in .mat, .npz or .mtx, or be a folder")
