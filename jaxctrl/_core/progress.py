"""A progress line for long work."""

import contextlib
import threading
from collections.abc import Iterator

from tqdm import tqdm

from .threads import one_blas_thread

_bars: list[tqdm] = []


def tick() -> None:
    """Count one sparse factorisation, if anyone is watching."""
    if _bars:
        _bars[-1].update()


@contextlib.contextmanager
def progress(description: str, delay: float = 2.0) -> Iterator[None]:
    """After `delay` seconds, show the elapsed time and the ticks so far on standard error."""
    if _bars:  # The outer line goes on.
        yield
        return
    finished = threading.Event()
    layout = "{desc}: {elapsed}{postfix}"
    with tqdm(desc=description, bar_format=layout, delay=delay, leave=False, mininterval=1) as bar:

        def keep_time() -> None:
            while not finished.wait(1.0):
                if bar.n:
                    bar.set_postfix_str(f"{bar.n} sparse factorisations", refresh=False)
                bar.update(0)

        bar.miniters = 0
        bar.dynamic_miniters = False
        clock = threading.Thread(target=keep_time, daemon=True)
        _bars.append(bar)
        clock.start()
        try:
            yield
        finally:
            finished.set()
            clock.join()
            _bars.pop()


@contextlib.contextmanager
def host_loop(description: str) -> Iterator[None]:
    """What a long eager loop runs under."""
    with one_blas_thread(), progress(description):
        yield
