"""Saving and reloading the result of tuning, as arrays and JSON in a .npz file."""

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
from .._systems.base import names_of
from .._systems.diagram import Diagram
from .._systems.names import UNNAMED
from .._systems.naming import named
from .._systems.state_space import StateSpace
from .._tuning.result import TuningResult, WorstLoop
from .._tuning.tunable_diagram import tunable_blocks
from . import npz
from .atomic import replacing
from .files import FORMAT_VERSION, PLAIN_VERSION, VERSION_KEY, read_variables
from .structured import CONTROLLERS, build, built_in_controller, describe

_STATIC = "stable", "labels", "hard", "bounded", "on_grid", "lower"


def _is_own(block: Any) -> bool:
    """Whether a controller is the user's own kind, whose code a file cannot hold."""
    return type(block) not in CONTROLLERS.values()


def _arrays(controller: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(eqx.filter(controller, eqx.is_array))
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


@entry
def save_tuning(path: str | os.PathLike, result: TuningResult) -> None:
    """Write the result of `tune` to a file, which replaces any old one only when it is
    complete.

    Arguments:
    - `path`: a name that ends in .npz.
    - `result`: what `tune` returned.
    """
    path, controller = Path(path).expanduser(), result.controller
    if path.suffix.lower() != ".npz":
        raise ValueError(f"{path}: the name must end in .npz")
    about = {name: getattr(result, name) for name in _STATIC}
    about |= {
        "kind": type(controller).__name__,
        "limits": controller._limits if type(controller) in CONTROLLERS.values() else None,
    }
    arrays = {f"controller/{name}": leaf for name, leaf in _arrays(controller).items()}
    arrays |= {name: getattr(result, name) for name in ("values", "history", "status")}
    about["bound"] = result.bound
    about["names"], about["systems"] = names_of(controller), {}
    if isinstance(controller, Diagram) and not any(
        map(_is_own, tunable_blocks(controller).values())
    ):
        about["systems"]["controller"] = describe(controller, arrays)
    for when in ("before", "after"):
        if isinstance(loop := getattr(result, when), StateSpace) and loop._names == UNNAMED:
            arrays |= {f"{when}/{name}": M for name, M in _arrays(loop).items()}
        else:
            about["systems"][when] = describe(loop, arrays)
    plain = not about["systems"] and about["kind"] != "PID2"
    arrays |= {"tuning": json.dumps(about), VERSION_KEY: PLAIN_VERSION if plain else FORMAT_VERSION}
    with replacing(path) as (draft,):
        npz.write(draft, {name: np.asarray(value) for name, value in arrays.items()})


@entry
def load_tuning(path: str | os.PathLike, *, like: Any = None) -> TuningResult:
    """Read a result that `save_tuning` wrote. No code is loaded.

    Arguments:
    - `path`: the .npz file.
    - `like`: for a controller of your own, one of the same shape, into which the saved arrays
      are put.

    Returns the `TuningResult`.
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
        systems = {name: build(x, stored) for name, x in about.get("systems", {}).items()}
        if like is not None:
            controller = _fill(like, group("controller"))
        elif about["limits"] is not None:
            controller = built_in_controller(about["kind"], about["limits"], group("controller"))
            controller = named(controller, *about.get("names", ()))
        elif (controller := systems.get("controller")) is None:
            raise ValueError(
                f"its controller is a {about['kind']} with code of your own, so pass one of "
                "those as `like`"
            )
        fields: dict[str, Any] = {
            name: tuple(x) if isinstance(x := about[name], list) else x
            for name in _STATIC
            if name in about
        }
        fields |= {name: floats(stored[name]) for name in ("values", "history", "status")}
        fields |= {
            when: systems.get(when) or StateSpace(**group(when)) for when in ("before", "after")
        }
        return TuningResult(
            controller,
            **fields,
            _worst=WorstLoop(saved_bound=about.get("bound")),
        )
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path}: is damaged: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _fill(like: Any, arrays: dict[str, Any]) -> Any:
    wanted, saved = (
        {name: x.shape for name, x in group.items()} for group in (_arrays(like), arrays)
    )
    if wanted != saved:
        raise ValueError(f"the saved controller has the arrays {saved}, but `like` has {wanted}")
    structure = jax.tree.structure(eqx.filter(like, eqx.is_array))
    return eqx.combine(jax.tree.unflatten(structure, [arrays[name] for name in wanted]), like)
