"""MATLAB's model objects, and finding models inside the structs and cells of a file."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._core.inputs import DENSE_LIMIT
from .._core.warn import warn
from .._systems.base import AbstractSystem
from .._systems.delay import delay
from .._systems.frequency_data import FrequencyData
from .._systems.interconnect import append, block, lft
from .._systems.naming import named
from .._systems.state_space import StateSpace
from .._systems.transfer_function import TransferFunction
from .._systems.zeros_poles_gain import ZerosPolesGain
from .._tuning.controllers.pid import PID

_CLASSES = {"ss", "tf", "zpk", "frd", "pid", "pidstd"}
_REFUSED = re.compile(
    r"(?:gen|u|id|spar|mech|lpv|ltv)(?:ss|frd|tf|poly|proc|grey)|pid(?:std)?2|sparss"
)
_NESTED = "lti", "data", "delay"  # Properties that only hold others.
_UNDERSTOOD = {
    *("a", "b", "c", "d", "e", "num", "den", "z", "p", "k", "frequency", "response", "frequnits"),
    *("kp", "ki", "kd", "tf", "ti", "td", "n", "iformula", "dformula", "ts", "delay"),
    *("statename", "statepath", "stateunit", "stateinfo", "scaled"),
}
# Properties that describe a model without changing it. A system has no place for them.
_ANNOTATIONS = (
    *("Name", "Notes", "UserData", "SamplingGrid", "StateName", "StatePath", "StateUnit"),
    *("InputUnit", "InputGroup", "OutputUnit", "OutputGroup"),
)
_DEEPEST = 20  # Of structs within structs.


def is_object(x: Any) -> bool:
    return isinstance(getattr(x, "classname", None), str)


def fields_of(x: Any) -> dict[str, Any]:
    """The properties of an object, or the fields of a single struct; else nothing."""
    if isinstance(properties := getattr(x, "properties", None), dict):
        return properties
    if isinstance(x, np.ndarray) and x.dtype.names and x.size == 1:
        return {name: np.asarray(x).ravel()[0][name] for name in x.dtype.names}
    return {}


def members(
    variables: dict[str, Any], prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, Any]]:
    """Every variable, field and cell, by the name that MATLAB gives it."""
    for key, x in variables.items():
        yield (name := prefix + key), x
        if is_object(x) or not isinstance(x, np.ndarray) or depth == _DEEPEST:
            continue
        if x.dtype.names and x.size == 1:
            yield from members(fields_of(x), f"{name}.", depth + 1)
        elif x.dtype.names:
            yield from members(
                {f"({k})": y[None] for k, y in enumerate(x.ravel("F"), 1)}, name, depth + 1
            )
        elif x.dtype == object:
            yield from members(
                {f"{{{k}}}": y for k, y in enumerate(x.ravel("F"), 1)}, name, depth + 1
            )


def is_model(x: Any) -> bool:
    if is_object(x):
        return x.classname in _CLASSES or bool(_REFUSED.fullmatch(x.classname))
    return {"a", "b"} <= {name.lower() for name in fields_of(x)}


def _properties(x: Any) -> dict[str, Any]:
    """All of them in one table, in lower case, whichever release of MATLAB laid them out."""
    found = {}
    for key, value in fields_of(x).items():
        if (name := key.lower().rstrip("_")) not in _NESTED:
            found[name] = value
        elif not (inner := fields_of(value)):
            raise ValueError("is an array of models; save one of them")
        else:
            for other in (y for y in inner if name == "data" and y.lower() not in _UNDERSTOOD):
                if np.size(inner[other]):
                    raise ValueError(f"has the property {other}, which jaxctrl cannot represent")
            found |= {
                (f"{k}delay" if name == "delay" else k): v for k, v in _properties(value).items()
            }
    return found


def _text(x: Any) -> str:
    return "".join(y for y in map(_plain_text, np.ravel(x)) if y)


def _plain_text(x: Any) -> str:
    return _text(x) if isinstance(x, np.ndarray) else x if isinstance(x, str) else ""


def _names(x: Any) -> list[str] | None:
    names = [_plain_text(item) for item in np.ravel(x)]
    return names if any(names) else None


def _is_set(x: Any) -> bool:
    """Whether a property holds more than MATLAB's default: empty text, cells or structs."""
    if isinstance(x, np.ndarray) and not x.dtype.names:
        return any(map(_is_set, x.flat))
    return bool(x) if isinstance(x, str) else x is not None


def _entries(cells: np.ndarray) -> list[list[np.ndarray]]:
    if cells.ndim != 2:
        raise ValueError("is an array of models; save one of them")
    return [[np.ravel(entry) * 1.0 for entry in row] for row in cells]


def _matrix(x: Any) -> Any:
    if isinstance(x, np.ndarray) and x.dtype == object:
        if x.size != 1:
            raise ValueError("is an array of models; save one of them")
        return x.item()
    return x


