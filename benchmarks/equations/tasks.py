"""Differential equations with known solutions, each as a network with its losses."""

from collections.abc import Callable
from functools import partial
from math import pi

import torch
from torch import Tensor, nn

from benchmarks.equations.sharp import peak, shock
from benchmarks.equations.task import Task, misfit, on_sides, scattered, slopes
from torchfront import Objectives


def network(inputs: int) -> nn.Module:
    layers = nn.Linear(inputs, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    return nn.Sequential(*layers).double()


def poisson() -> Task:
    """-Δu = f on [-1, 1]², with u = 0 on the boundary."""
    inner, edge = scattered(500), torch.cat([on_sides(50, 0), on_sides(50, 1)])

    def solution(z: Tensor) -> Tensor:
        return (pi * z[:, 0]).sin() * (2 * pi * z[:, 1]).sin()

    source, on_edge = 5 * pi**2 * solution(inner), solution(edge)

    def losses(model: nn.Module) -> dict[str, Tensor]:
        z = inner.clone().requires_grad_()
        ux, uy = slopes(model(z), z)
        residual = slopes(ux, z)[0] + slopes(uy, z)[1] + source
        return {"residual": residual.square().mean(), "boundary": misfit(model, edge, on_edge)}

    return Task(Objectives(network(2), losses), solution, scattered(10_000), (10, 100, 1000))


def burgers() -> Task:
    """u_t + u u_x = 0.05 u_xx on [-1, 1]², from t = -1. Cole and Hopf's transform solves it."""
    viscosity, inner = 0.05, scattered(500)
    start, edge = on_sides(50, 1, (-1,)), on_sides(50, 0)

    def solution(z: Tensor) -> Tensor:
        x, decay = pi * z[:, 0], (-viscosity * pi**2 * (z[:, 1] + 1)).exp()
        return 2 * viscosity * pi * decay * x.sin() / (1.1 + decay * x.cos())

    at_start, on_edge = solution(start), solution(edge)

    def losses(model: nn.Module) -> dict[str, Tensor]:
        z = inner.clone().requires_grad_()
        ux, ut = slopes(u := model(z), z)
        return {
            "residual": (ut + u[:, 0] * ux - viscosity * slopes(ux, z)[0]).square().mean(),
            "initial": misfit(model, start, at_start),
            "boundary": misfit(model, edge, on_edge),
        }

    return Task(Objectives(network(2), losses), solution, scattered(10_000), (1, 10, 100))


def oscillator() -> Task:
    """u'' + u' + 64.25 u = 0 on [-1, 1], from u = 1. The residual alone is content with u = 0."""
    inner = torch.linspace(-1, 1, 200, dtype=torch.float64)[:, None]

    def solution(z: Tensor) -> Tensor:
        return (-(z[:, 0] + 1) / 2).exp() * (8 * (z[:, 0] + 1)).cos()

    def losses(model: nn.Module) -> dict[str, Tensor]:
        z = inner.clone().requires_grad_()
        (speed,) = slopes(u := model(z)[:, 0], z)
        return {
            "residual": (slopes(speed, z)[0] + speed + 64.25 * u).square().mean(),
            "initial": (u[0] - 1).square() + (speed[0] + 0.5).square(),
        }

    return Task(Objectives(network(1), losses), solution, scattered(2000, 1), (10, 100, 1000))


def inverse_heat(known_start: bool = True) -> Task:
    """u_t = k u_xx on [-1, 1]², where only 200 noisy readings tell k.

    Without a ``known_start`` they must tell that too, which is ill-posed.
    """
    inner, edge, sensors = scattered(500), on_sides(50, 0), scattered(200)
    edge = torch.cat([edge, on_sides(50, 1, (-1,))]) if known_start else edge

    def solution(z: Tensor) -> Tensor:
        return (-0.1 * pi**2 * (z[:, 1] + 1)).exp() * (pi * z[:, 0]).sin()

    readings, on_edge = solution(sensors) + 0.02 * torch.randn(200).double(), solution(edge)

    def losses(model: nn.Module) -> dict[str, Tensor]:
        z = inner.clone().requires_grad_()
        ux, ut = slopes(model(z), z)
        return {
            "residual": (ut - model.k * slopes(ux, z)[0]).square().mean(),
            "boundary": misfit(model, edge, on_edge),
            "readings": misfit(model, sensors, readings),
        }

    model = network(2)
    model.k = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    return Task(Objectives(model, losses), solution, scattered(10_000), (0.1, 1, 10))


TASKS: dict[str, Callable[[], Task]] = {
    **{task.__name__: task for task in (poisson, burgers, oscillator, inverse_heat)},
    "ill_posed_heat": partial(inverse_heat, known_start=False),
    "shock": shock,
    "peak": peak,
}
