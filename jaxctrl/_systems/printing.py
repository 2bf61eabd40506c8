"""Transfer functions as fractions, in plain text and in LaTeX."""

import collections
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .names import SignalNames

Fractions = list[list[tuple[str, str]]]
"""The numerator and the denominator of each entry, by rows."""

_PLAIN_NAME = re.compile(r"[A-Za-z0-9_.\[\] ]*")  # Any other could be read as LaTeX.
_ROUNDING = 5e-7  # Of float32. A number that is nearer to 1 prints as 1.
_MOST_TYPESET = 36  # Entries. A browser takes seconds over more, and they do not fit a page.


def _number(x: Any) -> str:
    if x.imag:
        return f"({x:.4g})"
    # A number near 1 keeps two digits of its distance, on which a sampled pole's speed depends.
    gap = abs(abs(x.real) - 1)
    digits = 1 - math.floor(math.log10(gap)) if _ROUNDING < gap < 1e-3 else 4
    return f"{x.real:.{digits}g}"


def polynomial_text(coefficients: np.ndarray, variable: str) -> str:
    terms = []
    for power, c in zip(range(len(coefficients) - 1, -1, -1), coefficients.tolist(), strict=True):
        monomial = {0: "", 1: variable}.get(power, f"{variable}^{power}")
        factor = {1: "", -1: "-"}.get(c, f"{_number(c)} ") if power else _number(c)
        terms += [factor + monomial] if c else []
    return " + ".join(terms).replace("+ -", "- ") or "0"


def factored_text(roots: np.ndarray, gain: np.ndarray, variable: str) -> str:
    """With a real gain, each conjugate pair is one quadratic."""
    real, factors = not np.iscomplexobj(gain), collections.Counter[str]()
    for root in roots.tolist():
        if not (real and root.imag < 0):
            c = [1, -2 * root.real, abs(root) ** 2] if real and root.imag else [1, -root]
            factors[f"({polynomial_text(np.array(c), variable)})" if root else variable] += 1
    powers = [x if count == 1 else f"{x}^{count}" for x, count in factors.items()]
    return " ".join([_number(gain.item())] * bool(gain != 1 or not powers) + powers)


def as_text(heading: str, rows: Fractions, names: SignalNames) -> str:
    (inputs, outputs), lines = names, [heading]
    for i, j in np.ndindex(len(rows), len(rows[0])):
        if len(rows) * len(rows[0]) > 1 or inputs or outputs:
            source, target = (
                inputs[j] if inputs else f"input {j}",
                outputs[i] if outputs else f"output {i}",
            )
            lines += ["", f"From {source} to {target}:"]
        num, den = rows[i][j]
        width = max(len(num), len(den))
        parts = (
            [num]
            if den == "1" or num == "0"
            else [num.center(width), "-" * width, den.center(width)]
        )
        lines += [f"  {part}".rstrip() for part in parts]
    return "\n".join(lines)


def _typeset(text: str) -> str:
    text = re.sub(r"\^(\d+)", r"^{\1}", text)
    return re.sub(r"e([-+]\d+)", lambda x: rf" \cdot 10^{{{int(x[1])}}}", text)


def as_latex(rows: Fractions, names: SignalNames, dt: float | None) -> str | None:
    """None, for which a notebook shows the plain text, if it is large or has unusual names."""
    given = [name for side in names for name in side or ()]
    if len(rows) * len(rows[0]) > _MOST_TYPESET or not all(map(_PLAIN_NAME.fullmatch, given)):
        return None

    def matrix(rows: list[list[str]]) -> str:
        body = r" \\[1ex] ".join(" & ".join(row) for row in rows)
        return (
            body if len(rows) * len(rows[0]) == 1 else rf"\begin{{bmatrix}} {body} \end{{bmatrix}}"
        )

    def fraction(num: str, den: str) -> str:
        return _typeset(num if den == "1" or num == "0" else rf"\dfrac{{{num}}}{{{den}}}")

    def signals(side: Sequence[str]) -> str:
        return matrix([[r"\mathtt{" + re.sub("([_ ])", r"\\\1", name) + "}"] for name in side])

    text = matrix([[fraction(*x) for x in row] for row in rows])
    if names[0] and names[1]:
        text = rf"{signals(names[1])} = {text} \, {signals(names[0])}"
    return f"$${text}$$" if dt is None else rf"$${text} \qquad dt = {_typeset(f'{dt:g}')}$$"
