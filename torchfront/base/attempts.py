"""Running the user's code in a way that they did not ask for, which it need not survive.

That is a shortcut, or a trial at a point or on rows that we made up. Only here is an exception of
theirs kept from them, and only if the attempt may have caused it.
"""

import dis
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from .signals import signals_kept

T = TypeVar("T")


def attempt(call: Callable[[], T]) -> T | Exception:
    """Return the result of ``call``, or the exception that it ends in.

    If the user's code raises one on purpose, but not when the call is repeated, the cause lies
    elsewhere, as that of a timeout does. Such an exception is raised, and so is a signal handler's.
    """
    with signals_kept():
        try:
            return call()
        except Exception as error:
            if raising_package(error) not in (None, "torch", "torchfront") and _passes(call):
                raise
            return error.with_traceback(None)  # A traceback would keep the activations alive.


def attempt_or(call: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """If ``call`` fails, return what ``otherwise`` gives. An exception of that is raised."""
    result = attempt(call)
    return otherwise() if isinstance(result, Exception) else result


def runs(call: Callable[[], object]) -> bool:
    return not isinstance(attempt(call), Exception)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def raising_package(error: Exception) -> str | None:
    """Name the package whose ``raise`` statement this comes from; None for a failed operation."""
    trace = error.__traceback__
    assert trace is not None
    while trace.tb_next:
        trace = trace.tb_next
    if dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] != "RAISE_VARARGS":
        return None
    return str(trace.tb_frame.f_globals.get("__name__", "")).partition(".")[0]


def _passes(call: Callable[[], object]) -> bool:
    with suppress(Exception):
        call()
        return True
    return False
