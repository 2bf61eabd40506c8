"""Large sparse models beside pyMOR. With arguments, the parts of those names."""

import resource
import subprocess
import sys
import time

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

import jaxctrl as jc
from references.checks import pointwise_error
from references.data import DATA, public_model
from references.exact import sparse_response

from .timing import compare, describe_machine, measure


def peer(name):
    x = scipy.io.loadmat(DATA / "mor" / f"{name}.mat")
    B, C = (scipy.sparse.csc_array(x[k]).toarray().astype(float) for k in "BC")
    return LTIModel.from_matrices(x["A"], B, C, E=x["E"])


def frequencies():
    ours, omega = public_model("rail_5177"), np.geomspace(1e-6, 1e2, 500)

    def respond():
        return jc.freqresp(jc.rational_krylov(ours, omega).system, omega)

    compare(
        "rail_5177, 500 frequencies",
        respond,
        lambda: peer("rail_5177").transfer_function.freq_resp(omega),
    )
    print(f"  error {pointwise_error(respond()[::5], sparse_response(ours, omega[::5])).max():.1e}")


def gramians():
    sys, results = public_model("rail_20209"), {}

    def kept(key, work):
        return lambda: results.update({key: work()})

    compare(
        "rail_20209, low-rank Gramian",
        kept("ours", lambda: jc.lyap_lowrank(sys.A, sys.B, E=sys.E)),
        kept("theirs", lambda: peer("rail_20209").gramian("c_lr")),
    )
    print(f"  residual {results['ours'].residual:.1e}; both stop at 1e-10")
    compare(
        "rail_20209, balanced truncation to 40",
        kept("ours", lambda: jc.balanced_truncation(sys, 40).system),
        kept("theirs", lambda: BTReductor(peer("rail_20209")).reduce(40)),
    )
    omega = np.geomspace(1e-6, 1e2, 20)
    G = sparse_response(sys, omega)
    both = jc.freqresp(results["ours"], omega), results["theirs"].transfer_function.freq_resp(omega)
    print("  errors", *(f"{np.linalg.norm(x - G, 2, (1, 2)).max():.3e}" for x in both))


def accuracy():
    bands = {
        "rail_20209": (1e-6, 1e2),
        "iss12a": (1e-2, 1e3),
        "bips98_606": (1e-2, 1e3),
        "MNA_1": (1e2, 1e12),
    }
    for name, band in bands.items():
        sys, omega, start = public_model(name), np.geomspace(*band, 200), time.perf_counter()
        result, seconds = jc.rational_krylov(sys, omega), time.perf_counter() - start
        error = pointwise_error(
            jc.freqresp(result.system, omega), sparse_response(sys, omega)
        ).max()
        print(
            f"{name}: order {result.system.n_states}, error {error:.1e}, estimate "
            f"{result.error:.1e}, first call {seconds:.0f} s",
            flush=True,
        )


def heat(side):
    model = jc.examples.heat_2d(side)
    A = scipy.sparse.csc_array((np.asarray(model.A.data), np.asarray(model.A.indices).T))
    lu = measure(lambda: scipy.sparse.linalg.splu(A).nnz)[1]
    first, seconds = measure(lambda: jc.balanced_truncation(model, 10))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"heat, {side**2} states: {seconds:.2f} s, or {seconds / lu:.0f} of SciPy's "
        f"LU; first call {first:.1f} s; {memory:.2f} GiB"
    )


PARTS = {"heat-small": lambda: heat(100), "heat-large": lambda: heat(317)}
PARTS |= {part.__name__: part for part in (frequencies, gramians, accuracy)}

if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})

    for name in sys.argv[1:]:
        PARTS[name]()
    if not sys.argv[1:]:
        describe_machine()
        for name in PARTS:
            subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
