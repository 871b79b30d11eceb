"""The search without each kind of work: python -m benchmarks.ablation --data FOLDER

Every run gets the same evaluations, so the figures repeat exactly.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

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
from torchfront.base.kinds import Kind

Search = list[Kind]


def on_function(name: str, seed: int, folder: Path | None, share: float, search: Search) -> float:
    problem = problems.get(name, n=30)
    optimizer = FPD_NMT(
        problem, x0=problem.x0, bounds=problem.bounds, search=search, solver="native", seed=seed
    )
    return metrics.share(
        optimizer.run(max_evals=int(share * 10_000)).values, problem.pareto_front()
    )


def on_rotated(name: str, seed: int, folder: Path | None, share: float, search: Search) -> float:
    """ZDT4 on ``name`` variables, with its local fronts turned so that the variables interact."""
    n, generator = int(name), torch.Generator().manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(n - 1, n - 1, generator=generator).double())[0]

    def objectives(x: Tensor) -> list[Tensor]:
        y = turn @ (x[1:] - 0.7)
        g = 1 + (y.square() + 1 - (4 * torch.pi * y).cos()).sum()
        return [x[0], g - (x[0] * g).sqrt()]

    bounds = [0] + [-5] * (n - 1), [1] + [5] * (n - 1)
    optimizer = FPD_NMT(
        objectives,
        x0=[0.5] + [3.3] * (n - 1),
        bounds=bounds,
        search=search,
        solver="native",
        seed=seed,
    )
    return optimizer.run(max_evals=int(share * 10_000)).hypervolume([1, 3])


def on_others(name: str, seed: int, folder: Path | None, share: float, search: Search) -> float:
    problem = OTHERS[name](seed)
    start = np.random.default_rng(seed).random(problem.n)
    optimizer = FPD_NMT(
        problem.function, x0=start, bounds=(0, 1), search=search, solver="native", seed=seed
    )
    return score(problem, optimizer.run(max_evals=int(share * 10_000)).values.numpy())


def on_training_rows(
    name: str, seed: int, folder: Path | None, share: float, search: Search
) -> float:
    task = TRAINING[name](folder, seed)
    optimizer = FPD_NMT(
        task.objectives, data=task.data, reference=task.reference, search=search, seed=seed
    )
    return hypervolume(optimizer.run(max_evals=int(share * 4000)).values.numpy(), task.reference)


def on_held_out_rows(
    name: str, seed: int, folder: Path | None, share: float, search: Search
) -> float:
    task = HELD_OUT[name](folder, seed)
    options = {"validation": task.validation, "early_stopping": True, "seed": seed}
    front = FPD_NMT(task.objectives, data=task.train, search=search, **options).run(
        max_evals=int(share * 500)
    )
    members = [front.state_dict(i) for i in range(len(front))]
    return hypervolume(on_test_rows(task, members), task.reference)


class Group(NamedTuple):
    measure: Callable[[str, int, Path | None, float, Search], float]
    tasks: Sequence[str]
    kinds: Sequence[Kind]


# In an exact run without DESCENT, the least stationary member still steps, as the theorem needs.
_ON_NETWORKS = [Kind.DESCENT, Kind.INTERPOLATION, Kind.ENDS]
_ON_FUNCTIONS = [*_ON_NETWORKS, Kind.GAPS, Kind.MUTATION, Kind.SCAN]
_ON_MINIBATCHES = [
    Kind.DESCENT,
    Kind.INTERPOLATION,
    Kind.CENTRAL_RUN,
    Kind.TUNING,
    Kind.FINE_TUNING,
]
_SOME_OTHERS = ["rotated ZDT6", "WFG2, m = 2", "WFG7, m = 3", "DTLZ7, m = 3", "DTLZ2, m = 10"]
GROUPS = {
    "functions": Group(on_function, problems.names(), _ON_FUNCTIONS),
    "rotated": Group(on_rotated, ["3", "5", "8"], _ON_FUNCTIONS),
    "others": Group(on_others, _SOME_OTHERS, _ON_FUNCTIONS),
    "networks": Group(on_training_rows, ["digits", "adult", "physics"], _ON_NETWORKS),
    "stochastic": Group(on_held_out_rows, ["mlp", "vae", "adult"], _ON_MINIBATCHES),
}


def run_job(job: tuple[str, Kind | None, str, int], folder: Path | None, share: float) -> float:
    name, left_out, task, seed = job
    search = [kind for kind in Kind if kind is not left_out]
    return GROUPS[name].measure(task, seed, folder, share, search)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="as for benchmarks.networks")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    names = [kind.name.lower() for kind in Kind]
    parser.add_argument("--kinds", nargs="+", choices=names, help="to leave out (default: each)")
    parser.add_argument("--share", type=float, default=1.0, help="of the usual evaluations")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    for name in args.groups:
        chosen = [Kind[kind.upper()] for kind in args.kinds or ()] or GROUPS[name].kinds
        tasks, kinds = GROUPS[name].tasks, [None, *chosen]
        jobs = [
            (name, k, task, seed) for k in kinds for task in tasks for seed in range(args.seeds)
        ]
        scores = list(
            in_processes(partial(run_job, folder=args.data, share=args.share), jobs, args.workers)
        )
        means = np.reshape(scores, (len(kinds), len(tasks), args.seeds)).mean(2)
        ratios = means[1:] / means[0]
        rows = [
            [kind.value, fmean(row), float(row.min()), tasks[row.argmin()]]
            for kind, row in zip(chosen, ratios, strict=True)
        ]
        print_table([f"{name}: hypervolume kept without", "Mean", "Least", "On"], rows)


if __name__ == "__main__":
    main()
