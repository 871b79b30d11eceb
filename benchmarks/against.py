"""The exact benchmarks in turns with another checkout: python -m benchmarks.against FOLDER

A machine's speed drifts, so each job runs both checkouts one after the other, in the same process.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from benchmarks import constrained
from benchmarks.equations.jobs import knee
from benchmarks.equations.tasks import TASKS as EQUATIONS
from benchmarks.harness import in_processes, other_checkout, print_table
from benchmarks.networks.fronts import VARIANTS, train_front
from benchmarks.networks.tasks import TASKS as NETWORKS
from benchmarks.others.jobs import by_us, score
from benchmarks.others.suite import PROBLEMS as OTHERS
from benchmarks.races import Yardstick, race
from benchmarks.speed import share_at
from torchfront import FPD_NMT, problems

Build = Callable[..., FPD_NMT]
ALONE = {"search": None, "direction": "lbfgs"}


class Job(NamedTuple):
    group: str
    task: str
    seed: int
    seconds: float | None
    """In place of the benchmark's own."""
    data: Path | None


def on_network(job: Job, build: Build) -> float:
    task = NETWORKS[job.task](job.data, job.seed)
    task = replace(task, seconds=job.seconds or task.seconds)
    return train_front(task, VARIANTS["default"], job.seed, build=build)["hypervolume"]


def on_papers_problem(job: Job, build: Build) -> float:
    name, n = job.task.split(", n = ")
    problem, seconds = problems.get(name, n=int(n)), job.seconds or 2.0
    options = {"seed": job.seed, "seconds": seconds, "build": build}
    laps = race(problem, "defaults", Yardstick.of(problem), **options)
    return float(share_at(laps, np.array(seconds)))


def on_other_problem(job: Job, build: Build) -> float:
    problem = OTHERS[job.task](job.seed)
    return score(problem, by_us(problem, "torchfront", job.seed, job.seconds or 3.0, False, build))


def under_constraints(job: Job, build: Build) -> np.ndarray:
    return constrained.run_job((job.task, "torchfront", job.seed), job.seconds or 3.0, build)[0]


def on_equation(job: Job, build: Build) -> float:
    torch.manual_seed(job.seed)
    task = EQUATIONS[job.task]()
    if resample := task.resample:
        # Another checkout does not know our class of objectives, so it does not unwrap the model.
        task = task._replace(resample=lambda model: resample(getattr(model, "model", model)))
    knee(task, job.seed, job.seconds or task.seconds, build)
    return task.error()


_PAPERS = [f"{name}, n = {n}" for n in (10, 100, 1000, 5000) for name in problems.names()]
GROUPS: dict[str, tuple[Callable[[Job, Build], Any], Sequence[str]]] = {
    "networks": (on_network, ["digits", "adult", "physics", "three_digits"]),
    "speed": (on_papers_problem, _PAPERS),
    "others": (on_other_problem, list(OTHERS)),
    "constrained": (under_constraints, list(constrained.PROBLEMS)),
    "equations": (on_equation, list(EQUATIONS)),
}


@cache
def warmed_up(folder: Path) -> list[Build]:
    """Return their optimizer, ours, and ours without its search, with late imports paid for."""
    builds = [other_checkout(folder).FPD_NMT, FPD_NMT, lambda *x, **y: FPD_NMT(*x, **y | ALONE)]
    for build in builds:
        build(nn.Linear(1, 2), data=(torch.ones(1),), bounds=(-1, 1)).run(2, progress=False)
    return builds


def run_job(job: Job, folder: Path, alone: bool) -> list[float]:
    builds, measure = warmed_up(folder)[: 2 + alone], GROUPS[job.group][0]
    order = np.roll(np.arange(len(builds)), job.seed)
    results = {i: measure(job, builds[i]) for i in order}
    scores = [results[i] for i in range(len(builds))]
    return list(constrained.shares(scores) if job.group == "constrained" else scores)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder that holds another torchfront")
    parser.add_argument("--data", type=Path, help="as for benchmarks.networks")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--tasks", nargs="+", default=[""], help="those whose names end so")
    parser.add_argument("--alone", action="store_true", help='add search=None, direction="lbfgs"')
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    run = partial(run_job, folder=args.checkout.resolve(), alone=args.alone)
    for group in args.groups:
        tasks = [task for task in GROUPS[group][1] if task.endswith(tuple(args.tasks))]
        pairs = product(tasks, range(args.seeds))
        jobs = [Job(group, task, seed, args.seconds, args.data) for task, seed in pairs]
        scores = list(in_processes(run, jobs, args.workers))
        medians = np.median(np.reshape(scores, (len(tasks), args.seeds, 2 + args.alone)), axis=1)
        rows = [*zip(tasks, medians, strict=True)]
        if group != "equations":  # Their errors differ by decades, and less is better.
            rows.append(("Mean", medians.mean(0)))
        print_table(
            [group, "Theirs", "Ours / theirs", "Alone / theirs"][: 3 + args.alone], _cells(rows)
        )


def _cells(rows: list[tuple[str, np.ndarray]]) -> list[list[str]]:
    with np.errstate(all="ignore"):
        return [[name, f"{x[0]:.4g}", *(f"{y:.4f}" for y in x[1:] / x[0])] for name, x in rows]


if __name__ == "__main__":
    main()
