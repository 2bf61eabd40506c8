"""Touchstone files, versions 1 and 2, in which network analysers save their parameters."""

import re
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from .._core.warn import warn
from .._systems.frequency_data import FrequencyData
from .text import HERTZ, NUMBER, from_polar, lines_of

SUFFIX = re.compile(r"\.(?:[syz](\d{1,3})p|ts)", re.IGNORECASE)
_KEYWORD = re.compile(r"\[([^]]*)\](.*)")
_HARMLESS = {
    "version",
    "reference",
    "number of noise frequencies",
    "begin information",
    "end information",
    "network data",
}


class _Options(NamedTuple):
    """The defaults are those of the standard."""

    unit: str = "ghz"
    parameter: str = "s"
    form: str = "ma"
    resistance: float = 50.0


def _options(words: list[str]) -> _Options:
    options = _Options()
    while words:
        word = words.pop(0)
        if word == "r" and words and NUMBER.fullmatch(words[0]):
            options = options._replace(resistance=float(words.pop(0)))
        elif field := next(
            (
                x
                for x, known in zip(
                    _Options._fields, (HERTZ, "syzgh", ("ma", "db", "ri")), strict=False
                )
                if word in tuple(known)
            ),
            None,
        ):
            options = options._replace(**dict[str, Any]({field: word}))
        else:
            raise ValueError(f"has the unknown option {word[:20]!r}")
    return options


def _scan(path: Path) -> tuple[_Options, dict[str, str], list[tuple[int, list[float]]]]:
    """The options, the keywords of version 2, and the numbers of each line of the network's
    data."""
    options, keywords, rows, section = None, {}, [], ""
    for number, line in enumerate(lines_of(path), 1):
        if not (line := line.partition("!")[0].strip().lower()):
            continue
        if keyword := _KEYWORD.fullmatch(line):
            section = " ".join(keyword[1].split())
            keywords[section] = keyword[2].strip()
        elif line.startswith("#"):
            options = options or _options(line[1:].split())
        elif section == ("network data" if keywords else ""):
            if bad := [x for x in line.split() if not NUMBER.fullmatch(x)]:
                raise ValueError(f"line {number} has {bad[0][:20]!r} in the place of a number")
            rows.append((number, list(map(float, line.split()))))
    if options is None or not rows:
        raise ValueError(
            "has no data" if options else 'has no line of options, such as "# Hz S RI R 50"'
        )
    return options, keywords, rows


def read(path: Path, dt: float | None) -> FrequencyData:
    options, keywords, rows = _scan(path)
    count = keywords.pop("number of ports", cast(re.Match, SUFFIX.fullmatch(path.suffix))[1] or "")
    if not count.isdecimal() or not 0 < (ports := int(count[:9])) ** 2 <= sum(
        len(x) for _, x in rows
    ):
        raise ValueError(f"cannot hold {count[:9] or 'an unstated number of'} ports")
    layout, order = (
        keywords.pop("matrix format", "full"),
        keywords.pop("two-port data order", "21_12"),
    )
    stated = keywords.pop("number of frequencies", None)
    for name in set(keywords) - _HARMLESS - {"noise data", "end"}:
        raise ValueError(f"has [{name[:40]}], which a response cannot represent")
    places = {
        "full": lambda n: np.divmod(np.arange(n * n), n),
        "lower": np.tril_indices,
        "upper": np.triu_indices,
    }
    if layout not in places:
        raise ValueError(f"has the unknown matrix format {layout[:20]!r}")
    i, j = places[layout](ports)
    width, points, point = 1 + 2 * len(i), list[list[float]](), list[float]()
    for number, values in rows:
        if ports == 2 and len(values) == 5 and points and not point and values[0] <= points[-1][0]:
            keywords["noise data"] = ""
            break
        if len(point := point + values) > width:
            raise ValueError(
                f"line {number} does not end a point of {width} numbers, for {ports} ports"
            )
        if len(point) == width:
            points.append(point)
            point = []
    if point or stated not in (None, str(len(points))):
        raise ValueError(
            f"is cut short, or has more than it states, after {len(points)} frequencies"
        )
    if "noise data" in keywords:
        warn(f"{path}: the noise parameters are not part of the response, and were left out")
    table = np.array(points)
    a, b = table[:, 1::2], table[:, 2::2]
    G = np.zeros((len(table), ports, ports), complex)
    G[:, j, i] = G[:, i, j] = (
        a + 1j * b if options.form == "ri" else from_polar(a, b, options.form == "db", True)
    )
    G = G.swapaxes(1, 2) if ports == 2 and order == "21_12" else G
    if "version" not in keywords and options.parameter != "s":
        # Version 1 divides impedances by the reference resistance.
        hybrid = np.diag([1, -1][:ports]) if ports == 2 else 0
        powers = {"z": 1, "y": -1, "h": hybrid, "g": -hybrid}[options.parameter]
        G = G * options.resistance ** (powers * 1.0)
    return FrequencyData(2 * np.pi * HERTZ[options.unit] * table[:, 0], G, dt=dt)
