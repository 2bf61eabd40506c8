"""NumPy's .npz. A sparse X is stored as X.data, X.row, X.col and X.shape."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .limits import check_size

KIND = "a NumPy .npz file"


def read(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    arrays, size = {}, path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            key = member.removesuffix(".npy")
            if not wanted(key.partition(".")[0]):
                continue
            with archive.open(member) as file:
                first = np.lib.format.read_magic(file) == (1, 0)
                header = "read_array_header_1_0" if first else "read_array_header_2_0"
                shape, _, dtype = getattr(np.lib.format, header)(file)
                if dtype.hasobject:
                    raise ValueError(f"{key} is a pickled object, and those are never loaded")
                check_size(key, shape, None, size)
                file.seek(0)
                arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
    for name in [key.removesuffix(".row") for key in arrays if key.endswith(".row")]:
        data, row, col, shape = (arrays.pop(f"{name}.{x}") for x in ("data", "row", "col", "shape"))
        check_size(name, shape.tolist(), data.size, size)
        arrays[name] = scipy.sparse.coo_array((data, (row, col)), shape=tuple(shape))
    return arrays


def write(path: Path, variables: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        if scipy.sparse.issparse(value):
            value = value.tocoo()
            arrays |= {f"{name}.{x}": getattr(value, x) for x in ("data", "row", "col", "shape")}
        else:
            arrays[name] = value
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)
