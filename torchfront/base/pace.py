"""How long some kind of work has taken lately. Only a deadline depends on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

# The pace is that of the last five pieces of work or so.
_MEMORY = 0.8


class Pace:
    def __init__(self) -> None:
        self._seconds = self._units = 0.0

    @property
    def seconds(self) -> float:
        """For one unit of work; 0 until some has been timed."""
        return self._seconds / self._units if self._units else 0.0

    def record(self, seconds: float, units: float) -> None:
        if units:
            self._seconds = _MEMORY * self._seconds + seconds
            self._units = _MEMORY * self._units + units

    @contextmanager
    def timing(self, units: float) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.record(time.perf_counter() - began, units)
