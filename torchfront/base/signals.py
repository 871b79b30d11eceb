"""When signal handlers run, and what becomes of their exceptions.

Python raises a handler's exception at whatever line is running. Some code cannot take that: qpth
would swallow it, vmap would be left half entered, and a package half imported. Other code turns it
into an error of its own, as ``torch.save`` does. So a signal may have to wait, and its exception is
remembered until it has left our code.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_ALARM = getattr(signal, "SIGALRM", None)

Handler = Callable[[int, FrameType | None], Any]


class _Relay:
    """Passes signals on to the user's handlers, at once or after a wait."""

    def __init__(self) -> None:
        self.caller: FrameType | None = None
        """The frame that entered the outermost block; None outside of one."""
        self.holding = False
        self.waiting: list[tuple[Handler, int, FrameType | None]] = []
        self.raised: tuple[int, BaseException] | None = None
        """The last signal whose handler raised, and its exception."""

    def __call__(self, handler: Handler, number: int, frame: FrameType | None) -> None:
        # The same signal again gets through, so that code that hangs can be stopped.
        again = any(number == earlier for _, earlier, _ in self.waiting)
        self.waiting.append((handler, number, frame))
        if again or self.may_interrupt(frame):
            self.deliver()

    def may_interrupt(self, frame: FrameType | None) -> bool:
        """Not in an import, nor while a ``with`` statement sets something up or puts it back."""
        while self.caller and frame and frame is not self.caller:
            code = frame.f_code
            if code.co_name in ("__enter__", "__exit__") or "importlib._boot" in code.co_filename:
                return False
            frame = frame.f_back
        return not self.holding

    def deliver(self) -> None:
        waiting, self.waiting = self.waiting, []
        for handler, number, frame in waiting:
            try:
                handler(number, frame)
            except BaseException as error:
                self.raised = (number, error) if self.caller else None
                raise


_relay = _Relay()


@contextmanager
def relaying() -> Iterator[None]:
    """Put the relay before the handlers. That takes a while, so a step does it once."""
    if not _in_main_thread():
        yield
        return
    outer, replaced = _relay.caller, {}
    try:
        _relay.caller = outer or _caller()
        for number in _SIGNALS:
            handler = signal.getsignal(number)
            if callable(handler) and getattr(handler, "func", None) is not _relay:
                replaced[number] = handler, (relayed := partial(_relay, handler))
                signal.signal(number, relayed)
        deliver_waiting()
        yield
    finally:
        if outer is None:
            _relay.caller = _relay.raised = None
        for number, (handler, relayed) in replaced.items():
            if signal.getsignal(number) is relayed:
                signal.signal(number, handler)
        deliver_waiting()


@contextmanager
def signals_kept() -> Iterator[None]:
    """End the block with any exception of a handler's, even if it was caught or replaced there."""
    if not _in_main_thread():
        yield
        return
    with nullcontext() if _relay.caller else relaying():
        before = _relay.raised
        try:
            yield
        finally:
            if _relay.raised and _relay.raised is not before and _is_lost(*_relay.raised):
                raise _relay.raised[1]
            deliver_waiting()


@contextmanager
def signals_held() -> Iterator[None]:
    """Run the handlers of any signals that arrive in this block at its end."""
    if not _in_main_thread():
        yield
        return
    with signals_kept():
        nested = _relay.holding
        try:
            _relay.holding = True
            yield
        finally:
            _relay.holding = nested


def deliver_waiting() -> None:
    """Run the handlers of the signals that had to wait, unless they still have to."""
    if _relay.waiting and _in_main_thread() and _relay.may_interrupt(_caller()):
        _relay.deliver()


def _is_lost(number: int, error: BaseException) -> bool:
    if error is sys.exception():  # It is still on its way out.
        return False
    # An alarm may be a timeout that the user's code sets, and catches on purpose.
    catcher = error.__traceback__ and error.__traceback__.tb_frame
    return number != _ALARM or not catcher or _module(catcher).startswith("torchfront.")


def _caller() -> FrameType | None:
    """Return the innermost frame outside of this module and its ``with`` statements."""
    frame: FrameType | None = sys._getframe()
    while frame and _module(frame) in (__name__, "contextlib"):
        frame = frame.f_back
    return frame


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _in_main_thread() -> bool:
    """Handlers run there alone."""
    return threading.current_thread() is threading.main_thread()
