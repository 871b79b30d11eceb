"""What an equation's task is, and the parts that they are built from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfront import Objectives


class Task(NamedTuple):
    objectives: Objectives
    """The first is the residual, and the rest are conditions or measurements."""
    solution: Callable[[Tensor], Tensor]
    grid: Tensor
    """Where the error is measured. No run sees these points."""
    weights: tuple[float, float, float]
    """What the baseline tries for the losses other than the residual."""
    data: tuple[Tensor, ...] = ()
    """Collocation points, where they are not fixed inside the objectives."""
    resample: Callable[[nn.Module], tuple[Tensor, ...]] | None = None
    seconds: float = 20.0

    def error(self) -> float:
        """Return the model's relative L2 distance from the solution."""
        truth = self.solution(self.grid)
        return float(
            (self.objectives.model(self.grid).detach()[:, 0] - truth).norm() / truth.norm()
        )


def slopes(u: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(u.sum(), z, create_graph=True)[0].unbind(1)


def scattered(count: int, inputs: int = 2) -> Tensor:
    return 2 * torch.rand(count, inputs, dtype=torch.float64) - 1


def on_sides(count: int, axis: int, sides: tuple[float, ...] = (-1, 1)) -> Tensor:
    points = scattered(count)
    points[:, axis] = points.new_tensor(sides).repeat(count // len(sides))
    return points


def misfit(model: nn.Module, z: Tensor, known: Tensor) -> Tensor:
    return (model(z)[:, 0] - known).square().mean()
