"""The command's arguments, messages and files."""

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from jax.experimental.sparse import BCOO

from .. import examples, plot
from .._analysis.frequency.bode import Bode, bode
from .._analysis.frequency.response import dcgain, freqresp
from .._analysis.robustness.disk_margin import disk_margin
from .._analysis.robustness.margins import margin
from .._core.backend import platform, xp
from .._core.progress import progress
from .._core.status import JaxctrlError
from .._io.atomic import replacing
from .._io.files import load, save
from .._reduction.fit import fit
from .._systems.base import AbstractSystem, resolved, with_names
from .._systems.fractional import is_rational, shape_of
from .._systems.frequency_data import FrequencyData
from .._systems.period import describe_time
from .._systems.state_space import to_ss
from ..plot._frequency import comparison
from .bode import quick_bode
from .reduce import reduce


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxctrl", description="Linear control in JAX.")
    commands = parser.add_subparsers(required=True, dest="command")
    draw = commands.add_parser("bode", help="draw or tabulate the frequency response of a model")
    info = commands.add_parser("info", help="describe a model")
    demo = commands.add_parser("demo", help="draw a Bode figure and take a gradient")
    shrink = commands.add_parser("reduce", help="write a smaller model, and print its error")
    fitting = commands.add_parser("fit", help="fit a model to a frequency response")
    margins = commands.add_parser("margin", help="print the stability margins of a loop")
    for command in (draw, info, shrink, fitting, margins):
        command.add_argument(
            "model", type=Path, help="a .mat, .npz, Matrix Market, Touchstone or CSV file"
        )
        command.add_argument("--name", help="the variable, field or columns to read")
        for role, units in (
            ("frequency", "Hz or rad/s"),
            ("magnitude", "dB or ratio"),
            ("phase", "deg or rad"),
        ):
            command.add_argument(f"--{role}-unit", metavar="UNIT", help=f"of a table: {units}")
        command.add_argument(
            "--dt", type=float, metavar="T", help="the sampling period, in seconds"
        )
    draw.add_argument("--out", type=Path, help="the figure (default, without --csv: NAME-bode.png)")
    draw.add_argument("--csv", type=Path, help="a table of magnitude and phase")
    demo.add_argument("--out", type=Path, default=Path("demo-bode.png"), help="the figure")
    shrink.add_argument(
        "--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="where to match, in rad/s"
    )
    size = shrink.add_mutually_exclusive_group(required=True)
    size.add_argument("--order", type=int, metavar="R", help="the number of states to keep")
    size.add_argument(
        "--tol", type=float, metavar="T", help="the error to allow, over the peak gain"
    )
    shrink.add_argument("--out", type=Path, required=True, help="a .mat, .npz or .mtx name")
    shrink.add_argument("--plot", type=Path, help="a figure of both responses and the error")
    fitting.add_argument(
        "--order", type=int, metavar="N", help="the number of poles (default: chosen)"
    )
    fitting.add_argument(
        "--relative", action="store_true", help="weigh the error by 1 over the gain"
    )
    fitting.add_argument("--unstable", action="store_true", help="allow poles that are not stable")
    fitting.add_argument("--out", type=Path, help="a .mat, .npz or .mtx name for the model")
    fitting.add_argument("--plot", type=Path, help="a figure of the data and the model")
    fitting.set_defaults(run=_fit)
    margins.set_defaults(run=_margin)
    shrink.set_defaults(run=_reduce)
    draw.set_defaults(run=_bode)
    info.set_defaults(run=_info)
    demo.set_defaults(run=_demo)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    # A TPU has no complex numbers in double precision.
    if platform() != "tpu":
        jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}")
            arguments.run(arguments)
    except (OSError, ValueError, TypeError, ImportError, MemoryError, JaxctrlError) as error:
        _report(str(error))
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _report(message: str) -> None:
    print("jaxctrl:", *message.split(), file=sys.stderr)


