"""The public models, which live outside the project."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

import jaxctrl as jc

DATA = Path(os.environ.get("JAXCTRL_DATA", Path(__file__).parents[2] / "shared" / "data"))


SLICOT = ["build", "CDplayer", "iss", "beam"]


def published(name):
    """The variables of a benchmark file as dense floats, read without jaxctrl."""
    raw = scipy.io.loadmat(DATA / "mor" / f"{name}.mat")
    wanted = {k: v for k, v in raw.items() if k in ("A", "B", "C", "E", "w", "mag", "hsv")}
    return {k: (v.toarray() if scipy.sparse.issparse(v) else v) * 1.0 for k, v in wanted.items()}


def plants(most_states):
    """(name, A, B, C, D, E, dt) for each plant of compleib/ and plants/."""
    for path in sorted([*DATA.glob("compleib/*.npz"), *DATA.glob("plants/*.npz")]):
        with np.load(path) as file:
            A, B, C = file["A"], file["B"], file["C"]
            if len(A) <= most_states:
                D = file.get("D", np.zeros((len(C), B.shape[1])))
                discrete = file.get("dt", 0) or path.stem in ("REA4", "DIS5", "AC5")
                yield path.stem, A, B, C, D, file.get("E"), 1.0 if discrete else None


def compleib(name):
    """A COMPleib plant from (w, u) to (z, y), and the shape of its controller."""
    with np.load(DATA / "compleib" / f"{name}.npz") as x:
        shape = x["B"].shape[1], len(x["C"])
        D = np.block([[x["D11"], x["D12"]], [x["D21"], np.zeros(shape[::-1])]])
        return jc.StateSpace(
            x["A"], np.hstack([x["B1"], x["B"]]), np.vstack([x["C1"], x["C"]]), D
        ), shape


def public_model(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # MNA has no C.
        return jc.load(DATA / "mor" / f"{name}.mat")


def design_case(name):
    """The data and the right answers of one of the design cases."""
    case = next(x for x in json.loads((DATA / "design-cases.json").read_text()) if x["id"] == name)
    return case["data"], case["right"]
