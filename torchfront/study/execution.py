"""Run one method on one instance."""

import time
from dataclasses import dataclass, field, replace
from math import nan
from typing import Any

import numpy as np
import torch

from .. import FPD, FPD_NMT, StepReport, problems
from .settings import METHODS, Run, StudySettings


@dataclass(frozen=True, eq=False)
class Outcome:
    """The final front of a run and its counters, or else the error that ended it."""

    error: str | None = None
    stop_reason: str = ""
    steps: int = 0
    evaluations: int = 0
    seconds: float = nan
    evaluations_per_point: float = nan
    mean_step_size: float = nan
    values: np.ndarray = field(default_factory=lambda: np.empty(0))


def warm_up(settings: StudySettings) -> None:
    """Prepare a worker: one thread, and late imports done before any run's clock starts."""
    torch.set_num_threads(1)
    execute(replace(settings, seconds=None, evals=50), Run("CEC09_8", 5, "FPD_NMT_4"))


def execute(settings: StudySettings, run: Run) -> Outcome:
    """Run the paper's steps alone, with no size cap, from the paper's start points."""
    problem = problems.get(run.problem, run.n)
    x0 = problem.x0
    options: dict[str, Any] = {
        "x0": x0,
        "bounds": problem.bounds,
        "search": None,
        "max_points": None,
        "wave_size": settings.wave_size,
        "solver": settings.solver,
        # This fixes only the logged hypervolume, which the study ignores, and saves a probe.
        "reference": torch.cat([problem(part) for part in x0.split(64)]).amax(0).tolist(),
    }
    memory = METHODS[run.method]
    optimizer = FPD_NMT(problem, memory=memory, **options) if memory else FPD(problem, **options)

    reports: list[StepReport] = []
    start = time.perf_counter()
    front = optimizer.run(
        max_seconds=settings.seconds,
        max_evals=settings.evals,
        callback=reports.append,
        progress=False,
    )
    if not front.values.isfinite().all():
        raise ArithmeticError("the front holds values that are not finite, so it cannot be scored")
    return Outcome(
        stop_reason=str(optimizer.stop_reason),
        steps=len(reports),
        evaluations=reports[-1].evaluations if reports else 0,
        seconds=time.perf_counter() - start,
        evaluations_per_point=pooled([(r.evaluations_per_point, r.processed) for r in reports]),
        mean_step_size=pooled([(r.mean_step_size, r.line_searches) for r in reports]),
        values=front.values.numpy(),
    )


def pooled(groups: list[tuple[float, int]]) -> float:
    """Return the overall mean of groups given as (mean, count), or NaN if all are empty."""
    total = sum(count for _, count in groups)
    return sum(mean * count for mean, count in groups if count) / total if total else nan