def _check_outputs(figure: Path | None, *others: Path | None, model: Path | None = None) -> None:
    """Fail before the long work rather than after it."""
    outputs = [path for path in (figure, *others) if path is not None]
    taken = {model.resolve()} if model else set()
    for path in outputs:
        if not path.parent.is_dir():
            raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
        if path.resolve() in taken:
            raise ValueError(f"{path}: is named twice, and would be overwritten")
        taken.add(path.resolve())
    if figure is not None:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("figures need matplotlib: pip install matplotlib")
        if figure.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
            raise ValueError(f"{figure}: the name must end in .png, .pdf, .svg, .jpg or .eps")


def _check_model_name(out: Path | None) -> None:
    if out and not out.is_dir() and out.suffix.lower() not in ("", ".mat", ".npz", ".mtx"):
        raise ValueError(f"{out}: the name must end in .mat, .npz or .mtx, or be a folder")


def _loaded(arguments: Any) -> AbstractSystem:
    options = "dt", "name", "frequency_unit", "magnitude_unit", "phase_unit"
    return resolved(load(arguments.model, **{name: getattr(arguments, name) for name in options}))


def _write_figure(path: Path, draw: Callable[[], Any]) -> None:
    import matplotlib

    matplotlib.use("Agg")
    with progress("drawing"), replacing(path) as (draft,):
        draw().savefig(draft, dpi=120)
    print(f"wrote {path}")


def _write_table(path: Path, response: Bode) -> None:
    count, p, m = response.magnitude.shape
    names = [
        f"{x}_y{i + 1}_u{j + 1}" for i, j in np.ndindex(p, m) for x in ("magnitude", "phase_deg")
    ]
    values = np.stack([response.magnitude, response.phase_deg], -1).reshape(count, -1)
    with replacing(path) as (draft,):
        header = ",".join(["omega_rad_s", *names])
        table = np.column_stack([response.omega, values])
        np.savetxt(draft, table, "%.17g", ",", header=header, comments="")
    print(f"wrote {path}")


def _bode(arguments: Any) -> None:
    model, figure, table = arguments.model, arguments.out, arguments.csv
    if figure is None and table is None:
        figure = Path(f"{model.resolve().stem}-bode.png")
    _check_outputs(figure, table, model=model)
    system = _loaded(arguments)
    with progress("frequency response"):
        response = quick_bode(system)
    omega = np.asarray(response.omega)
    print(f"{len(omega)} frequencies from {omega[0]:.3g} to {omega[-1]:.3g} rad/s")
    if table is not None:
        _write_table(table, response)
    if figure is not None:
        _write_figure(figure, lambda: plot.bode(response, title=model.resolve().name))


def _reduce(arguments: Any) -> None:
    model, out = arguments.model, arguments.out
    _check_outputs(arguments.plot, out, model=model)
    _check_model_name(out)
    if not is_rational(system := _loaded(arguments)):
        raise ValueError(
            f"{model}: holds delays or a response, and reduce needs a rational model; "
            "`jaxctrl fit` makes one from a response, such as `jaxctrl bode --csv` writes"
        )
    with progress("reducing"):
        result = reduce(to_ss(system), arguments.order, arguments.tol, arguments.band)
    omega, full, gap = result.omega, result.gains[0], result.gains[2]
    print(f"{to_ss(system).n_states} states reduced to {result.system.n_states} by {result.method}")
    print(
        f"error {gap.max():.3g}, or {gap.max() / full.max():.3g} of the peak gain, over "
        f"{len(omega)} frequencies from {omega[0]:.3g} to {omega[-1]:.3g} rad/s"
    )
    save(out, with_names(result.system, *system._names))
    print(f"wrote {out}")
    if arguments.plot is not None:
        curves = dict(zip(("full", "reduced", "error"), result.gains, strict=True))
        _write_figure(arguments.plot, lambda: comparison(omega, curves, model.resolve().name))
    if arguments.tol is not None and gap.max() > arguments.tol * full.max():
        raise JaxctrlError(f"the tolerance {arguments.tol:g} was not reached")


