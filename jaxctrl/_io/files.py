"""Reading and writing model files: which variables make a system, whatever the container."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from .._core.executor import entry
from .._core.matrix_free import MatrixFree
from .._core.warn import warn
from .._linalg.sparse.superlu import to_scipy_sparse
from .._systems.base import AbstractSystem
from .._systems.second_order import SecondOrder
from .._systems.state_space import StateSpace, to_ss
from . import matlab, matrix_market, npz
from .atomic import replacing
from .limits import check_model

FORMAT_VERSION = 1
VERSION_KEY = "jaxctrl_format"
_DELAYS = {"inputdelay", "outputdelay", "iodelay", "internaldelay"}
_WANTED = {"a", "b", "c", "d", "e", "m", "k", "cv", "dt", "ts", "tuning", VERSION_KEY, *_DELAYS}


@entry
def load(path: str | os.PathLike, *, dt: float | None = None) -> StateSpace | SecondOrder:
    """Read a system from a .mat file (up to v7.3), a .npz file, or a Matrix Market set.

    The variables A, B, C, D and E may be in either case, of any numeric type, and sparse. D must
    have the case of B or C, and E that of A; any other is ignored with a warning, as a delay is. A
    missing D is zero, a missing E the identity, and a missing C is Bᵀ, with a warning. `dt`
    overrides the sampling period that the file stores as `dt` or `Ts`; 0 means continuous time. A
    Matrix Market set is named by its folder, its common stem, or any of its files. A file with M
    and K but no A gives a `SecondOrder`, whose D is the damping. Nothing is unpickled.
    """
    path = Path(path).expanduser()
    variables = read_variables(path, _WANTED)
    try:
        return _assemble(variables, dt, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_variables(path: Path, wanted: set[str] | None) -> dict[str, Any]:
    """The arrays of a file whose lower-case names are `wanted`, after a check of its version."""
    suffix = path.suffix.lower()
    reader = {".mat": matlab, ".npz": npz}.get(suffix, matrix_market)
    if reader is not matrix_market and not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        variables = reader.read(path, lambda name: wanted is None or name.lower() in wanted)
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:  # The parsers raise a dozen types on damaged files.
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path}: cannot be read as {reader.KIND}: {cause}") from error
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
    for key, value in variables.items():
        if key.lower() in _DELAYS and (value.dtype.kind not in "biuf" or abs(value).sum()):
            warn(f"{path}: {key} was ignored, so the model has no delay; pade can add one")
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
    if mechanical:
        if dt:
            raise ValueError("is a second-order model, which cannot have a sampling period")
        return SecondOrder(A, D, E, B, C, Cv=_matrix(variables, "Cv"))
    if D is not None and D.shape in ((), (1, 1)) and D.dtype.kind in "biuf" and D.sum() == 0:
        D = None
    return StateSpace(A, B, C, D, E=E, dt=dt)


def to_host(M: Any) -> Any:
    """A NumPy array or a SciPy sparse matrix."""
    if isinstance(M, MatrixFree):
        raise ValueError("a matrix-free system has no entries to save")
    return to_scipy_sparse(M.data, M.indices, M.shape) if isinstance(M, BCOO) else np.asarray(M)


@entry
def save(path: str | os.PathLike, sys: AbstractSystem, *, mat_version: str = "5") -> None:
    """Write a state-space or second-order form, for `load`. The ending of `path` picks the format.

    `model.mat` is MATLAB's format (`mat_version` "5", or "7.3" with h5py) and `model.npz` NumPy's.
    `model.mtx` writes the Matrix Market set `model.A.mtx`, `model.B.mtx` and so on, and a folder
    gets `A.mtx`, `B.mtx` and so on. Files are replaced only once all are written in full.
    """
    path = Path(path).expanduser()
    if mat_version not in ("5", "7.3"):
        raise ValueError(f'mat_version must be "5" or "7.3", not {mat_version!r}')
    system = to_ss(sys)
    matrices = system._model()._asdict()
    if isinstance(sys, SecondOrder):
        matrices = {name: getattr(sys, name) for name in ("M", "D", "K", "B", "C", "Cv")}
    variables = {name: to_host(M) for name, M in matrices.items() if M is not None}
    variables["dt"] = np.asarray(0.0 if system.dt is None else system.dt, np.float64)
    variables[VERSION_KEY] = np.asarray(float(FORMAT_VERSION))
    suffix = path.suffix.lower()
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
