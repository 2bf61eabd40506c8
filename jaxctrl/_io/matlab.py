"""MATLAB's .mat: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import contextlib
import functools
import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .limits import check_size

KIND = "a MATLAB file"
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEADER = b"MATLAB 7.3 MAT-file, written by jaxctrl".ljust(116) + bytes(8) + b"\x00\x02IM"


def _h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ImportError("MATLAB v7.3 files need h5py: pip install h5py") from None
    return h5py


def read(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The wanted variables or, if there is no A among them, the fields of the struct with one."""
    import scipy.io

    with path.open("rb") as file:
        start = file.read(520)
    if _HDF5 in (start[:8], start[512:]):
        return _read_hdf5(path, wanted)
    if len(start) < 128:
        raise ValueError("it is too short")
    try:
        listing = scipy.io.whosmat(path)
    except TypeError:  # SciPy cannot list objects.
        listing = None
    names = None
    if listing is not None:
        listing = [entry for entry in listing if wanted(entry[0]) or entry[2] == "struct"]
        for name, shape, kind in listing:
            check_size(name, shape, 0 if kind == "sparse" else None, path.stat().st_size)
        names = [name for name, _, _ in listing]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # Each object is.
        found = scipy.io.loadmat(path, variable_names=names, spmatrix=False)
    for value in found.values():
        if scipy.sparse.issparse(value) and value.format == "csc":
            value.check_format(full_check=True)
    if _has_A(found):
        return {name: value for name, value in found.items() if wanted(name)}
    structs = {
        name: {field: value[field].item() for field in value.dtype.names}
        for name, value in found.items()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    }
    found = _choose(found, structs)
    return {name: value for name, value in found.items() if wanted(name)}


def read_all(path: Path) -> dict[str, Any]:
    """Every variable, with its objects, which only mat-io can decode."""
    import scipy.io

    with path.open("rb") as file:
        start, size = file.read(520), path.stat().st_size
    if is_hdf5 := _HDF5 in (start[:8], start[512:]):
        with _h5py().File(path, "r") as file:
            file.visit_links(functools.partial(_check_link, file, size))
            has_objects = "#subsystem#" in file
    else:
        has_objects = bool(start[116:124].strip(b"\0 "))
        with contextlib.suppress(TypeError):  # SciPy cannot list objects.
            for name, shape, kind in scipy.io.whosmat(path):
                check_size(name, shape, 0 if kind == "sparse" else None, size)
    if not (has_objects or is_hdf5):
        found = scipy.io.loadmat(path, spmatrix=False)
    elif importlib.util.find_spec("matio"):
        import matio

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of classes that are no concern of ours.
            found = matio.load_from_mat(path, spmatrix=False)
    else:
        raise ImportError(f'{path}: MATLAB\'s objects need the extra "matlab": pip install mat-io')
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _check_link(file: Any, size: int, name: str) -> None:
    h5py = _h5py()
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is a link, which may lead outside the file")
    if isinstance(node := file[name], h5py.Dataset):
        _check_dataset(name, node, size)


def _check_dataset(name: str, dataset: Any, size: int) -> None:
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{name} is stored outside the file")
    check_size(name, dataset.shape[::-1], None, size)


def _has_A(names: Any) -> bool:
    return "A" in names or "a" in names


def has_model(names: Any) -> bool:
    return _has_A(names) or {"m", "k"} <= {name.lower() for name in names}


def _choose(top: Any, structs: dict[str, Any]) -> Any:
    models = [name for name, fields in structs.items() if _has_A(fields)]
    return structs[models[0]] if len(models) == 1 else top


def _read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    h5py, size = _h5py(), path.stat().st_size

    def members(group: Any) -> dict[str, Any]:
        # Links may lead to other files.
        return {x: group[x] for x in group if isinstance(group.get(x, getlink=True), h5py.HardLink)}

    def numbers(name: str, dataset: Any) -> np.ndarray:
        _check_dataset(name, dataset, size)
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def matrix(name: str, node: Any) -> Any:
        kind = node.attrs.get("MATLAB_class")
        if kind in (b"char", b"cell", b"struct") or "MATLAB_object_decode" in node.attrs:
            # As SciPy gives text. It is an error only if the model turns out to need it.
            return np.array("not numbers")
        if "MATLAB_sparse" not in node.attrs:
            values = numbers(name, node)
            return np.zeros(values.astype(int)) if node.attrs.get("MATLAB_empty") else values.T
        parts = {key: numbers(name, part) for key, part in members(node).items()}
        shape = int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
        check_size(name, shape, 0, size)
        rows, starts = parts.get("ir", np.zeros(0)).astype(int), parts["jc"].astype(int)
        result = scipy.sparse.csc_array((parts.get("data", np.zeros(0)), rows, starts), shape)
        result.check_format(full_check=True)
        return result

    with h5py.File(path, "r") as file:
        top = members(file)
        if not _has_A(top):
            structs = {x: n for x, n in top.items() if n.attrs.get("MATLAB_class") == b"struct"}
            top = _choose(top, {name: members(node) for name, node in structs.items()})
        return {name: matrix(name, node) for name, node in top.items() if wanted(name)}


def write(path: Path, variables: dict[str, Any], version: str) -> None:
    # MATLAB's sparse matrices are double, and would widen the rest on loading anyway.
    import scipy.io

    variables = {
        name: M.astype(np.promote_types(M.dtype, np.float64)) if scipy.sparse.issparse(M) else M
        for name, M in variables.items()
    }
    if version == "5":
        scipy.io.savemat(path, variables, appendmat=False, do_compression=True)
        return
    with _h5py().File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["data"] = _compound(value.data)
                node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
            elif value.size == 0:
                node = file.create_dataset(name, data=np.array(value.shape, np.uint64))
                node.attrs["MATLAB_empty"] = np.uint8(1)
            else:
                node = file.create_dataset(name, data=_compound(np.atleast_2d(value).T))
            kind = {"f": "single", "F": "single", "B": "uint8"}.get(value.dtype.char, "double")
            node.attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("rb+") as raw:
        raw.write(_HEADER)


def _compound(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "c":
        return values
    part = values.real.dtype
    return np.ascontiguousarray(values).view([("real", part), ("imag", part)])