def _fit(arguments: Any) -> None:
    _check_outputs(arguments.plot, arguments.out, model=arguments.model)
    _check_model_name(arguments.out)
    data, weight = _loaded(arguments), "relative" if arguments.relative else None
    if not isinstance(data, FrequencyData):
        raise ValueError(f"{arguments.model}: holds a model, and fit needs a frequency response")
    with progress("fitting"):
        result = fit(data, arguments.order, weight=weight, stable=not arguments.unstable)
    print(
        f"{result.order} poles, {result.system.n_states} states, relative RMS error "
        f"{result.error:.3g}"
    )
    if arguments.out is not None:
        save(arguments.out, result.system)
        print(f"wrote {arguments.out}")
    if arguments.plot is not None:
        curves, omega = {"data": data, "model": result.system}, data.omega
        _write_figure(
            arguments.plot, lambda: plot.bode(curves, omega, title=arguments.model.resolve().name)
        )


def _margin(arguments: Any) -> None:
    loop = _loaded(arguments)
    if shape_of(loop) == (1, 1):
        found = margin(loop)

        def at(omega: Any) -> str:
            return "" if np.isnan(omega) else f" at {omega:.6g} rad/s"

        print(
            f"gain margin   {found.gain_margin:.6g} "
            f"({20 * np.log10(float(found.gain_margin)):.4g} dB){at(found.phase_crossover)}"
        )
        print(f"phase margin  {found.phase_margin_deg:.6g} deg{at(found.gain_crossover)}")
        print(f"delay margin  {found.delay_margin:.6g} s")
    disk = disk_margin(loop)
    print(f"disk margin   {disk.alpha:.6g}")
    if not isinstance(loop, FrequencyData):
        print(f"closed loop   {'stable' if disk.alpha > 0 else 'NOT STABLE'}")


def _info(arguments: Any) -> None:
    if not is_rational(system := _loaded(arguments)):
        print(system)
        return
    system = to_ss(system)

    def storage(M: Any) -> str:
        return f"sparse, {M.nse} entries" if isinstance(M, BCOO) else "dense"

    facts = {
        "states": system.n_states,
        "inputs": system.n_inputs,
        "outputs": system.n_outputs,
        "time": "continuous" if system.dt is None else f"discrete, {describe_time(system.dt)}",
        "numbers": system.D.dtype,
        **{key: ", ".join(x) for key, x in zip(("from", "to"), system._names, strict=True) if x},
        "A": storage(system.A),
        "E": "identity" if system.E is None else storage(system.E),
    }
    for name, value in facts.items():
        print(f"{name:8} {value}")
    with progress("DC gain"):
        gain = np.array2string(
            np.asarray(dcgain(system)), precision=4, prefix=" " * 9, threshold=99
        )
    print(f"DC gain  {gain}")


def _demo(arguments: Any) -> None:
    _check_outputs(arguments.out)
    omega = np.geomspace(0.01, 10, 1000)

    def mean_square_gain(damping: Any) -> Any:
        chain = examples.mass_spring_chain(20, damping=damping, ports=2)
        return xp.mean(xp.abs(freqresp(chain, omega)) ** 2)

    print("A chain of 20 masses, with two forces in and two positions out.")
    with progress("frequency response"):
        response = bode(examples.mass_spring_chain(20, damping=0.1, ports=2))
    _write_figure(arguments.out, lambda: plot.bode(response, title="Mass-spring chain, 40 states"))
    with progress("gradient"):
        value, slope = jax.value_and_grad(mean_square_gain)(0.1)
        difference = (mean_square_gain(0.1 + 1e-6) - mean_square_gain(0.1 - 1e-6)) / 2e-6
    print(f"mean square gain over {len(omega)} frequencies: {value:.6g}")
    print(f"its gradient in the damping: {slope:.6g} (finite difference: {difference:.6g})")
