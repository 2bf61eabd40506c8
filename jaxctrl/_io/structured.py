"""Systems that are more than their matrices, as a JSON description beside numbered arrays.

Only the library's own kinds are ever built from a file, and always by their constructors.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from .._systems.base import AbstractSystem, with_names
from .._systems.delay import Delay, delay
from .._systems.diagram import Diagram, connect
from .._systems.fractional import LinearFractional, is_rational
from .._systems.frequency_data import FrequencyData
from .._systems.naming import SumBlock, named, sum_block
from .._systems.state_space import StateSpace, dense_model, system_of, to_ss
from .._systems.transfer_function import TransferFunction
from .._systems.uncertain import UncertainDynamics, UncertainReal
from .._tuning.controllers.base import AbstractBuiltIn
from .._tuning.controllers.fixed_order import FixedOrder
from .._tuning.controllers.lead_lag import LeadLag
from .._tuning.controllers.notch import Notch
from .._tuning.controllers.pid import PID, PID2
from .._tuning.controllers.static_gain import StaticGain

ABOUT_KEY = "jaxctrl_about"
PART = "jaxctrl_part_"
CONTROLLERS = {kind.__name__: kind for kind in (StaticGain, PID, PID2, LeadLag, Notch, FixedOrder)}


def as_bytes(about: Any) -> np.ndarray:
    """JSON in an array, which every container can hold."""
    return np.frombuffer(json.dumps(about).encode(), np.uint8)


def from_bytes(array: Any) -> Any:
    return json.loads(np.asarray(array, np.uint8).tobytes())


def needs_structure(sys: AbstractSystem) -> bool:
    return isinstance(sys, Diagram) or not is_rational(sys)


def describe(sys: AbstractSystem, arrays: dict[str, Any]) -> dict[str, Any]:
    """The description of `sys`. Its arrays are added, flat, to `arrays`."""

    def put(x: Any) -> Any:
        if x is None:
            return None
        arrays[key := f"{PART}{len(arrays)}"] = np.ravel(x)
        return [key, np.shape(x)]

    def fields(x: Any, *names: str) -> dict[str, Any]:
        return {name: put(getattr(x, name)) for name in names}

    kind, about = type(sys).__name__, {}
    if type(sys) in CONTROLLERS.values():
        names = [x.name for x in dataclasses.fields(sys) if not x.name.startswith("_")]
        about = {"arrays": fields(sys, *names), "limits": cast(AbstractBuiltIn, sys)._limits}
    elif isinstance(sys, Diagram):
        netlist = sys._netlist
        parts = [
            with_names(sys.blocks[key], *names) for key, *names in zip(*netlist[:3], strict=True)
        ]
        about = {"netlist": netlist._asdict(), "blocks": [describe(x, arrays) for x in parts]}
    elif isinstance(sys, SumBlock):
        about = {"formula": sys.formula(), "size": sys.size}
    elif isinstance(sys, LinearFractional):
        about = {"blocks": [describe(x, arrays) for x in (sys.core, *sys.blocks)]}
    elif isinstance(sys, Delay):
        about = {"arrays": fields(sys, "seconds")}
    elif isinstance(sys, UncertainReal):
        about = {"arrays": fields(sys, "nominal", "radius"), "settings": {"name": sys.name}}
    elif isinstance(sys, UncertainDynamics):
        about = {"settings": {"name": sys.name, "outputs": sys.outputs, "inputs": sys.inputs}}
    elif isinstance(sys, FrequencyData):
        about = {"arrays": fields(sys, "omega", "response", "dt")}
    elif isinstance(sys, TransferFunction):
        about = {"arrays": fields(sys, "num", "den", "dt")}
    else:
        plain = system_of(dense_model(sys), sys.dt)
        kind, about = "StateSpace", {"arrays": fields(plain, *"ABCDE", "dt")}
    return {"kind": kind, "names": sys._names, **about}


def build(about: dict[str, Any], arrays: Mapping[str, Any]) -> AbstractSystem:
    kind, parts = about["kind"], [build(x, arrays) for x in about.get("blocks", ())]
    given = {
        name: x and np.reshape(arrays[x[0]], x[1]) for name, x in about.get("arrays", {}).items()
    }
    plain: dict[str, Any] = {
        "StateSpace": StateSpace,
        "TransferFunction": TransferFunction,
        "FrequencyData": FrequencyData,
        "Delay": delay,
        "UncertainReal": UncertainReal,
        "UncertainDynamics": UncertainDynamics,
    }
    if kind in CONTROLLERS:
        sys = built_in_controller(kind, about["limits"], given)
    elif kind == "Diagram":
        netlist = about["netlist"]
        is_list = all(isinstance(key, int) for key in netlist["keys"])
        table = parts if is_list else dict(zip(netlist["keys"], parts, strict=True))
        sys = connect(table, inputs=netlist["inputs"], outputs=netlist["outputs"])
    elif kind == "SumBlock":
        sys = sum_block(about["formula"], about["size"])
    elif kind == "LinearFractional":
        sys = LinearFractional(to_ss(parts[0]), tuple(parts[1:]))
        if min(sys._ports()) < 0:
            raise ValueError("its blocks do not fit their core")
    else:
        sys = plain[kind](**given, **about.get("settings", {}))
    return named(sys, *about["names"])


def built_in_controller(name: str, limits: Any, arrays: Mapping[str, Any]) -> Any:
    kind, fixed, bounds = CONTROLLERS[name], {}, {}
    for field, *parts in limits:
        free, lower, upper = (np.reshape(part, arrays[field].shape) for part in parts)
        fixed[field], bounds[field] = np.logical_not(free), (lower, upper)
    names = [x.name for x in dataclasses.fields(kind) if not x.name.startswith("_")]
    return kind(**{x: arrays.get(x) for x in names}, fixed=fixed, bounds=bounds)
