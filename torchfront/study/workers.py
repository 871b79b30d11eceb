"""Worker processes that may fail or die, for instance for lack of memory, without ending the rest.

The standard library's pools either hang or give up on every pending job when a worker is killed.
"""

import multiprocessing
import signal
import traceback
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, TypeVar

from .settings import StudyError

Job = TypeVar("Job")
Result = TypeVar("Result")


class Failure(NamedTuple):
    """Why a job has no result."""

    message: str


def distribute(
    work: Callable[[Job], Result], jobs: Sequence[Job], workers: int, prepare: Callable[[], None]
) -> Generator[tuple[Job, Result | Failure], None, None]:
    """Yield each job with its result as it ends. Each process calls ``prepare`` first.

    Closing the generator ends the processes.
    """
    # A forked child would inherit torch's thread pools in a state it cannot use.
    context = multiprocessing.get_context("spawn")
    waiting = deque(jobs)
    processes: dict[Any, BaseProcess] = {}  # by the parent's end of their pipe
    running: dict[Any, Job] = {}
    try:
        while waiting or running:
            while len(processes) < min(workers, len(waiting) + len(running)):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs, work, prepare), daemon=True)
                process.start()
                theirs.close()
                processes[ours] = process
            pipe: Any = wait(list(processes))[0]
            try:
                answer = pipe.recv()
            except (EOFError, ConnectionError):
                answer = Failure(f"the worker died with exit code {_end(pipe, processes)}")
            if pipe in running:
                yield running.pop(pipe), answer
            elif isinstance(answer, Failure):
                raise StudyError(f"a worker could not start: {answer.message}")
            if pipe in processes and waiting:
                running[pipe] = waiting.popleft()
                with suppress(ConnectionError):  # The next recv() reports the death.
                    pipe.send(running[pipe])
            elif pipe in processes:
                _end(pipe, processes)
    finally:
        for pipe in list(processes):
            _end(pipe, processes)


def _end(pipe: Connection, processes: dict[Any, BaseProcess]) -> int | None:
    process = processes.pop(pipe)
    process.terminate()
    process.join()
    pipe.close()
    return process.exitcode


def _serve(pipe: Connection, work: Callable[[Job], Result], prepare: Callable[[], None]) -> None:
    # Ctrl-C reaches the whole process group, and must not be recorded as a job's failure.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, ConnectionError):  # The parent is gone.
        pipe.send(_attempt(prepare))
        while True:
            pipe.send(_attempt(work, pipe.recv()))


def _attempt(function: Callable[..., Result], *arguments: object) -> Result | Failure:
    try:
        return function(*arguments)
    except Exception:
        return Failure(traceback.format_exc().strip())
