"""Saving and reloading the result of tuning, as arrays and JSON in a .npz file."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.backend import xp
from .._core.executor import entry
from .._core.inputs import as_inexact
from .._systems.state_space import StateSpace
from .._tuning.controllers.fixed_order import FixedOrder
from .._tuning.controllers.lead_lag import LeadLag
from .._tuning.controllers.notch import Notch
from .._tuning.controllers.pid import PID
from .._tuning.controllers.static_gain import StaticGain
from .._tuning.result import TuningResult
from . import npz
from .atomic import replacing
from .files import FORMAT_VERSION, VERSION_KEY, read_variables

_BUILT_IN = {kind.__name__: kind for kind in (StaticGain, PID, LeadLag, Notch, FixedOrder)}


def _arrays(controller: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(eqx.filter(controller, eqx.is_array))
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


@entry
def save_tuning(path: str | os.PathLike, result: TuningResult) -> None:
    """Write the result of `tune` to a .npz file, which replaces any old one only when complete."""
    path, controller = Path(path).expanduser(), result.controller
    if path.suffix.lower() != ".npz":
        raise ValueError(f"{path}: the name must end in .npz")
    built_in = type(controller) in _BUILT_IN.values()
    about = {name: getattr(result, name) for name in ("stable", "labels", "hard", "bounded")}
    about |= {"kind": type(controller).__name__, "limits": controller._limits if built_in else None}
    arrays = {f"controller/{name}": leaf for name, leaf in _arrays(controller).items()}
    arrays |= {name: getattr(result, name) for name in ("values", "history", "status")}
    arrays |= {
        f"{when}/{name}": M
        for when in ("before", "after")
        for name, M in _arrays(getattr(result, when)).items()
    }
    arrays |= {"tuning": json.dumps(about), VERSION_KEY: FORMAT_VERSION}
    with replacing(path) as (draft,):
        npz.write(draft, {name: np.asarray(value) for name, value in arrays.items()})


@entry
def load_tuning(path: str | os.PathLike, *, like: Any = None) -> TuningResult:
    """Read what `save_tuning` wrote. A controller of your own needs `like`: one of the same shape.

    No code is loaded: the saved arrays are put into `like`.
    """
    path = Path(path).expanduser()
    stored = read_variables(path, None)
    if "tuning" not in stored:
        raise ValueError(f"{path}: holds no result of tuning")

    def floats(value: np.ndarray) -> Any:
        return as_inexact(value=value)[0] if value.dtype.kind in "fc" else xp.asarray(value)

    def group(prefix: str) -> dict[str, Any]:
        return {
            k.partition("/")[2]: floats(v) for k, v in stored.items() if k.startswith(f"{prefix}/")
        }

    try:
        about = json.loads(stored["tuning"].item())
        controller = (
            _rebuild(about, group("controller"))
            if like is None
            else _fill(like, group("controller"))
        )
        return TuningResult(
            controller,
            about["stable"],
            *(floats(stored[name]) for name in ("values", "history", "status")),
            *(StateSpace(**group(when)) for when in ("before", "after")),
            *(tuple(about[name]) for name in ("labels", "hard", "bounded")),
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path}: is damaged: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _rebuild(about: dict[str, Any], arrays: dict[str, Any]) -> Any:
    if about["limits"] is None:
        raise ValueError(f"its controller is a {about['kind']}, so pass one of those as `like`")
    kind, fixed, bounds = _BUILT_IN[about["kind"]], {}, {}
    for name, *parts in about["limits"]:
        free, lower, upper = (np.reshape(part, arrays[name].shape) for part in parts)
        fixed[name], bounds[name] = np.logical_not(free), (lower, upper)
    names = [field.name for field in dataclasses.fields(kind) if field.name != "_limits"]
    return kind(**{name: arrays.get(name) for name in names}, fixed=fixed, bounds=bounds)


def _fill(like: Any, arrays: dict[str, Any]) -> Any:
    wanted, saved = (
        {name: x.shape for name, x in group.items()} for group in (_arrays(like), arrays)
    )
    if wanted != saved:
        raise ValueError(f"the saved controller has the arrays {saved}, but `like` has {wanted}")
    structure = jax.tree.structure(eqx.filter(like, eqx.is_array))
    return eqx.combine(jax.tree.unflatten(structure, [arrays[name] for name in wanted]), like)
