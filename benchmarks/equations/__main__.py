"""The knee against Adam then L-BFGS on four equations: python -m benchmarks.equations"""

import argparse
import sys
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.equations.tasks import TASKS, Task
from benchmarks.harness import in_processes, print_table, warm_up
from torchfront import FPD_NMT

OURS = -1
"""In place of the position of a baseline's weight."""


def adam_then_lbfgs(task: Task, weight: float, seconds: float) -> None:
    """Train the task's model in place, with Adam for the first fifth of the time."""
    began, parameters = time.perf_counter(), list(task.objectives.parameters())

    def closure() -> Tensor:
        residual, *conditions = task.objectives().values()
        task.objectives.zero_grad()
        # Large losses keep torch's L-BFGS learning: it drops curvature below a fixed 1e-10.
        (loss := 1e6 * (residual + weight * sum(conditions))).backward()
        return loss

    adam = torch.optim.Adam(parameters, lr=3e-3)
    while time.perf_counter() - began < seconds / 5:
        adam.step(closure)
    lbfgs = torch.optim.LBFGS(
        parameters, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    while time.perf_counter() - began < seconds:
        lbfgs.step(closure)


def knee(task: Task, seed: int, seconds: float) -> None:
    began, optimizer = time.perf_counter(), FPD_NMT(task.objectives, seed=seed)
    left = max(seconds - (time.perf_counter() - began), 0)
    front = optimizer.run(max_seconds=left, progress=False)
    front.load_into(task.objectives, front.knee())


def run_job(job: tuple[str, int, int], seconds: float) -> float:
    name, method, seed = job
    warm_up()
    torch.manual_seed(seed)
    task = TASKS[name]()
    if method == OURS:
        knee(task, seed, seconds)
    else:
        adam_then_lbfgs(task, task.weights[method], seconds)
    print(f"{name}, method {method}, seed {seed}: {task.error():.2e}", file=sys.stderr)
    return task.error()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equations", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seconds", type=float, default=20.0)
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
