"""The process is left as it was found."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import jaxctrl as jc
from jaxctrl._core.threads import _set_threads, _thread_pools, one_blas_thread
from jaxctrl._linalg.sparse import superlu


def counts():
    return [x["num_threads"] for x in _thread_pools().info() if x["user_api"] == "blas"]


def test_overlapping_calls_restore_the_blas_and_leave_it_to_others():
    before = _set_threads([2] * len(counts()))
    try:
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            holds = [(first, one_blas_thread()), (second, one_blas_thread())]
            for pool, hold in holds:
                pool.submit(hold.__enter__).result()
            assert set(counts()) == {1}
            for pool, hold in holds:
                pool.submit(hold.__exit__, None, None, None).result()
            assert set(counts()) == {2}
            with threadpool_limits(1):
                assert {x["num_threads"] for x in threadpool_info()} == {1}
    finally:
        _set_threads(before)


def test_sparse_factors_are_dropped_on_the_thread_that_made_them(monkeypatch):
    made, dropped, factorise = [], [], superlu.factorise

    class Watched:
        def __init__(self, M):
            self.solve = factorise(M).solve
            made.append(threading.get_ident())

        def __del__(self):
            dropped.append(threading.get_ident())

    monkeypatch.setattr(superlu, "factorise", Watched)
    plate = jc.examples.heat_2d(24)
    A, B = plate.A, np.asarray(plate.B)[:, :, None]

    def solve(k):
        return np.asarray(superlu.solve_pencil(A, None, np.array([1j * k]), B, False))

    with ThreadPoolExecutor(3) as pool:
        assert np.isfinite(list(pool.map(solve, range(1, 9)))).all()
    assert len(dropped) >= 6 and len({*made, *dropped}) == 1
