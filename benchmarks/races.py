"""One method on one benchmark problem, recorded as share against time and evaluations."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem as PymooProblem
from pymoo.core.termination import NoTermination

from torchfront import FPD_NMT, StepReport, metrics
from torchfront.problems import Problem

METHODS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "native": {"solver": "native"},
    "as_published": {"search": None, "max_points": None, "wave_size": 1},
    "waves": {"search": None, "max_points": None},
}


class Yardstick(NamedTuple):
    """A true front's ideal point, nadir point and normalised hypervolume."""

    ideal: np.ndarray
    nadir: np.ndarray
    volume: float

    @classmethod
    def of(cls, problem: Problem) -> "Yardstick":
        truth = problem.pareto_front().numpy()
        unscaled = cls(truth.min(0), truth.max(0), 1.0)
        return unscaled._replace(volume=unscaled.share(truth))

    def share(self, values: np.ndarray) -> float:
        units = (values - self.ideal) / (self.nadir - self.ideal)
        return metrics.hypervolume(units, [2.0] * len(self.ideal)) / self.volume


class Lap(NamedTuple):
    seconds: float
    evaluations: int
    share: float


class _Clock:
    """Records laps; the time that scoring takes is not charged to the method."""

    def __init__(self, yardstick: Yardstick) -> None:
        self.laps: list[Lap] = []
        self._yardstick, self._began = yardstick, time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def lap(self, evaluations: int, values: Callable[[], np.ndarray]) -> float:
        seconds = self.seconds
        self.laps.append(Lap(seconds, evaluations, self._yardstick.share(values())))
        self._began = time.perf_counter() - seconds
        return self.laps[-1].share


def race(
    problem: Problem,
    method: str,
    yardstick: Yardstick,
    *,
    seed: int = 0,
    seconds: float = np.inf,
    evaluations: float = np.inf,
    target: float = np.inf,
    build: Callable[..., FPD_NMT] = FPD_NMT,
) -> list[Lap]:
    """Run until a budget ends or the share reaches ``target``. Budgets include the set-up."""
    if method == "NSGA-II":
        return _nsga2(problem, yardstick, seed, seconds)
    x0, clock = problem.x0, _Clock(yardstick)
    optimizer = build(problem, x0=x0, bounds=problem.bounds, seed=seed, **METHODS[method])

    def record(report: StepReport) -> bool:
        return clock.lap(report.evaluations, lambda: optimizer.front.values.numpy()) >= target

    clock.lap(len(x0), lambda: optimizer.front.values.numpy())
    left = max(seconds - clock.seconds, 0)
    optimizer.run(None, left, evaluations - len(x0), record, progress=False)
    return clock.laps


def _nsga2(problem: Problem, yardstick: Yardstick, seed: int, seconds: float) -> list[Lap]:
    class Vectorised(PymooProblem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
            out["F"] = problem(torch.from_numpy(x)).numpy()

    lower, upper = (side.numpy() for side in problem.bounds)
    clock, algorithm = _Clock(yardstick), NSGA2(pop_size=100)
    algorithm.setup(
        Vectorised(problem.n, problem.m, xl=lower, xu=upper), seed=seed, termination=NoTermination()
    )
    # MAN's box reaches values that overflow, which pymoo only warns about.
    with np.errstate(all="ignore"):
        while not clock.laps or clock.seconds < seconds:
            algorithm.next()
            clock.lap(algorithm.evaluator.n_eval, lambda: _finite(algorithm.opt.get("F")))
    return clock.laps


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=1e300, posinf=1e300)
