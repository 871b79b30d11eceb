"""The knee against Adam then L-BFGS on equations: python -m benchmarks.equations"""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.equations.jobs import OURS, run_job
from benchmarks.equations.tasks import TASKS
from benchmarks.harness import in_processes, print_table


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equations", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    seeds, methods = range(args.seeds), (0, 1, 2, OURS)
    jobs = [(name, method, seed) for name in args.tasks for method in methods for seed in seeds]
    errors = list(in_processes(partial(run_job, seconds=args.seconds), jobs, args.workers))
    medians, rows = np.median(np.reshape(errors, (-1, len(methods), len(seeds))), axis=2), []
    for name, (*theirs, ours) in zip(args.tasks, medians, strict=True):
        cells = [f"{x:.1e} ({w:g})" for x, w in zip(theirs, TASKS[name]().weights, strict=True)]
        rows.append([name, *cells, f"{ours:.1e}", f"{ours / min(theirs):.2g}"])
    header = ["Relative error", *["Adam, L-BFGS (weight)"] * 3, "torchfront's knee", "Knee / best"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
