"""The parts of the search, each against an independent answer."""

import numpy as np
import pytest
import torch

from torchfront import FPD, descent_direction
from torchfront.evaluation.gradients import Gradients
from torchfront.search.aim import Aim
from torchfront.search.deterministic.effort import Effort, Kind
from torchfront.search.scouts.curvature import Curvature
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


def test_the_compact_form_is_the_dense_bfgs_update_of_the_last_pairs():
    root = torch.randn(6, 6, dtype=torch.float64)
    hessian, eye = root @ root.T + torch.eye(6), torch.eye(6, dtype=torch.float64)
    curvature, pairs = Curvature.empty(root[:1], pairs=3), []
    for k, step in enumerate(torch.randn(7, 1, 1, 6, dtype=torch.float64)):
        change = step @ hessian
        product = step @ change.mT
        skipped = k == 5
        curvature.push(k, step, change, product, (not skipped) / product)
        pairs.append(None if skipped else (step[0], change[0]))
        dense = curvature.gamma.flatten().diag()
        for s, y in filter(None, pairs[-3:]):
            left = eye - s.T @ y / (s @ y.T)
            dense = left @ dense @ left.T + s.T @ s / (s @ y.T)
        gradient = torch.randn_like(step)
        torch.testing.assert_close(curvature.apply(gradient), gradient @ dense)
        aged = Curvature(*curvature.tensors(k + 1))
        torch.testing.assert_close(aged.apply(gradient), gradient @ dense)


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


def test_effort_follows_gain_per_evaluation_and_starves_no_kind():
    effort, floors, drawn = Effort.start(), np.full(len(Kind), 0.02), []
    for _ in range(100):
        effort = effort.funded(floors, scouting=400, dearest=100)
        for kind in effort.draw(4, np.full(Kind.BLEND, 100.0), left=1e9):
            effort.record(Kind(kind), gain=float(kind == Kind.GAP), cost=100)
            drawn.append(kind)
    shares = np.bincount(drawn) / len(drawn)
    assert shares[Kind.GAP] > 0.85
    assert shares.min() > 0.015
