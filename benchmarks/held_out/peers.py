"""What a careful user does today: sweeps of loss weights, and HVGrad. Each returns state dicts.

All begin with one run at the centre of the front, and go on from its best check. Of all models at
all checks, those that are nondominated on the validation rows are kept.
"""

import itertools
import time
from collections.abc import Callable
from functools import cache, partial

import moocore
import numpy as np
import torch
from torch import Tensor

from benchmarks.held_out.task import Task
from benchmarks.held_out.training import Checks, Clock, Setting, State, Trainer
from benchmarks.networks.baselines import Scalarization, smooth_tchebycheff, weighted_sum

# The central run's share of the time. A large model needs the second.
CENTRE, LONG_CENTRE = 0.3, 0.7
CENTRE_CHECKS, CHECKS = 10, 5
HVGRAD_MODELS, HVGRAD_CHECKS = 5, 15


def preferences(count: int, m: int) -> Tensor:
    """Return weightings `[count, m]`: evenly spaced for two objectives.

    For more they are the centre, then each objective in turn with half of the weight, then random.
    """
    if m == 2:
        first = torch.linspace(0.05, 0.95, count)
        return torch.stack([first, 1 - first], 1)
    drawn = torch.from_numpy(np.random.default_rng(0).dirichlet(np.full(m, 2.0), count)).float()
    return torch.cat([torch.full((1, m), 1 / m), (torch.eye(m) + 1 / m) / 2, drawn])[:count]


def sweep(
    task: Task,
    setting: Setting,
    scalarize: Scalarization,
    centre: float = CENTRE,
    runs: int = 7,
    clock: Clock = time.perf_counter,
) -> list[State]:
    """After the `centre`'s share of the time, train one model per weighting."""
    trainer = Trainer(task, setting, clock)
    central, start = _central_run(trainer, task, scalarize, centre)
    found = [central]
    for run, weights in enumerate(preferences(runs, len(task.reference)), start=1):

        def loss(values: Tensor, weights: Tensor = weights) -> Tensor:
            return scalarize(weights * values[0])

        found.append(trainer.train([start], loss, centre + (1 - centre) * run / runs, CHECKS))
    return _nondominated(found)


def hvgrad(task: Task, setting: Setting, clock: Clock = time.perf_counter) -> list[State]:
    """Train five models together up their hypervolume's gradient (Deist et al., 2021)."""
    trainer, m = Trainer(task, setting, clock), len(task.reference)
    central, start = _central_run(trainer, task, weighted_sum, CENTRE)
    # Equal models would move as one, so in the first step each follows a weighting of its own.
    first = [preferences(HVGRAD_MODELS, m)]

    def loss(values: Tensor) -> Tensor:
        weights = hypervolume_weights(values.detach().nan_to_num(1, 1).double().numpy())
        return ((first.pop() if first else torch.from_numpy(weights).float()) * values).sum()

    return _nondominated([central, trainer.train([start] * HVGRAD_MODELS, loss, 1, HVGRAD_CHECKS)])


def hypervolume_weights(values: np.ndarray) -> np.ndarray:
    """Return each row's unit direction of steepest gain in its own layer's hypervolume.

    The reference is 1, moved out where a row lies beyond it. A volume is the alternating sum of
    the boxes that subsets of rows share, which for five rows is quick to differentiate.
    """
    reference, weights = np.maximum(1, 1.1 * values.max(0)), np.zeros_like(values)
    ranks, columns = moocore.pareto_rank(values), np.arange(values.shape[1])
    for rank in set(ranks.tolist()):
        layer = np.flatnonzero(ranks == rank)
        subsets, signs = _subsets(len(layer))
        owners = layer[np.where(subsets, values[layer], -np.inf).argmax(1)]
        sides = reference - values[owners, columns]
        np.add.at(weights, (owners, columns), signs * sides.prod(1, keepdims=True) / sides)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True).clip(min=1e-12)


@cache
def _subsets(count: int) -> tuple[np.ndarray, np.ndarray]:
    subsets = np.array(list(itertools.product([False, True], repeat=count))[1:])
    return subsets[..., None], np.where(subsets.sum(1, keepdims=True) % 2, 1.0, -1.0)


def _central_run(
    trainer: Trainer, task: Task, scalarize: Scalarization, share: float
) -> tuple[Checks, State]:
    """Return all checks of a run on equal weights, and the best."""

    def loss(values: Tensor) -> Tensor:
        return scalarize(values[0] / len(task.reference))

    checks = trainer.train([task.objectives.state_dict()], loss, share, CENTRE_CHECKS)
    return checks, checks.states[torch.stack([loss(row[None]) for row in checks.values]).argmin()]


def _nondominated(runs: list[Checks]) -> list[State]:
    kept = moocore.is_nondominated(torch.cat([run.values for run in runs]).numpy())
    return list(itertools.compress((state for run in runs for state in run.states), kept))


PEERS: dict[str, Callable[..., list[State]]] = {
    "sums": partial(sweep, scalarize=weighted_sum),
    "long_centre": partial(sweep, scalarize=weighted_sum, centre=LONG_CENTRE, runs=2),
    "tchebycheff": partial(sweep, scalarize=smooth_tchebycheff),
    "hvgrad": hvgrad,
}