def _pid(own: dict[str, Any], dt: float | None) -> AbstractSystem:
    kp, ki, kd, tf, ti, td, n = (
        float(np.ravel(own.get(x, np.nan))[0]) for x in ("kp", "ki", "kd", "tf", "ti", "td", "n")
    )
    if "ti" in own:
        ki, kd, tf = kp / ti, kp * td, td / n
    if dt is None and (tf > 0 or kd == 0):
        return PID(kp, ki or None, kd or None, tf)

    def integral(name: str) -> AbstractSystem:
        if dt is None:
            return TransferFunction(1, [1, 0])
        rules = {"F": [0, dt], "B": [dt, 0], "T": [dt / 2, dt / 2]}
        return TransferFunction(rules[_text(own[name])[0]], [1, -1], dt=dt)

    sys: AbstractSystem = TransferFunction(kp, 1, dt=dt)
    sys = sys + ki * integral("iformula") if ki else sys
    return sys + kd / (tf + integral("dformula")) if kd else sys


def _undelayed(kind: str, own: dict[str, Any], dt: float | None) -> AbstractSystem:
    if kind == "ss":
        A, B, C, D, E = (_matrix(own.get(name)) for name in "abcde")
        if np.ndim(D) > 2:
            raise ValueError("is an array of models; save one of them")
        return StateSpace(A, B, C, D, E=E if E is not None and math.prod(E.shape) else None, dt=dt)
    if kind == "tf":
        return TransferFunction(_entries(own["num"]), _entries(own["den"]), dt=dt)
    if kind == "zpk":
        return ZerosPolesGain(_entries(own["z"]), _entries(own["p"]), own["k"], dt=dt)
    if kind == "frd":
        # Since 2011 the frequencies are stored in rad/s, whichever unit they are shown in.
        unit = 2 * np.pi if _text(own.get("frequnits", own.get("units", ""))).lower() == "hz" else 1
        G = np.atleast_3d(own["response" if "response" in own else "responsedata"])
        return FrequencyData(unit * np.ravel(own["frequency"]), np.moveaxis(G, 2, 0), dt=dt)
    return _pid(own, dt)


def with_delays(sys: AbstractSystem, own: Mapping[str, Any]) -> AbstractSystem:
    """`sys` with the delays that MATLAB holds beside it: in seconds, or in samples if it is
    discrete."""

    def given(name: str) -> np.ndarray:
        values = np.asarray(_matrix(own.get(name, 0)))
        if values.dtype.kind not in "biuf" or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"its {name} must be times that are not negative")
        return values * 1.0

    def lag(time: float) -> Any:
        if sys.dt is None or time == 0:
            return delay(time) if time else 1
        if time % 1 or time > DENSE_LIMIT:
            raise ValueError(
                f"its delay of {time:g} samples must be whole, and at most {DENSE_LIMIT}"
            )
        return TransferFunction(1, np.eye(1, int(time) + 1, dtype=int)[0], dt=sys.dt)

    def lags(name: str, count: int) -> AbstractSystem:
        if given(name).size not in (1, count):
            raise ValueError(f"its {name} has {given(name).size} entries, for {count} channels")
        return append(*(lag(x) for x in np.broadcast_to(given(name).ravel(), count).tolist()))

    if count := given("internaldelay").size * ("internaldelay" in own):
        sys = lft(sys, lags("internaldelay", count))
    p, m = sys._ports()
    for name in (x for x in ("iodelay", "iodelaymatrix") if given(x).any()):
        times = np.broadcast_to(given(name), (p, m)).tolist()
        sys = block([[sys[i, j] * lag(times[i][j]) for j in range(m)] for i in range(p)])
    sys = sys * lags("inputdelay", m) if given("inputdelay").any() else sys
    return lags("outputdelay", p) * sys if given("outputdelay").any() else sys


def from_object(x: Any, dt: float | None) -> AbstractSystem:
    if x.classname not in _CLASSES:
        raise ValueError(f"is a {x.classname} object; convert it in MATLAB by ss, tf, zpk or frd")
    if not (own := _properties(x)):
        raise ValueError("is an array of models; save one of them")
    if (unit := _text(own.get("timeunit", ""))) not in ("", "seconds"):
        raise ValueError(
            f"has its time in {unit}; convert it in MATLAB by chgTimeUnit(sys, 'seconds')"
        )
    period = float(np.ravel(own.get("ts", 0))[0])
    period = (1.0 if period == -1 else period) if dt is None else dt
    try:
        sys = with_delays(_undelayed(x.classname, own, period or None), own)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"is a {x.classname} object of an unknown layout: {error!r}") from None
    if unkept := [name for name in _ANNOTATIONS if _is_set(own.get(name.lower()))]:
        warn(
            f"these properties of the {x.classname} object are not kept: "
            f"{', '.join(unkept)}. They do not affect its response."
        )
    return named(sys, _names(own.get("inputname", ())), _names(own.get("outputname", ())))
