"""Systems that are more than their matrices, as a JSON description beside numbered arrays.

Only the library's own kinds are ever built from a file, and always by their constructors.
"""

import dataclasses
import itertools
import json
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from .._core.inputs import as_inexact
from .._response.factored import FactoredCore, Layout, held
from .._response.matrices import make_model
from .._response.model import Model
from .._systems.base import AbstractSystem, with_names
from .._systems.dead_time import DeadTimeEntry, DeadTimeMatrix, Delay
from .._systems.delay import delay
from .._systems.diagram import Diagram, connect
from .._systems.fraction import Fraction, Unrealised
from .._systems.fractional import LinearFractional, is_rational
from .._systems.frequency_data import FrequencyData
from .._systems.naming import SumBlock, named, sum_block
from .._systems.state_space import StateSpace, dense_model, system_of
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
        core, P = sys._core, sys._core and sys._core.P
        rational = {"P": P.system if isinstance(P, Unrealised) else None, "factor": sys._factor}
        matrices = fields(P, *"ABCE") if isinstance(P, Model) else {}
        about = {
            "blocks": [describe(x, arrays) for x in sys._blocks],
            "arrays": matrices | (fields(core, *"DLR") if core else {}) | fields(sys, "dt"),
            "systems": {name: describe(x, arrays) for name, x in rational.items() if x is not None},
            "paths": core and core.layout.paths,
        }
    elif isinstance(sys, DeadTimeMatrix):
        (p, m), entries = sys.shape, sys._entries()
        listed = [x and fields(x, *x._fields) for x in map(entries.get, range(p * m))]
        about = {"entries": [listed[i * m : (i + 1) * m] for i in range(p)]}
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
    kind = about["kind"]

    def taken(listed: Mapping[str, Any]) -> dict[str, Any]:
        return {name: x and np.reshape(arrays[x[0]], x[1]) for name, x in listed.items()}

    def part(x: dict[str, Any]) -> AbstractSystem:
        if (kind, x["kind"]) == ("LinearFractional", "DeadTimeMatrix"):
            return _dead_time_matrix([[y and taken(y) for y in row] for row in x["entries"]])
        return build(x, arrays)

    given, parts = taken(about.get("arrays", {})), [part(x) for x in about.get("blocks", ())]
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
    elif kind == "LinearFractional" and "paths" in about:
        systems = {name: build(x, arrays) for name, x in about["systems"].items()}
        if about["paths"] is None:
            sys = _from_block(parts, systems.get("factor"))
        else:
            sys = _from_factors(given, systems, about["paths"], tuple(parts))
    elif kind == "LinearFractional":
        core, blocks = dense_model(parts[0]), tuple(parts[1:])
        sys = LinearFractional(_fitting(Fraction(core, blocks)), parts[0].dt)
    else:
        sys = plain[kind](**given, **about.get("settings", {}))
    return named(sys, *about["names"])


def _fitting(fraction: Fraction) -> Fraction:
    if not fraction.blocks or min(fraction.shape) < 0:
        raise ValueError("its blocks do not fit their core")
    return fraction


def _dead_time_matrix(rows: list[list[Any]]) -> DeadTimeMatrix:
    def entry(num: Any, den: Any, seconds: Any) -> DeadTimeEntry | None:
        x = TransferFunction(num, den) * (1 if seconds is None else delay(seconds))
        return DeadTimeEntry.of(x) if x._ports() == (1, 1) else None

    entries: Any = {k: entry(**x) for k, x in enumerate(itertools.chain(*rows)) if x}
    if (
        len(set(map(len, rows))) != 1
        or None in entries.values()
        or sum(x.seconds is not None for x in entries.values()) < 2
    ):
        raise ValueError("its entries do not make a matrix of transfer functions with delays")
    return DeadTimeMatrix(entries, (len(rows), len(rows[0])))


def _from_block(blocks: list[AbstractSystem], factor: AbstractSystem | None) -> AbstractSystem:
    kinds = [type(x) for x in blocks]
    if factor is None and kinds == [DeadTimeMatrix]:
        return LinearFractional(blocks[0])
    if factor is None or kinds != [Delay] or not is_rational(factor) or factor._ports() != (1, 1):
        raise ValueError("its blocks need a core")
    return blocks[0] * factor


def _from_factors(
    given: Mapping[str, Any], systems: Mapping[str, AbstractSystem], paths: Any, blocks: tuple
) -> LinearFractional:
    A, B, C, D, E, L, R = as_inexact(unify=True, **{name: given.get(name) for name in "ABCDELR"})
    fraction = _fitting(Fraction(make_model([], [], [], D, None), blocks))
    layout = Layout.of(D.shape, fraction.inner, np.array(paths, bool).reshape(3, 3))
    P: Model | Unrealised | None = Unrealised(systems["P"]) if "P" in systems else None
    if A is not None:
        P = held(*make_model(A, B, C, None, E)[:3], E)
    core = FactoredCore(P, D, L, R, layout)
    scalars = [*(x._ports() for x in systems.values()), *[fraction.shape] * ("factor" in systems)]
    if not (is_rational(*systems.values()) and set(scalars) <= {(1, 1)} and core.fits_together()):
        raise ValueError("the factors of its core do not fit together")
    return LinearFractional(Fraction(core, blocks), given["dt"], systems.get("factor"))


def built_in_controller(name: str, limits: Any, arrays: Mapping[str, Any]) -> Any:
    kind, fixed, bounds = CONTROLLERS[name], {}, {}
    for field, *parts in limits:
        free, lower, upper = (np.reshape(part, arrays[field].shape) for part in parts)
        fixed[field], bounds[field] = np.logical_not(free), (lower, upper)
    names = [x.name for x in dataclasses.fields(kind) if not x.name.startswith("_")]
    return kind(**{x: arrays.get(x) for x in names}, fixed=fixed, bounds=bounds)
