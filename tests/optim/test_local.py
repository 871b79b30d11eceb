"""The single-objective optimizers on exact gradients, each against an independent answer."""

import numpy as np
import pytest
import torch

from torchfront import FPD, descent_direction
from torchfront.directions.curvature import Curvature
from torchfront.optim.lbfgs import descend
from torchfront.optim.scalarization import Scalarization
from torchfront.optim.scan import SCAN_COST, scan


def test_the_scalarizations_derivatives_are_those_of_autograd():
    rng = np.random.default_rng(0)
    values, target, scale = torch.rand(4, 3, dtype=torch.float64), rng.random((4, 3)), rng.random(3)
    units = (values.requires_grad_() - torch.tensor(target)) / torch.tensor(scale)
    expected = (20 * units).logsumexp(1) / 20 + 0.1 * (values / torch.tensor(scale)).sum(1)
    phi, weights = Scalarization.tchebycheff(target, scale, 20.0, 0.1)(values.detach().numpy())
    np.testing.assert_allclose(phi, expected.detach())
    np.testing.assert_allclose(weights, torch.autograd.grad(expected.sum(), values)[0])


@pytest.mark.parametrize("evaluator", ["vmap", "loop"])
@pytest.mark.parametrize(("bounds", "best"), [(None, [1, 1]), ((-2, [0.5, 2]), [0.5, 0.25])])
def test_lbfgs_solves_rosenbrock_and_bounds_theta_from_below(bounds, best, evaluator):
    def objectives(x):
        return torch.stack([100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x.square().sum()])

    starts = torch.tensor([[-1.2, 1.0], [0.3, -1.0]], dtype=torch.float64)
    problem = FPD(objectives, x0=starts, bounds=bounds, evaluator=evaluator)._parts.problem
    merit = Scalarization.each_alone(np.ones(2))
    run = descend(problem, starts, merit, Curvature.empty(starts, 10), 300, 1e-14)
    points = run.found.points(np.arange(len(run.found)))
    np.testing.assert_allclose(points[run.found.values.argmin(0)], [best, [0, 0]], atol=1e-5)
    assert run.costs[1] < run.costs[0] < 300
    theta = descent_direction(torch.vmap(torch.func.jacrev(objectives))(points), points, bounds)[1]
    assert (run.found.theta <= theta.numpy() + 1e-15).all()


def test_a_scan_finds_the_global_basin_of_every_free_variable():
    centre = torch.linspace(-2, 2, 50, dtype=torch.float64)

    def rastrigin(x):
        height = ((x - centre) ** 2 - 10 * (2 * torch.pi * (x - centre)).cos()).sum()
        return height, 2 * height

    start = torch.full((1, 50), 4.0, dtype=torch.float64)
    problem = FPD(rastrigin, x0=start, bounds=(-5.12, 5.12))._parts.problem
    found = scan(problem, start, np.arange(50)[None] == 0, np.ones(2), seed=0)
    assert (found[0, 0], problem.budget.used) == (4, 1 + SCAN_COST)
    assert (found[0] - centre)[1:].abs().max() < 0.05
