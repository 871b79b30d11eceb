"""The count of evaluations, and the limits that cut a step short."""

import math
import time
from dataclasses import dataclass


@dataclass
class Budget:
    used: float = 0.0
    """Evaluations so far. A minibatch counts by its share of the rows."""
    limit: float = math.inf
    deadline: float = math.inf
    """A moment on the ``time.perf_counter`` clock."""
    short: bool = False
    """Whether what is left is too little for any useful work."""

    def fall_short(self) -> None:
        self.short = True

    @property
    def left(self) -> float:
        return self.limit - self.used

    @property
    def late(self) -> bool:
        """Whether this process is past the deadline; ranks must agree before they act on it."""
        return time.perf_counter() >= self.deadline
