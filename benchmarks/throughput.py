"""Training speed beside a plain fused AdamW loop: python -m benchmarks.throughput --data FOLDER"""

import argparse
import copy
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.task import Task
from benchmarks.held_out.tasks import TASKS
from benchmarks.held_out.training import endless_batches
from benchmarks.networks.stopwatch import Stopwatch
from torchfront import FPD_NMT
from torchfront.optim.trainer import Trained, Trainer, TrainingRun


def plain_pace(task: Task, batch_size: int, seconds: float) -> float:
    """Return the training steps per second of AdamW on the sum of the objectives."""
    model, steps = copy.deepcopy(task.objectives), 0
    adamw = torch.optim.AdamW(model.parameters(), min(task.learning_rates), fused=True)
    batches, began = endless_batches(task.train, batch_size), time.perf_counter()
    while (spent := time.perf_counter() - began) < seconds:
        adamw.zero_grad()
        torch.stack(list(model(*next(batches)).values())).sum().backward()
        adamw.step()
        steps += 1
    return steps / spent


def measure(name: str, folder: Path, seconds: float | None) -> list[Any]:
    task, model, training = TASKS[name](folder, 0), Stopwatch(), Stopwatch()
    seconds, steps, timed_run = seconds or task.seconds, [], training.wrap(Trainer._steps)
    train = Trainer.train

    def counted(trainer: Trainer, runs: Sequence[TrainingRun]) -> list[Trained]:
        results = train(trainer, runs)
        steps.extend(result.steps for result in results)
        return results

    build = partial(FPD_NMT, data=task.train, validation=task.validation, early_stopping=True)
    build(task.objectives).run(max_seconds=0.05, progress=False)  # Late imports stay off the clock.
    optimizer = build(task.objectives)
    plain = partial(
        plain_pace, task, optimizer._parts.problem.data.all_rows.batch_size, seconds / 8
    )
    before = plain()
    with (
        patch.object(Trainer, "train", counted),
        patch.object(Trainer, "_steps", timed_run),
        patch.object(task.objectives, "forward", model.wrap(task.objectives.forward)),
        model.timing_backward(),
    ):
        began = time.perf_counter()
        optimizer.run(max_seconds=seconds, progress=False)
        whole = time.perf_counter() - began
    theirs, ours = (before + plain()) / 2, sum(steps) / whole
    ratios = theirs * training.seconds / sum(steps), theirs / ours
    return [name, f"{model.seconds / whole:.0%}", round(ours), round(theirs), *ratios]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="as for benchmarks.held_out")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    run = partial(measure, folder=args.data, seconds=args.seconds)
    header = ["Task", "In the model", "Steps/s", "AdamW's", "A step / AdamW's", "With all else"]
    print_table(header, in_processes(run, args.tasks, args.workers))


if __name__ == "__main__":
    main()
