"""What people do today: early-stopped AdamW sweeps, and HVGrad. Each returns state dicts."""

import copy
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import moocore
import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.held_out.tasks import Task
from benchmarks.networks.baselines import BETAS, schedule, smooth_tchebycheff
from benchmarks.networks.data import minibatches

BATCH_SIZE = 128
CHECKS = 10
HVGRAD_MODELS = 5

State = dict[str, Tensor]
Clock = Callable[[], float]


def preferences(count: int, m: int) -> Tensor:
    """Return weightings `[count, m]`: evenly spaced for two objectives.

    For more they are the centre, then each objective in turn with half of the weight, then random.
    """
    if m == 2:
        first = (torch.arange(count) + 0.5) / count
        return torch.stack([first, 1 - first], 1)
    drawn = torch.from_numpy(np.random.default_rng(0).dirichlet(np.full(m, 2.0), count)).float()
    return torch.cat([torch.full((1, m), 1 / m), (torch.eye(m) + 1 / m) / 2, drawn])[:count]


def sweep(task: Task, rate: float, runs: int, clock: Clock = time.perf_counter) -> list[State]:
    """Train one model per weighting on smooth Tchebycheff, and keep each at its best check."""
    members = []
    for weights in preferences(runs, len(task.reference)):

        def loss(values: Tensor, weights: Tensor = weights) -> Tensor:
            return smooth_tchebycheff(weights * values[0])

        states, values = _train(task, 1, loss, rate, task.seconds / runs, clock)
        scores = torch.stack([loss(row[None]) for row in values])
        members.append(states[scores.nan_to_num(torch.inf).argmin()])
    return members


def hvgrad(task: Task, rate: float, clock: Clock = time.perf_counter) -> list[State]:
    """Train five models together up their hypervolume's gradient (Deist et al., 2021).

    Of all models at all checks, those that are nondominated on the validation rows are kept.
    """

    def loss(values: Tensor) -> Tensor:
        weights = hypervolume_weights(values.detach().nan_to_num(1, 1).double().numpy())
        return (torch.from_numpy(weights).float() * values).sum()

    states, values = _train(task, HVGRAD_MODELS, loss, rate, task.seconds, clock)
    kept = moocore.is_nondominated(values.nan_to_num(1e9).numpy())
    return list(itertools.compress(states, kept))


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


def _train(
    task: Task,
    count: int,
    loss: Callable[[Tensor], Tensor],
    rate: float,
    seconds: float,
    clock: Clock,
) -> tuple[list[State], Tensor]:
    """Descend `loss` of `count` models' values `[count, m]`, in units of the reference.

    Returns every model's state at every check, and its validation values there.
    """
    began, batches = clock(), _endless_batches(task)
    models = [copy.deepcopy(task.objectives) for _ in range(count)]
    for part in itertools.chain(*(model.modules() for model in models[1:])):
        if hasattr(part, "reset_parameters"):
            part.reset_parameters()
    adamw = torch.optim.AdamW(nn.ModuleList(models).parameters(), betas=BETAS, fused=True)
    reference = torch.tensor(list(task.reference.values()))

    def measure(batch: Sequence[Tensor]) -> Tensor:
        rows = [torch.stack(list(model(*batch).values())) for model in models]
        return torch.stack(rows) / reference

    states, values = [], []
    for check in range(1, CHECKS + 1):
        while (progress := (clock() - began) / seconds) < check / CHECKS:
            adamw.param_groups[0]["lr"] = rate * schedule(progress)
            adamw.zero_grad()
            loss(measure(next(batches))).backward()
            adamw.step()
        states += [copy.deepcopy(model.eval().state_dict()) for model in models]
        with torch.no_grad():
            values.append(measure(task.validation))
        for model in models:
            model.train()
    return states, torch.cat(values)


def _endless_batches(task: Task) -> Iterator[Sequence[Tensor]]:
    loader = minibatches(task.train, BATCH_SIZE) if isinstance(task.train, tuple) else task.train
    while True:
        # A last batch of a few rows may lack a group, and is of no use to BatchNorm.
        yield from (batch for batch in loader if len(batch[0]) >= 16)


PEERS: dict[str, Callable[..., list[State]]] = {
    "sweep_10": partial(sweep, runs=10),
    "sweep_3": partial(sweep, runs=3),
    "hvgrad": hvgrad,
}
