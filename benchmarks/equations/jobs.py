"""One method on one equation, and its error."""

import itertools
import sys
import time
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.equations.task import Task
from benchmarks.equations.tasks import TASKS
from benchmarks.harness import warm_up
from torchfront import FPD_NMT

OURS = -1
"""In place of the position of a baseline's weight."""


def adam_then_lbfgs(task: Task, weight: float, seconds: float) -> None:
    """Train the task's model in place, with Adam for the first fifth of the time."""
    began, parameters, data = time.perf_counter(), list(task.objectives.parameters()), task.data

    def closure() -> Tensor:
        residual, *conditions = task.objectives(*data).values()
        task.objectives.zero_grad()
        # Large losses keep torch's L-BFGS learning: it drops curvature below a fixed 1e-10.
        (loss := 1e6 * (residual + weight * sum(conditions))).backward()
        return loss

    adam = torch.optim.Adam(parameters, lr=3e-3)
    lbfgs = torch.optim.LBFGS(
        parameters, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    for optimizer, steps, until in ((adam, 100, seconds / 5), (lbfgs, 10, seconds)):
        for step in itertools.count():
            if time.perf_counter() - began >= until:
                break
            if task.resample and step % steps == 0:  # A step of L-BFGS has 20 iterations.
                data = task.resample(task.objectives.model)
                # It keeps its history, but must not take the change of points for curvature.
                lbfgs.state[parameters[0]]["t"] = 0
            optimizer.step(closure)


def knee(task: Task, seed: int, seconds: float, build: Callable[..., FPD_NMT] = FPD_NMT) -> None:
    began, rows = time.perf_counter(), {"data": task.data or None, "resample": task.resample}
    optimizer = build(task.objectives, seed=seed, **rows)
    left = max(seconds - (time.perf_counter() - began), 0)
    front = optimizer.run(max_seconds=left, progress=False)
    front.load_into(task.objectives, front.knee())


def run_job(job: tuple[str, int, int], seconds: float | None) -> float:
    name, method, seed = job
    warm_up()
    torch.manual_seed(seed)
    task = TASKS[name]()
    seconds = seconds or task.seconds
    if method == OURS:
        knee(task, seed, seconds)
    else:
        adam_then_lbfgs(task, task.weights[method], seconds)
    print(f"{name}, method {method}, seed {seed}: {task.error():.2e}", file=sys.stderr)
    return task.error()
