"""The count of evaluations, and the limits that cut a step short."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from .ranks import Ranks

_PLENTY = 3000


class Budget:
    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._watcher: Callable[[], None] | None = None
        self.renew(used=0.0)

    def renew(
        self, used: float, limit: float = math.inf, deadline: float = math.inf, reserve: float = 0.0
    ) -> None:
        """Begin a step. The ``deadline`` is a moment on the ``time.perf_counter`` clock.

        The search ends ``reserve`` seconds before that, for the work that follows it.
        """
        self._used, self._limit = used, limit
        self._deadline, self._reserve = deadline - reserve, reserve
        self._short_of_time = self._short_of_evaluations = False

    def spend(self, evaluations: float) -> None:
        self._used += evaluations
        self.tick()

    def tick(self) -> None:
        """Tell any watcher that some work has been done."""
        if self._watcher:
            self._watcher()

    @contextmanager
    def watched(self, watcher: Callable[[], None] | None) -> Iterator[None]:
        try:
            self._watcher = watcher
            yield
        finally:
            self._watcher = None

    def take_back_to(self, used: float) -> None:
        """Forget the evaluations of work that has to be done again."""
        self._used = used

    def fall_short_of_time(self) -> None:
        """Note that the time left is too little for any useful work, which ends the run."""
        self._short_of_time = True

    def fall_short_of_evaluations(self) -> None:
        """Note the same of the evaluations left."""
        self._short_of_evaluations = True

    @contextmanager
    def limited(self, share: float) -> Iterator[None]:
        """Meanwhile, allow only this share of the time left."""
        deadline = self._deadline
        if share < 1 and math.isfinite(deadline):
            self._deadline = min(deadline, share * deadline + (1 - share) * time.perf_counter())
        try:
            yield
        finally:
            self._deadline = deadline

    @property
    def used(self) -> float:
        """Evaluations so far. A minibatch counts by its share of the rows."""
        return self._used

    @property
    def left(self) -> float:
        return self._limit - self._used

    @property
    def deadline(self) -> float:
        return self._deadline

    @property
    def scarce(self) -> bool:
        """Whether so few evaluations are left that they matter more than the time of a call."""
        return self.left < _PLENTY

    @property
    def out_of_evaluations(self) -> bool:
        return self._short_of_evaluations or self.left < 1

    def late(self) -> bool:
        """Whether this rank has no time left. Ranks may disagree on that."""
        return self._short_of_time or time.perf_counter() >= self._deadline

    def seconds_left(self, with_reserve: bool = False) -> float:
        """Return those of this rank."""
        return max(self._deadline + with_reserve * self._reserve - time.perf_counter(), 0)

    def fits(self, seconds: float, with_reserve: bool = False) -> float:
        """Return how often work of this length fits in the time left. Every rank must ask."""
        if math.isinf(self._deadline):
            return math.inf

        def count() -> float:
            return self.seconds_left(with_reserve) / seconds if seconds else math.inf

        return self._ranks.lead(count, torch.device("cpu"))

    @property
    def out_of_time(self) -> bool:
        """Whether any rank is late. Every rank must ask, and all get the same answer."""
        return math.isfinite(self._deadline) and self._ranks.any(self.late())

    @property
    def exhausted(self) -> bool:
        """Whether no further evaluation is allowed. Every rank must ask."""
        return self.left < 1 or self.out_of_time
