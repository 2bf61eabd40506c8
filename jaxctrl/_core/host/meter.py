"""A count of the work that the host does beyond what compiled code would.

Work is counted in array operations, and never in seconds, so that a program chooses the same
executor, and gives the same digits, each time that it runs. `benchmarks/executors.py` measures the
rates.
"""

import contextvars
import math

OPERATIONS_PER_ENTRY = 1 / 1500
"""NumPy makes a pass over memory for each operation, where XLA would fuse them."""


class OverBudget(BaseException):
    """Compiling would now be cheaper. It is no `Exception`, so that a user's handler lets it by."""


class Meter:
    """The operations `spent` so far, and the `budget` at which a loop gives up."""

    __slots__ = ("budget", "spent")

    def __init__(self, budget: float = math.inf):
        self.spent, self.budget = 0.0, budget

    def check(self, foreseen: float = 0.0) -> None:
        if self.spent + foreseen > self.budget:
            raise OverBudget


meter = contextvars.ContextVar("meter", default=Meter())  # noqa: B039
