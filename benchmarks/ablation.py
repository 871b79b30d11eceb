"""The search without each kind of work: python -m benchmarks.ablation --data FOLDER

Every run gets the same evaluations, so the figures repeat exactly.
"""

import argparse
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.jobs import on_test_rows
from benchmarks.held_out.tasks import TASKS as HELD_OUT
from benchmarks.networks.score import hypervolume
from benchmarks.networks.tasks import TASKS as TRAINING
from benchmarks.others.jobs import score
from benchmarks.others.suite import PROBLEMS as OTHERS
from torchfront import FPD_NMT, metrics, problems
from torchfront.run import deterministic
from torchfront.search.deterministic.formation import Kind, Shares
from torchfront.search.stochastic import planner, schedule

NOTHING = "nothing"


def on_function(name: str, seed: int, folder: Path | None, share: float) -> float:
    problem = problems.get(name, n=30)
    optimizer = FPD_NMT(problem, x0=problem.x0, bounds=problem.bounds, solver="native", seed=seed)
    return metrics.share(
        optimizer.run(max_evals=int(share * 10_000)).values, problem.pareto_front()
    )


def on_rotated(name: str, seed: int, folder: Path | None, share: float) -> float:
    """ZDT4 on ``name`` variables, with its local fronts turned so that the variables interact."""
    n, generator = int(name), torch.Generator().manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(n - 1, n - 1, generator=generator).double())[0]

    def objectives(x: Tensor) -> list[Tensor]:
        y = turn @ (x[1:] - 0.7)
        g = 1 + (y.square() + 1 - (4 * torch.pi * y).cos()).sum()
        return [x[0], g - (x[0] * g).sqrt()]

    bounds = [0] + [-5] * (n - 1), [1] + [5] * (n - 1)
    optimizer = FPD_NMT(
        objectives, x0=[0.5] + [3.3] * (n - 1), bounds=bounds, solver="native", seed=seed
    )
    return optimizer.run(max_evals=int(share * 10_000)).hypervolume([1, 3])


def on_others(name: str, seed: int, folder: Path | None, share: float) -> float:
    problem = OTHERS[name](seed)
    start = np.random.default_rng(seed).random(problem.n)
    optimizer = FPD_NMT(problem.function, x0=start, bounds=(0, 1), solver="native", seed=seed)
    return score(problem, optimizer.run(max_evals=int(share * 10_000)).values.numpy())


def on_training_rows(name: str, seed: int, folder: Path | None, share: float) -> float:
    task = TRAINING[name](folder, seed)
    optimizer = FPD_NMT(task.objectives, data=task.data, reference=task.reference, seed=seed)
    return hypervolume(optimizer.run(max_evals=int(share * 4000)).values.numpy(), task.reference)


def on_held_out_rows(name: str, seed: int, folder: Path | None, share: float) -> float:
    task = HELD_OUT[name](folder, seed)
    options = {"validation": task.validation, "early_stopping": True, "seed": seed}
    front = FPD_NMT(task.objectives, data=task.train, **options).run(max_evals=int(share * 500))
    members = [front.state_dict(i) for i in range(len(front))]
    return hypervolume(on_test_rows(task, members), task.reference)


def without_kind(name: str) -> AbstractContextManager[object]:
    """The other kinds take its evaluations."""
    shares_for = deterministic.shares_for

    def less(*arguments: Any) -> Shares:
        shares = shares_for(*arguments)._replace(**{name: 0})
        # A step is measured by its scouts, so where the only kind is left out, gaps stand in.
        return shares if any(shares[: len(Kind)]) else shares._replace(gap=0.1)

    return mock.patch.object(deterministic, "shares_for", less)


def without_work(name: str) -> AbstractContextManager[object]:
    if name == "races":
        return mock.patch.object(schedule, "_RACING_SHARE", 0)
    return mock.patch.object(planner.Planner, f"_{name}", lambda *arguments: None)


class Group(NamedTuple):
    measure: Callable[[str, int, Path | None, float], float]
    tasks: Sequence[str]
    without: Callable[[str], AbstractContextManager[object]]
    kinds: Sequence[str]


# In an exact run without "paper", the least stationary member still steps, as the theorem needs.
_KINDS = Shares._fields
_SOME_OTHERS = ["rotated ZDT3", "WFG2, m = 2", "WFG7, m = 3", "DTLZ7, m = 3", "DTLZ2, m = 5"]
_NETWORKS = ["digits", "adult", "physics"]
GROUPS = {
    "functions": Group(on_function, problems.names(), without_kind, _KINDS),
    "rotated": Group(on_rotated, ["3", "5", "8"], without_kind, _KINDS),
    "others": Group(on_others, _SOME_OTHERS, without_kind, _KINDS),
    "networks": Group(on_training_rows, _NETWORKS, without_kind, ["end", "paper", "blend"]),
    "stochastic": Group(
        on_held_out_rows,
        ["mlp", "vae", "adult"],
        without_work,
        ["races", "branches", "paper", "blends"],
    ),
}


def run_job(job: tuple[str, str, str, int], folder: Path | None, share: float) -> float:
    name, kind, task, seed = job
    group = GROUPS[name]
    with nullcontext() if kind == NOTHING else group.without(kind):
        return group.measure(task, seed, folder, share)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="as for benchmarks.networks")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--kinds", nargs="+", help="those to leave out in turn (default: all)")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual evaluations")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    for name in args.groups:
        tasks, kinds = GROUPS[name].tasks, [NOTHING, *(args.kinds or GROUPS[name].kinds)]
        jobs = [
            (name, k, task, seed) for k in kinds for task in tasks for seed in range(args.seeds)
        ]
        scores = list(
            in_processes(partial(run_job, folder=args.data, share=args.share), jobs, args.workers)
        )
        means = np.reshape(scores, (len(kinds), len(tasks), args.seeds)).mean(2)
        ratios = means[1:] / means[0]
        rows = [
            [kind, fmean(row), float(row.min()), tasks[row.argmin()]]
            for kind, row in zip(kinds[1:], ratios, strict=True)
        ]
        print_table([f"{name}: hypervolume kept without", "Mean", "Least", "On"], rows)


if __name__ == "__main__":
    main()
