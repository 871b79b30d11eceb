"""What the benchmarks share: fresh processes, peak memory and tables."""

import importlib.util
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

import torchfront


def warm_up(threads: int = 1) -> None:
    """Pay for the late imports before any clock starts."""
    torch.set_num_threads(threads)
    problem = torchfront.problems.CEC09_8(5)
    torchfront.FPD_NMT(problem, x0=problem.x0, bounds=problem.bounds).run(2, progress=False)


@cache
def other_checkout(folder: Path) -> ModuleType:
    """Import the torchfront of another checkout beside this one, so that runs can take turns."""
    name = f"checkout_{abs(hash(folder))}"
    spec = importlib.util.spec_from_file_location(name, folder / "torchfront" / "__init__.py")
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a new process, whose peak memory is then its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=warm_up) as pool:
        return pool.submit(function, *arguments).result()


def in_processes(
    function: Callable[[Any], Any], jobs: Iterable[Any], workers: int
) -> Iterator[Any]:
    """Yield each job's result in order, from processes of one thread each."""
    if workers == 1:
        torch.set_num_threads(1)
        yield from map(function, jobs)
        return
    # A forked child can hang in the thread pool that torch has already started here.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(function, jobs)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n| --- |{' ---: |' * (len(header) - 1)}")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
