"""Time a model's forward and backward passes from outside the optimizer."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch


class Stopwatch:
    """Adds up the time spent in the functions it wraps."""

    def __init__(self, clock: Callable[[], float] | None = None) -> None:
        self.seconds = 0.0
        self._clock = clock or time.perf_counter
        self._running = False

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            # A physics-informed forward calls autograd.grad, which must not count twice.
            if self._running:
                return function(*args, **kwargs)
            self._running = True
            start = self._clock()
            try:
                return function(*args, **kwargs)
            finally:
                self.seconds += self._clock() - start
                self._running = False

        return timed

    @contextmanager
    def timing_backward(self) -> Iterator[None]:
        """Count calls of `torch.autograd.grad`, through which torchfront differentiates."""
        with mock.patch("torch.autograd.grad", self.wrap(torch.autograd.grad)):
            yield
