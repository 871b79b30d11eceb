"""One job is one method on one task with one seed."""

import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.networks.baselines import BASELINES, Scalarization, sweep
from benchmarks.networks.fronts import VARIANTS, train_front
from benchmarks.networks.score import hypervolume, measure
from benchmarks.networks.tasks import TASKS, Task

METHODS = (*BASELINES, *VARIANTS)


@dataclass(frozen=True)
class Job:
    task: str
    method: str
    seed: int


def run_job(job: Job, folder: Path | None, seconds: float | None) -> dict[str, Any]:
    """Return the job's result, ready for JSON. `seconds` replaces the task's own budget."""
    _warm_up(job.method)
    task = TASKS[job.task](folder, job.seed)
    task = replace(task, seconds=seconds or task.seconds)
    if job.method in BASELINES:
        result = _best_sweep(task, BASELINES[job.method])
    else:
        result = train_front(task, VARIANTS[job.method], job.seed)
    return {**asdict(job), "budget": task.seconds, "reference": task.reference, **result}


def _best_sweep(task: Task, scalarize: Scalarization) -> dict[str, Any]:
    """Give each learning rate the whole budget, and keep the one with the best final score."""
    trials = []
    for learning_rate in task.learning_rates:
        start = time.perf_counter()
        members = sweep(task, scalarize, learning_rate)
        elapsed = time.perf_counter() - start
        values = measure(task, members)
        trials.append(
            {
                "learning_rate": learning_rate,
                "hypervolume": hypervolume(values, task.reference),
                "values": values.tolist(),
                "seconds": elapsed,
            }
        )
    best = max(trials, key=lambda trial: trial["hypervolume"])
    return {**best, "tuning": [(trial["learning_rate"], trial["hypervolume"]) for trial in trials]}


def _warm_up(method: str) -> None:
    """Keep the late imports of torch.optim and of torchfront's solver off the clock."""
    task = TASKS["digits"](None, 0)
    task = replace(task, data=tuple(column[:32] for column in task.data))
    if method in BASELINES:
        sweep(replace(task, seconds=0.01), BASELINES[method], task.learning_rates[0])
    else:
        train_front(task, VARIANTS[method], seed=0, steps=2)
