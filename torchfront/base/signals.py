"""Holding signals back from code that cannot take an exception at any moment.

qpth would swallow it, and vmap would be left half entered.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


class _Relay:
    """A handler that passes signals on to the user's handlers, at once or after a wait."""

    def __init__(self) -> None:
        self.handlers: dict[int, Any] = {}
        self.holding = False
        self._waiting: list[tuple[int, FrameType | None]] = []

    def __call__(self, number: int, frame: FrameType | None) -> None:
        # The same signal again gets through, so that objectives that hang can be stopped.
        again = any(number == earlier for earlier, _ in self._waiting)
        self._waiting.append((number, frame))
        if again or not self.holding:
            self.deliver()

    def deliver(self) -> None:
        waiting, self._waiting = self._waiting, []
        for number, frame in waiting:
            self.handlers[number](number, frame)


_active = threading.local()


@contextmanager
def relaying() -> Iterator[_Relay]:
    """Put a relay before the handlers. That takes a while, so a step does it once."""
    relay = getattr(_active, "relay", None)
    if relay is not None or threading.current_thread() is not threading.main_thread():
        yield relay or _Relay()  # Handlers run in the main thread only.
        return
    relay = _Relay()
    relay.handlers = {n: handler for n in _SIGNALS if callable(handler := signal.getsignal(n))}
    try:
        _active.relay = relay
        for number in relay.handlers:
            signal.signal(number, relay)
        yield relay
    finally:
        _active.relay = None
        for number, handler in relay.handlers.items():
            if signal.getsignal(number) is relay:
                signal.signal(number, handler)


@contextmanager
def signals_held() -> Iterator[None]:
    """Run the handlers of any signals that arrive in this block at its end."""
    with relaying() as relay:
        nested = relay.holding
        try:
            relay.holding = True
            yield
        finally:
            relay.holding = nested
            if not nested:
                relay.deliver()
