"""A frequency response in a table, as analysers and spreadsheets export it."""

import collections
import csv
import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._systems.frequency_data import FrequencyData
from .text import HERTZ, NUMBER, from_polar, lines_of

SUFFIXES = ".csv", ".tsv", ".txt"
_DELIMITERS = "\t", ";", ",", "|", " "
# A spreadsheet's errors, such as #N/A and #DIV/0!, start as a comment does.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)|%|!|//")
_CHANNEL = re.compile(r"_y(\d{1,4})_u(\d{1,4})$")
_RADIANS_A_SECOND = {"rad/s": 1.0, "rpm": np.pi / 30} | {x: 2 * np.pi * k for x, k in HERTZ.items()}
_ROLES = {
    "phase": r"phase|phs|pha|angle|arg|phi|deg|degrees?|°|φ",
    "frequency": r"freq\w*|omega|ω|f|w|[kmg]?hz|rpm",
    "magnitude": r"mag\w*|gain|amp\w*|abs|modulus|ratio|db",
    "real": r"re|real",
    "imaginary": r"im|imag\w*",
}
_UNITS = {
    "frequency": {"rad/s": r"rad (s|sec|second|per sec\w*)", "rpm": "rpm", **{x: x for x in HERTZ}},
    "magnitude": {"db": "db", "ratio": r"ratio|abs|absolute|lin|linear|v v|magnitude y\d+ u\d+"},
    "phase": {"deg": r"deg|degrees?|°", "rad": r"rad|radians?"},
}
# Words that change a column's sign or its origin.
_NOT_ITSELF = {"frequency": "period", "magnitude": r"atten\w*|loss|squared", "phase": "lag|margin"}
_LOGARITHM = r"log\w*|lg|ln"


class Units(NamedTuple):
    """As the caller gives them; None leaves one to the header."""

    frequency: str | None = None
    magnitude: str | None = None
    phase: str | None = None


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(
        csv.reader(
            [line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True
        ),
        [],
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.replace(",", ".")))


def _is_data(cells: list[str]) -> bool:
    """Whether a row has numbers enough for a frequency and a response."""
    return sum(map(_is_number, cells)) >= 3


def _is_damaged(cells: list[str], below: list[str]) -> bool:
    """Whether a row is like the data below it, but for a bad or a missing cell."""
    starts_well = _is_number(cells[0]) and 2 <= len(cells) <= len(below)
    return starts_well or (len(cells) == len(below) and all(map(_is_number, cells[1:])))


