"""Equations with a shock or a peak, whose collocation points are redrawn by their residual."""

from collections.abc import Callable
from math import pi

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.equations.task import Task, misfit, on_sides, scattered, slopes
from torchfront import Objectives

_POINTS, _CANDIDATES = 1000, 10_000
_SECONDS = 40.0


def _task(
    residual: Callable[[nn.Module, Tensor], Tensor],
    solution: Callable[[Tensor], Tensor],
    edge: Tensor,
    known: Tensor,
    weights: tuple[float, float, float],
) -> Task:
    def losses(model: nn.Module, points: Tensor) -> dict[str, Tensor]:
        misses = residual(model, points.clone().requires_grad_())
        return {"residual": misses.square().mean(), "boundary": misfit(model, edge, known)}

    def resample(model: nn.Module) -> tuple[Tensor]:
        """Half of the chance goes by the residual's size, and half is uniform."""
        candidates = scattered(_CANDIDATES)
        sizes = residual(model, candidates.clone().requires_grad_()).detach().abs()
        return (candidates[torch.multinomial(sizes + sizes.mean(), _POINTS)],)

    hidden = [part for size in (2, 16, 16) for part in (nn.Linear(size, 16), nn.Tanh())]
    objectives = Objectives(nn.Sequential(*hidden, nn.Linear(16, 1)).double(), losses)
    data = (scattered(_POINTS),)
    return Task(objectives, solution, scattered(20_000), weights, data, resample, _SECONDS)


def shock() -> Task:
    """u_t + u u_x = 0.01/π u_xx for x in [-1, 1] and t in [0, 1], from u = -sin πx.

    The points' second coordinate is 2t - 1.
    """
    viscosity = 0.01 / pi
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(120))

    def solution(z: Tensor) -> Tensor:
        """Cole and Hopf's integrals, by Gauss-Hermite quadrature."""
        angles = pi * (z[:, :1] - (2 * viscosity * (z[:, 1:] + 1)).sqrt() * nodes)
        shares = (weights.log() - angles.cos() / (2 * pi * viscosity)).softmax(1)
        return -(shares * angles.sin()).sum(1)

    def residual(model: nn.Module, z: Tensor) -> Tensor:
        ux, half_ut = slopes(u := model(z), z)
        return 2 * half_ut + u[:, 0] * ux - viscosity * slopes(ux, z)[0]

    edge = torch.cat([on_sides(100, 1, (-1,)), on_sides(200, 0)])
    return _task(residual, solution, edge, -(pi * edge[:, 0]).sin(), (1, 10, 100))


def peak() -> Task:
    """-Δu = f on [-1, 1]², where u is a Gaussian peak of width 0.05."""
    centre, sharpness = torch.tensor([0.4, 0.3], dtype=torch.float64), 200

    def solution(z: Tensor) -> Tensor:
        return (-sharpness * (z - centre).square().sum(1)).exp()

    def residual(model: nn.Module, z: Tensor) -> Tensor:
        ux, uy = slopes(model(z), z)
        fixed = z.detach()
        bend = 4 * sharpness * (sharpness * (fixed - centre).square().sum(1) - 1) * solution(fixed)
        return slopes(ux, z)[0] + slopes(uy, z)[1] - bend

    edge = torch.cat([on_sides(100, 0), on_sides(100, 1)])
    return _task(residual, solution, edge, solution(edge), (100, 1000, 10_000))
