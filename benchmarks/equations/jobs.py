"""One method on one equation, and its error."""

import sys
import time

import torch
from torch import Tensor

from benchmarks.equations.tasks import TASKS, Task
from benchmarks.harness import warm_up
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
