"""One job is one method on one task with one seed, scored on the test rows."""

import copy
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchfront
from benchmarks.harness import other_checkout
from benchmarks.held_out.peers import PEERS
from benchmarks.held_out.task import Task
from benchmarks.held_out.tasks import TASKS
from benchmarks.held_out.training import Setting, State
from benchmarks.networks.score import hypervolume

# torchfront's columns, with their multiples of the task's time.
BUDGETS = {
    "torchfront": 1.0,
    "shorter": 0.7,
    "third": 1 / 3,
    "fourfold": 4.0,
    "their_optimizer": 1.0,
}


@dataclass(frozen=True)
class Job:
    task: str
    method: str
    seed: int
    setting: Setting | None = None
    """A peer's optimizer and learning rates, or those that torchfront gets as `optimizer=`."""
    checkout: Path | None = None
    """Another torchfront, to run instead of this one."""

    @property
    def name(self) -> str:
        return "-".join(
            map(str, [self.task, self.method, self.seed, *filter(None, self.setting or ())])
        )


def run_job(
    job: Job, folder: Path | None, seconds: float | None, share: float = 1.0
) -> dict[str, Any]:
    """Return the job's result, ready for JSON. It gets a `share` of `seconds`, or of the task's."""
    task = TASKS[job.task](folder, job.seed)
    # This keeps late imports and torch's first calls off the clock.
    _train(job, replace(task, seconds=0.05))
    task = replace(task, seconds=share * (seconds or task.seconds) * BUDGETS.get(job.method, 1))
    began = time.perf_counter()
    members = _train(job, task)
    spent, values = time.perf_counter() - began, on_test_rows(task, members)
    score = hypervolume(values, task.reference)
    named = {"task": job.task, "method": job.method, "seed": job.seed, "setting": job.setting}
    times = {"seconds": spent, "allowed": task.seconds}
    return named | times | {"hypervolume": score, "values": values.tolist()}


def _train(job: Job, task: Task) -> list[State]:
    torch.manual_seed(job.seed)
    if job.method in PEERS:
        return PEERS[job.method](task, job.setting)
    package = other_checkout(job.checkout) if job.checkout else torchfront
    began = time.perf_counter()
    optimizer = package.FPD_NMT(
        task.objectives,
        data=task.train,
        validation=task.validation,
        early_stopping=True,
        seed=job.seed,
        **({"optimizer": job.setting.build} if job.setting else {}),
    )
    left = max(task.seconds - (time.perf_counter() - began), 0)
    front = optimizer.run(max_seconds=left, progress=False)
    return [front.state_dict(i) for i in range(len(front))]


def on_test_rows(task: Task, members: list[State]) -> np.ndarray:
    """Return the values `[N, m]` in plain PyTorch, every member on the same random draw."""
    module, rows = copy.deepcopy(task.objectives).eval(), []
    for member in members:
        module.load_state_dict(member)
        torch.manual_seed(2**31)
        with torch.no_grad():
            rows.append([value.item() for value in module(*task.test).values()])
    return np.array(rows)
