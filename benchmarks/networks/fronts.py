"""The torchfront columns: one run each, on the same clock and score as the baselines."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

import torchfront
from benchmarks.networks.score import hypervolume, measure
from benchmarks.networks.stopwatch import Stopwatch
from benchmarks.networks.tasks import Task


@dataclass(frozen=True)
class Variant:
    """How a column departs from the defaults; `factor` multiplies the last objective."""

    knows_reference: bool = True
    factor: float = 1.0
    search: str | None = "auto"


VARIANTS = {
    "default": Variant(),
    "no_reference": Variant(knows_reference=False),
    "rescaled": Variant(knows_reference=False, factor=1000.0),
    "no_search": Variant(search=None),
}


class Observed(nn.Module):
    """A task's objectives, timed, with the last one multiplied by `factor`."""

    def __init__(self, inner: nn.Module, factor: float, stopwatch: Stopwatch) -> None:
        super().__init__()
        self.inner = inner
        self.factor = factor
        # A closure still reaches this stopwatch from a deep copy of the module.
        self.timed_call = stopwatch.wrap(nn.Module.__call__)

    def forward(self, *batch: Tensor) -> dict[str, Tensor]:
        values = self.timed_call(self.inner, *batch)
        if self.factor != 1:
            values[list(values)[-1]] = self.factor * values[list(values)[-1]]
        return values


def train_front(
    task: Task,
    variant: Variant,
    seed: int,
    steps: int | None = None,
    build: Callable[..., torchfront.FPD_NMT] = torchfront.FPD_NMT,
) -> dict[str, Any]:
    """Run torchfront for the task's time, construction included, and score its front.

    The result's `history` holds a pair (seconds, hypervolume) per step of a full-batch task.
    """
    stopwatch = Stopwatch()
    module = Observed(task.objectives, variant.factor, stopwatch)
    snapshots = []

    def remember(report: Any) -> None:
        snapshots.append((time.perf_counter() - start, optimizer.front.values.numpy().copy()))

    with stopwatch.timing_backward():
        start = time.perf_counter()
        with build(
            module,
            data=task.data,
            reference=task.reference if variant.knows_reference else None,
            search=variant.search,
            seed=seed,
        ) as optimizer:
            front = optimizer.run(
                max_seconds=max(task.seconds - (time.perf_counter() - start), 1e-3),
                max_steps=steps,
                progress=False,
                callback=remember,
            )
            elapsed = time.perf_counter() - start

    # The members are scored on the task's own module, which never saw the factor.
    members = (
        {name.removeprefix("inner."): value for name, value in front.state_dict(i).items()}
        for i in range(len(front))
    )
    values = measure(task, members)
    factors = np.append(np.ones(len(task.reference) - 1), variant.factor)
    return {
        "hypervolume": hypervolume(values, task.reference),
        "values": values.tolist(),
        "seconds": elapsed,
        "steps": len(snapshots),
        "model_share": stopwatch.seconds / elapsed,
        "history": [
            (seconds, hypervolume(snapshot / factors, task.reference))
            for seconds, snapshot in snapshots
            if task.held_out is None
        ],
    }
