"""Sets of Matrix Market files, one a matrix: `stem.A`, `stem.A.mtx`, `stem_A.mtx` or `A.mtx`."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .atomic import replacing
from .limits import check_size
from .text import decoded

KIND = "a Matrix Market set"
_MEMBER = re.compile(r"(?:(.*)[._-])?([abcdemk]|cv|dt|ts)(?:\.mtx|\.mm)?", re.IGNORECASE)
_VERSION = re.compile(r"^%\s*(jaxctrl_format) (\d+)", re.MULTILINE)
_ABOUT = re.compile(r"^%\s*(jaxctrl_about) (.*)", re.MULTILINE)
_NUMBER = r"-?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
# Fortran writes 1.5D+02, and leaves out the letter of a three-digit exponent, as in 1.5-101.
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD](?=[-+\d])|(?=[-+]\d{3}(?!\S)))")


def _sets(folder: Path) -> dict[str, dict[str, Path]]:
    sets: dict[str, dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else []:
        if (
            file.is_file()
            and not file.name.startswith(".")
            and (match := _MEMBER.fullmatch(file.name))
        ):
            sets.setdefault(match[1] or "", {})[match[2]] = file
    return sets


def _members(path: Path) -> dict[str, Path]:
    if path.is_dir():
        sets = _sets(path)
        models = [stem for stem, members in sets.items() if set("AaMm") & set(members)] or list(
            sets
        )
        if len(models) != 1:
            raise ValueError(f"name one of {', '.join(models)}" if models else "it has no matrices")
        return sets[models[0]]
    sets = _sets(path.parent)
    for stem, members in sets.items():
        if path in members.values() or stem in (path.name, path.name.removesuffix(".mtx")):
            return members
    if path.exists():
        raise ValueError("a model is a .mat file, a .npz file, or files such as name.A and name.B")
    raise FileNotFoundError(f"{path}: no such file")


def read(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    variables = {}
    for name, file in _members(path).items():
        text = decoded(file.read_bytes())
        try:
            variables[name] = _parse(name, text)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{file.name}: {error}") from error
        variables |= {key: np.asarray(int(value)) for key, value in _VERSION.findall(text)}
        variables |= {key: np.frombuffer(x.encode(), np.uint8) for key, x in _ABOUT.findall(text)}
    return {name: value for name, value in variables.items() if wanted(name)}


def _parse(name: str, text: str) -> Any:
    """SciPy would read a malformed number up to its first fault, so each line is checked first."""
    import scipy.io

    lines = {
        k: " ".join(line.split()) for k, line in enumerate(text.splitlines(), 1) if line.strip()
    }
    header = lines.pop(min(lines)) if lines else ""
    places = [k for k, line in lines.items() if line[0] != "%"]
    body = _FORTRAN.sub("e", "\n".join(lines[k] for k in places))
    body = re.sub(r"(?<!\S)\+(?=[\w.])", "", body)

    def refuse(row: int, fault: str) -> NoReturn:
        raise ValueError(f"line {places[row]}, {lines[places[row]][:40]!r}, {fault}")

    data = f"{header}\n{body}\n".encode()
    rows, columns, stored, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    check_size(name, (rows, columns), stored, len(data) // 500 + 1)
    if rows * columns == 0:
        return np.zeros((rows, columns))
    indices, values = 2 * (layout == "coordinate"), {"pattern": 0, "complex": 2}.get(field, 1)
    form = re.compile(" ".join([r"\d+"] * indices + [_NUMBER] * values), re.ASCII | re.IGNORECASE)
    seen = set()
    for row, line in enumerate(body.split("\n")[1:], 1):
        if not form.fullmatch(line):
            stray = re.search(r"[^\w\s.+-]", line)
            wanted = f"should have {indices + values} well-formed numbers"
            refuse(row, f"has an unexpected {stray[0]!r}" if stray else wanted)
        if field == "integer" and not float(line.split()[-1]).is_integer():
            refuse(row, "has a fraction, but the header says integer")
        if indices and symmetry != "general":
            i, j = map(int, line.split()[:2])
            if i != j and (j, i) in seen:
                refuse(row, f"mirrors an earlier entry, but a {symmetry} file holds one triangle")
            seen.add((i, j))
    data = re.sub(rb"(?i)\binteger\b", b"real", data, count=1) if field == "integer" else data
    return scipy.io.mmread(io.BytesIO(data), spmatrix=False)


def write(path: Path, variables: dict[str, Any]) -> None:
    """Write `stem.X.mtx` for a path `stem.mtx`, or `X.mtx` in a folder."""
    import scipy.io

    in_folder = path.is_dir() or not path.suffix
    if in_folder:
        path.mkdir(exist_ok=True)
    folder, stem = (path, "") if in_folder else (path.parent, path.stem)
    names = [name for name in variables if _MEMBER.fullmatch(name)]
    comment = "\n".join(
        f"{key} {x.tobytes().decode() if x.dtype == np.uint8 else int(x)}"
        for key, x in variables.items()
        if key not in names
    )
    files = [folder / f"{stem}{'.' if stem else ''}{name}.mtx" for name in names]
    # An E left over from the model that this one replaces would change it.
    stale = [x for x in _sets(folder).get(stem, {}).values() if x not in files]
    if foreign := [x.name for x in stale if not _VERSION.search(x.read_text(errors="replace"))]:
        raise FileExistsError(f"{path}: {', '.join(foreign)} would become part of this model")
    with replacing(*files, *stale) as drafts:
        for name, draft in zip(names, drafts, strict=False):
            M = variables[name].astype(np.promote_types(variables[name].dtype, np.float64))
            M = M if scipy.sparse.issparse(M) else np.atleast_2d(M)
            M = scipy.sparse.coo_array(M) if 0 in M.shape else M
            scipy.io.mmwrite(draft, M, comment=comment, precision=17, symmetry="general")