def _split(lines: list[str]) -> tuple[list[list[str]], list[tuple[int, list[str]]]]:
    """The rows above the data, and the rows of data with their line numbers."""
    tail = [line for line in lines if line.strip()][-50:]
    delimiter = max(_DELIMITERS, key=lambda x: sum(_is_data(_cells(line, x)) for line in tail))
    rows = [(k, cells) for k, line in enumerate(lines, 1) if (cells := _cells(line, delimiter))]
    is_comment = [bool(_COMMENT.match(cells[0])) for _, cells in rows]
    first = next(
        (i for i, (_, cells) in enumerate(rows) if _is_data(cells) and not is_comment[i]), None
    )
    if first is None:
        raise ValueError("has no rows with a frequency and two more numbers")
    # A first row with a bad cell is data too, which must be refused rather than passed over.
    while first and not is_comment[first - 1] and _is_damaged(rows[first - 1][1], rows[first][1]):
        first -= 1
    above = [cells for _, cells in rows[:first]]
    if delimiter == " ":
        # A unit in brackets belongs to the word before it.
        above = [
            re.findall(r"[^\s#%!]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(cells)) for cells in above
        ]
    data = [
        row for row, comment in zip(rows[first:], is_comment[first:], strict=True) if not comment
    ]
    return above, [row for row in data if row[1] not in above[-2:]]


def _words(title: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", title).lower().replace("°", " ° ")
    return " ".join(re.findall(r"[^\W_]+|°", spaced))


def _has(pattern: str, title: str) -> bool:
    return bool(re.search(rf"(?:^| )(?:{pattern})(?: |$)", _words(title)))


def _role(title: str) -> str | None:
    if _has("coh\\w*|delay|time", title):
        return None
    found = [role for role, pattern in _ROLES.items() if _has(pattern, title)]
    # "Real (ratio)" is a real part, and "Magnitude of G(w)" no frequency.
    return next(
        (
            role
            for role in ("real", "imaginary", "phase", "magnitude", "frequency")
            if role in found
        ),
        None,
    )


def _titles(above: list[list[str]], units: Units) -> list[str]:
    """The header, which may have its units in a second row."""
    for k in range(len(above) - 1, -1, -1):
        pairs = itertools.zip_longest(*above[max(k - 1, 0) : k + 1], fillvalue="")
        two_rows = k and len(above[k - 1]) >= 3 and "frequency" in map(_role, above[k - 1])
        titles = [" ".join(pair) for pair in pairs] if two_rows else above[k]
        if len(titles) >= 3 and "frequency" in map(_role, titles):
            return titles
    if units.frequency and units.magnitude:
        return [
            "frequency",
            *(("real", "imaginary") if units.magnitude == "real" else ("magnitude", "phase")),
        ]
    raise ValueError(
        "has no header that names a frequency. If its first three columns are frequency, magnitude "
        "and phase, give frequency_unit, magnitude_unit and phase_unit"
    )


def _unit(role: str, title: str, given: str | None) -> str:
    known = _UNITS[role]
    found = [unit for unit, pattern in known.items() if _has(pattern, title)]
    if role == "frequency" and "mHz" in title:
        raise ValueError(f"has the column {title[:40]!r}; convert it to Hz, since mHz reads as MHz")
    found = ["db"] if "db" in found else found
    if _has(_NOT_ITSELF[role], title) or (
        _has(_LOGARITHM, title) and "db" not in (*found, given and given.lower())
    ):
        raise ValueError(
            f"has the column {title[:40]!r}, which is not the {role} itself; convert or rename it"
        )
    if given is not None and given.lower() not in known:
        raise ValueError(f"{role}_unit must be one of {', '.join(known)}, not {given!r}")
    if given is not None and found and given.lower() not in found:
        raise ValueError(f"has the column {title[:40]!r}, but {role}_unit is {given!r}")
    if given is None and len(found) != 1:
        raise ValueError(
            f"does not give the unit of {title[:40]!r}; pass {role}_unit as one of "
            f"{', '.join(known)}"
        )
    return given.lower() if given else found[0]


def _numbers(rows: list[tuple[int, list[str]]], columns: Sequence[int]) -> dict[int, np.ndarray]:
    texts = [[cells[k] if k < len(cells) else "" for k in columns] for _, cells in rows]
    for (number, _), cells in zip(rows, texts, strict=True):
        for cell in (x for x in cells if not _is_number(x)):
            raise ValueError(f"line {number} has {cell[:20]!r} in the place of a number")
    commas, points = (
        [(n, x) for (n, _), cells in zip(rows, texts, strict=True) for x in cells if mark in x]
        for mark in ",."
    )
    if commas and (points or all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", x) for _, x in commas)):
        cells = [f"line {n} has {x!r}" for n, x in commas[:1] + points[:1]]
        raise ValueError(
            f"{' and '.join(cells)}, so a mark may stand for thousands; save it without those"
        )
    table = np.array([[float(x.replace(",", ".")) for x in cells] for cells in texts])
    return dict(zip(columns, table.T, strict=True))


def read(path: Path, name: str | None, units: Units, dt: float | None) -> FrequencyData:
    try:
        above, rows = _split(lines_of(path))
    except csv.Error as error:
        raise ValueError(f"is not a table: {error}") from None
    titles = _titles(above, units)
    entries: dict[Any, dict] = collections.defaultdict(dict)
    for number, cells in (row for row in rows if len(row[1]) > len(titles)):
        raise ValueError(f"line {number} has {len(cells)} cells, for {len(titles)} columns")
    roles = list(map(_role, titles))
    for k, (title, role) in enumerate(zip(titles, roles, strict=True)):
        if role not in (None, "frequency") and (name is None or name in title):
            place = (
                tuple(int(x) - 1 for x in match.groups())
                if (match := _CHANNEL.search(title))
                else (0, 0)
            )
            if entries[place if name is None else (0, 0)].setdefault(role, k) != k:
                raise ValueError(
                    f"has several columns of {role}; pick one response by a part of its titles, "
                    "as `name`"
                )
    shape = tuple(np.max([(0, 0), *entries], 0) + 1)
    if not entries or len(entries) < math.prod(shape) or min(map(min, entries)) < 0:
        raise ValueError(
            "needs a magnitude and a phase, or a real and an imaginary part, of each entry; it "
            f"has {titles[:8]}"
        )
    first = roles.index("frequency")
    columns = _numbers(rows, [first, *(k for entry in entries.values() for k in entry.values())])
    G = np.zeros((len(rows), *shape), complex)
    for (i, j), entry in entries.items():
        if {"real", "imaginary"} <= set(entry):
            G[:, i, j].real, G[:, i, j].imag = columns[entry["real"]], columns[entry["imaginary"]]
        elif {"magnitude", "phase"} <= set(entry):
            kinds = [
                _unit(role, titles[entry[role]], getattr(units, role))
                for role in ("magnitude", "phase")
            ]
            if kinds[0] == "ratio" and (columns[entry["magnitude"]] < 0).any():
                raise ValueError("has a negative magnitude, which cannot be a ratio")
            G[:, i, j] = from_polar(
                columns[entry["magnitude"]],
                columns[entry["phase"]],
                kinds[0] == "db",
                kinds[1] == "deg",
            )
        else:
            raise ValueError(
                f"has only the {' and '.join(entry)} of a response, which is not enough"
            )
    with np.errstate(over="ignore"):
        omega = (
            columns[first] * _RADIANS_A_SECOND[_unit("frequency", titles[first], units.frequency)]
        )
    return FrequencyData(omega, G, dt=dt)
