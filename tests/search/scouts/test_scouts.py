"""The parts of the search, each against an independent answer."""

import numpy as np
import pytest
import torch

from torchfront import FPD, descent_direction
from torchfront.directions.curvature import Curvature
from torchfront.evaluation.gradients import Gradients
from torchfront.search.aim import Aim
from torchfront.search.scouts.lbfgs import Lbfgs
from torchfront.search.scouts.sweep import SWEEP_COST, Sweep


def gradients_of(parts):
    return Gradients(parts.function, parts.choice.backend, parts.box)


def test_the_aims_derivatives_are_those_of_autograd():
    rng = np.random.default_rng(0)
    values, target, scale = torch.rand(4, 3, dtype=torch.float64), rng.random((4, 3)), rng.random(3)
    units = (values.requires_grad_() - torch.tensor(target)) / torch.tensor(scale)
    expected = (20 * units).logsumexp(1) / 20 + 0.1 * (values / torch.tensor(scale)).sum(1)
    phi, weights = Aim.of(target, scale, 20.0, 0.1)(values.detach().numpy())
    np.testing.assert_allclose(phi, expected.detach())
    np.testing.assert_allclose(weights, torch.autograd.grad(expected.sum(), values)[0])


@pytest.mark.parametrize("evaluator", ["vmap", "loop"])
@pytest.mark.parametrize(("bounds", "best"), [(None, [1, 1]), ((-2, [0.5, 2]), [0.5, 0.25])])
def test_scouts_solve_rosenbrock_and_bound_theta_from_below(bounds, best, evaluator):
    def objectives(x):
        return torch.stack([100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x.square().sum()])

    starts = torch.tensor([[-1.2, 1.0], [0.3, -1.0]], dtype=torch.float64)
    inner = FPD(objectives, x0=starts, bounds=bounds, evaluator=evaluator)._parts
    aim = Aim.of(np.array([[0, np.inf], [np.inf, 0]]), np.ones(2), 1.0, 0.0)
    run = Lbfgs(gradients_of(inner), inner.data.first(), inner.box, inner.budget).descend(
        starts, aim, Curvature.empty(starts, 10), 300, 1e-14
    )
    points = run.found.points
    np.testing.assert_allclose(points[run.found.values.argmin(0)], [best, [0, 0]], atol=1e-5)
    assert run.costs[1] < run.costs[0] < 300
    theta = descent_direction(torch.vmap(torch.func.jacrev(objectives))(points), points, bounds)[1]
    assert (run.found.theta_floor <= theta.numpy() + 1e-15).all()


def test_a_sweep_finds_the_global_basin_of_every_free_variable():
    centre = torch.linspace(-2, 2, 50, dtype=torch.float64)

    def rastrigin(x):
        height = ((x - centre) ** 2 - 10 * (2 * torch.pi * (x - centre)).cos()).sum()
        return height, 2 * height

    start = torch.full((1, 50), 4.0, dtype=torch.float64)
    inner = FPD(rastrigin, x0=start, bounds=(-5.12, 5.12))._parts
    sweep = Sweep(gradients_of(inner), inner.data.first(), inner.box, inner.budget, inner.ranks)
    found = sweep(start, np.arange(50)[None] == 0, np.ones(2), seed=0)
    assert (found[0, 0], inner.budget.used) == (4, 1 + SWEEP_COST)
    assert (found[0] - centre)[1:].abs().max() < 0.05
