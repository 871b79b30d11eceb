"""What people do today: ten Adam runs, each on its own weighting of the objectives."""

import copy
import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from benchmarks.networks.tasks import Task

# These were tuned on the tasks, in the baselines' favour. In runs this short, Adam's usual second
# beta of 0.999 remembers the large early gradients for too long.
BETAS = (0.9, 0.95)
WARMUP_SHARE = 0.1
DECAY_SHARE = 0.3
SMOOTHING = 0.1

Scalarization = Callable[[Tensor], Tensor]


def weighted_sum(weighted: Tensor) -> Tensor:
    return weighted.sum()


def smooth_tchebycheff(weighted: Tensor) -> Tensor:
    """A smooth maximum. The ideal point is zero, which bounds every task's objectives."""
    return SMOOTHING * torch.logsumexp(weighted / SMOOTHING, dim=0)


BASELINES: dict[str, Scalarization] = {"sum": weighted_sum, "tchebycheff": smooth_tchebycheff}


def even_weights(objectives: int) -> Tensor:
    """Return ten evenly spaced weightings `[10, m]` of two or three objectives.

    They lie half a cell inside the simplex, because a weight of zero spends a run on a model that
    ignores an objective and so lands beyond the reference.
    """
    divisions = {2: 9, 3: 3}[objectives]
    grid = itertools.product(range(divisions + 1), repeat=objectives)
    lattice = torch.tensor([point for point in grid if sum(point) == divisions])
    return (lattice + 1 / objectives) / (divisions + 1)


def sweep(
    task: Task,
    scalarize: Scalarization,
    learning_rate: float,
    clock: Callable[[], float] = time.perf_counter,
) -> list[dict[str, Tensor]]:
    """Train one model per weighting, in equal shares of the task's time; return state dicts."""
    weights = even_weights(len(task.reference)) / torch.tensor(list(task.reference.values()))
    seconds = task.seconds / len(weights)
    batches = _endless_batches(task)
    members = []
    for weight in weights:
        module = copy.deepcopy(task.objectives)
        adam = torch.optim.Adam(module.parameters(), betas=BETAS, fused=True)
        deadline = clock() + seconds
        while (remaining := deadline - clock()) > 0:
            adam.param_groups[0]["lr"] = learning_rate * schedule(1 - remaining / seconds)
            values = module(*next(batches))
            adam.zero_grad()
            scalarize(weight * torch.stack([values[name] for name in task.reference])).backward()
            adam.step()
        members.append(module.state_dict())
    return members


def schedule(progress: float) -> float:
    """Rise, hold and fall to zero, which permits a high rate and leaves no noise at the end."""
    return min(progress / WARMUP_SHARE, 1, (1 - progress) / DECAY_SHARE)


def _endless_batches(task: Task) -> Iterator[Sequence[Tensor]]:
    while True:
        yield from [task.data] if isinstance(task.data, tuple) else task.data
