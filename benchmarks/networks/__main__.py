"""Compare torchfront with sweeps of Adam runs: python -m benchmarks.networks --data FOLDER"""

import argparse
import json
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks.networks.data import ADULT, MNIST_IMAGES, MNIST_LABELS
from benchmarks.networks.jobs import METHODS, Job, run_job
from benchmarks.networks.table import tables
from benchmarks.networks.tasks import TASKS


def main(argv: Sequence[str] | None = None) -> None:
    args = _parse(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    jobs = [
        Job(task, method, seed)
        for task in args.tasks
        for seed in args.seeds
        for method in args.methods
    ]
    results = []
    for job, result in zip(jobs, _run(jobs, args), strict=True):
        name = f"{job.task}-{job.method}-{job.seed}"
        (args.out / f"{name}.json").write_text(json.dumps(result))
        print(f"{name}: {result['hypervolume']:.4f} in {result['seconds']:.1f} s", file=sys.stderr)
        results.append(result)
    print(tables(results))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--data", type=Path, help=f"has {ADULT}, {MNIST_IMAGES}, {MNIST_LABELS}")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--out", type=Path, default=Path("runs/networks"), help="results folder")
    args = parser.parse_args(argv)
    if args.workers < 1 or (args.seconds is not None and args.seconds <= 0):
        parser.error("--workers and --seconds must be positive")
    # Report a missing file now, not minutes into the run.
    try:
        for task in args.tasks:
            TASKS[task](args.data, 0)
    except FileNotFoundError as error:
        parser.error(str(error))
    return args


def _run(jobs: list[Job], args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    run = partial(run_job, folder=args.data, seconds=args.seconds)
    if args.workers == 1:
        torch.set_num_threads(1)
        yield from map(run, jobs)
        return
    # A forked child can hang in the thread pool that torch has already started here.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.workers, context, torch.set_num_threads, (1,)) as pool:
        yield from pool.map(run, jobs)


if __name__ == "__main__":
    main()
