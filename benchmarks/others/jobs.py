"""One method on one problem, and its score."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from pymoo.core.problem import Problem as PymooProblem
from torch import Tensor

from benchmarks.evolution import PEERS, evolve
from benchmarks.harness import warm_up
from benchmarks.others.suite import PROBLEMS, Problem
from torchfront import FPD_NMT, metrics

OURS = ("torchfront", "with a branch", "with reference=")
MATCH = 0.995
"""The share of the best peer's hypervolume that counts as a match."""
_REFERENCE = 1.1
# One generation of SMS-EMOA takes longer than the whole budget beyond this many objectives.
_MOST_FOR_SMS = 5


def with_branch(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def checked(x: Tensor) -> Tensor:
        if x.min() < 0 or x.max() > 1:
            raise ValueError("x is outside the unit box")
        return function(x)

    return checked


def one_by_one(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return a function that neither vmap nor a batch can speed up."""
    return lambda x: with_branch(function)(x.view(x.shape[-1]))


def by_peer(problem: Problem, peer: str, seed: int, seconds: float, loop: bool) -> np.ndarray:
    class Wrapped(PymooProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            points, single = torch.from_numpy(x), one_by_one(problem.function)
            values = torch.stack([*map(single, points)]) if loop else problem.function(points)
            out["F"] = values.numpy()

    return evolve(Wrapped(problem.n, len(problem.nadir), xl=0.0, xu=1.0), peer, seed, seconds)


def by_us(
    problem: Problem,
    method: str,
    seed: int,
    seconds: float,
    loop: bool,
    build: Callable[..., FPD_NMT] = FPD_NMT,
) -> np.ndarray:
    """Start from one random point, since the centre of the box is optimal in DTLZ."""
    function = with_branch(problem.function) if method == "with a branch" else problem.function
    reference = np.add(problem.ideal, _REFERENCE * np.subtract(problem.nadir, problem.ideal))
    began = time.perf_counter()
    optimizer = build(
        one_by_one(function) if loop else function,
        x0=np.random.default_rng(seed).random(problem.n),
        bounds=(0, 1),
        reference=reference if method == "with reference=" else None,
        seed=seed,
    )
    left = max(seconds - (time.perf_counter() - began), 0)
    return optimizer.run(max_seconds=left, progress=False).values.numpy()


def run_job(job: tuple[str, str, int], seconds: float, loop: bool = False) -> float:
    name, method, seed = job
    _warm_up_once()
    problem = PROBLEMS[name](seed)
    if method == "SMS-EMOA" and len(problem.nadir) > _MOST_FOR_SMS:
        return np.nan
    solve = by_peer if method in PEERS else by_us
    return score(problem, solve(problem, method, seed, seconds, loop))


def score(problem: Problem, values: np.ndarray) -> float:
    """Return the dominated share of the box from the ideal point to the reference."""
    units = (values - problem.ideal) / np.subtract(problem.nadir, problem.ideal) / _REFERENCE
    return metrics.hypervolume(units, np.ones(units.shape[1]))


_warm_up_once = cache(warm_up)
