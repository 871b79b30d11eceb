"""How every peer trains: AdamW or SOAP, with averaged weights that are checked on the way."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.data import DataLoader

from benchmarks.held_out.task import Rows, Task
from benchmarks.networks.baselines import BETAS
from benchmarks.networks.data import minibatches

State = dict[str, Tensor]
Clock = Callable[[], float]
Loss = Callable[[Tensor], Tensor]
"""Of some models' values `[count, m]`, in units of the reference."""

# The running mean of the weights spans a fifth of the steps so far, and at most a hundred.
_SPAN_PARTS, _LONGEST_SPAN = 5, 100
_WARM_UP = 10
_STATISTICS_ROWS = 1024


def _adamw(groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
    return torch.optim.AdamW(groups, betas=BETAS, fused=True)


def _soap(groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP

    return SOAP(groups, max_precondition_dim=256)


OPTIMIZERS = {"AdamW": _adamw, "SOAP": _soap}


class Setting(NamedTuple):
    optimizer: str
    rate: float
    head_rate: float | None = None

    def build(self, model: nn.Module) -> torch.optim.Optimizer:
        """Return the optimizer, with a group of its own for a head that has its own rate."""
        groups: dict[float, list[Tensor]] = {}
        for name, parameter in model.named_parameters():
            own = self.head_rate if "head" in name.split(".") else None
            if parameter.requires_grad:
                groups.setdefault(own or self.rate, []).append(parameter)
        return OPTIMIZERS[self.optimizer]([{"params": x, "lr": rate} for rate, x in groups.items()])

    def __str__(self) -> str:
        return f"{self.optimizer} {self.rate:g}" + (
            f", {self.head_rate:g}" if self.head_rate else ""
        )


class Checks(NamedTuple):
    states: list[State]
    values: Tensor
    """On the validation rows and in units of the reference, `[len(states), m]`."""


class Trainer:
    def __init__(self, task: Task, setting: Setting, clock: Clock) -> None:
        self._task, self._setting, self._clock = task, setting, clock
        self._batches, self._began = endless_batches(task.train, task.batch_size), clock()
        self._reference = torch.tensor(list(task.reference.values()))

    def train(self, starts: Sequence[State], loss: Loss, until: float, checks: int) -> Checks:
        """Train models together `until` that share of the task's time is gone."""
        models = nn.ModuleList(copy.deepcopy(self._task.objectives) for _ in starts)
        for model, start in zip(models, starts, strict=True):
            model.load_state_dict(start)
        means, optimizer = copy.deepcopy(models), self._setting.build(models)
        rates = [group["lr"] for group in optimizer.param_groups]
        latest, averaged = ([x.detach() for x in part.parameters()] for part in (models, means))
        began, end = self._clock(), self._began + until * self._task.seconds
        states, values, steps = [], [], 0
        for check in range(1, checks + 1):
            while self._clock() < began + (end - began) * check / checks:
                steps += 1
                for group, rate in zip(optimizer.param_groups, rates, strict=True):
                    group["lr"] = rate * min(steps / _WARM_UP, 1)
                optimizer.zero_grad()
                loss(self._measure(models, next(self._batches))).backward()
                optimizer.step()
                share = max(_SPAN_PARTS / (steps + _SPAN_PARTS - 1), 1 / _LONGEST_SPAN)
                torch._foreach_lerp_(averaged, latest, share)
            with torch.no_grad():
                self._fit_statistics(means)
                values.append(self._measure(means.eval(), self._task.validation))
            states += [copy.deepcopy(mean.state_dict()) for mean in means]
        return Checks(states, torch.cat(values).nan_to_num(1e9))

    def _measure(self, models: nn.ModuleList, batch: Sequence[Tensor]) -> Tensor:
        rows = [torch.stack(list(model(*batch).values())) for model in models]
        return torch.stack(rows) / self._reference

    def _fit_statistics(self, means: nn.ModuleList) -> None:
        """Averaged weights never ran, so their batch norms have yet to see any data."""
        norms = [part for part in means.modules() if isinstance(part, _BatchNorm)]
        for norm in norms:
            norm.reset_running_stats()
            norm.momentum = None
        rows = 0
        while norms and rows < _STATISTICS_ROWS:
            self._measure(means.train(), batch := next(self._batches))
            rows += len(batch[0])


def endless_batches(rows: Rows | DataLoader, size: int) -> Iterator[Sequence[Tensor]]:
    loader = minibatches(rows, size) if isinstance(rows, tuple) else rows
    while True:
        # A last batch of a few rows may lack a group, and is of no use to BatchNorm.
        yield from (batch for batch in loader if len(batch[0]) >= 16)
