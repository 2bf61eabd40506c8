"""The types that the public functions name."""

import inspect
import typing

import equinox as eqx
import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._core.record import Record


def test_every_result_is_named_and_exported():
    exported = {
        getattr(owner, name)
        for owner in (jc, jc.results)
        for name in owner.__all__
        if name not in "sz"
    }
    for owner in (jc, jc.plot, jc.examples):
        for function in filter(inspect.isfunction, (getattr(owner, x) for x in owner.__all__)):
            result = inspect.signature(function).return_annotation
            for kind in (result, *typing.get_args(result)):
                assert kind not in (typing.Any, inspect.Signature.empty), function
                if inspect.isclass(kind) and issubclass(kind, eqx.Module):
                    assert kind in exported, function
    assert {x for x in Record.__subclasses__() if x.__module__.startswith("jaxctrl")} <= exported


A, B = np.array([[-1.0, 1], [0, -2]]), np.array([[0.0], [1]])
SAMPLED = jc.StateSpace(A / 4, B, [1, 0], dt=1)


@pytest.mark.parametrize(
    ("call", "method"),
    [
        (lambda **x: jc.lyap(A, np.eye(2), **x), jc.Modal(rtol=1e-3)),
        (lambda **x: jc.sylvester(A, A, A, **x), jc.Auto(rtol=1e-3)),
        (lambda **x: jc.care(A, B, 1, 1, **x), jc.Auto(rtol=1e-3)),
        (lambda **x: jc.place(A, B, [-3, -4], **x), jc.Hessenberg(rtol=1e-3)),
        (lambda **x: jc.place(A, B, [-3, -4], **x), jc.Robust(sweeps=3)),
        (lambda **x: jc.kalman_filter(SAMPLED, 1, 1, [1], x0=0, P0=1, **x), jc.Hessenberg(1e-3)),
        (lambda **x: jc.minreal(SAMPLED, **x), jc.BlockDiagonal(rtol=1e-3)),
    ],
)
def test_a_setting_is_used_or_warned_about(call, method, recwarn):
    plain = call(method=type(method)())
    assert not recwarn
    with pytest.warns(UserWarning, match=f"does not use the .* of {type(method).__name__}"):
        assert eqx.tree_equal(call(method=method), plain)
