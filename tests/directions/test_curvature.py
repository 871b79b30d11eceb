"""The L-BFGS estimate, and the direction problems under it, against dense algebra."""

import cvxpy
import numpy as np
import pytest
import torch

from torchfront.base.box import Box
from torchfront.directions.curvature import Curvature
from torchfront.directions.descent import common_dual
from torchfront.directions.metric import Metric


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


def estimate(count, n):
    """Return estimates from four pairs of a stiff quadratic each, and them as dense matrices."""
    roots = torch.randn(count, n, n, dtype=torch.float64) * torch.logspace(-1, 1, n)
    curvature = Curvature.empty(roots[:, 0], pairs=4)
    for turn, step in enumerate(torch.randn(4, count, 1, n, dtype=torch.float64)):
        change = step @ roots @ roots.mT
        curvature.push(turn, step, change, product := step @ change.mT, 1 / product)
    return curvature, curvature.apply(torch.eye(n, dtype=torch.float64).repeat(count, 1, 1))


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize("on_bounds", [0, 3])
def test_a_direction_solves_the_primal_problem_under_its_estimate(m, on_bounds, solver):
    """Variables on a bound keep only their diagonal entry of H, and may only move inwards."""
    count, n = 4, 8
    (curvature, dense), jacobians = estimate(count, n), torch.randn(count, m, n).double() / 10
    points = torch.full((count, n), 100.0, dtype=torch.float64)
    lower = torch.where(torch.arange(n) < on_bounds, 100.0, -torch.inf)
    metric = Metric(jacobians, m, points, Box.parse((lower, None), points[0]), curvature)
    dual = common_dual(metric.rows, metric.room, solver, None)
    directions = metric.directions(dual.weights[:, None])[0][:, 0]
    for i in range(count):
        held = curvature.gamma[i, 0, :on_bounds].diag()
        inverse = torch.block_diag(held, dense[i, on_bounds:, on_bounds:]).inverse().numpy()
        d = cvxpy.Variable(n)
        length = cvxpy.quad_form(d, cvxpy.psd_wrap((inverse + inverse.T) / 2))
        goal = cvxpy.Minimize(cvxpy.max(jacobians[i].numpy() @ d) + length / 2)
        limits = [d[:on_bounds] >= 0] if on_bounds else []
        theta = cvxpy.Problem(goal, limits).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert dual.theta[i].item() == pytest.approx(theta, rel=1e-5, abs=1e-10)
        np.testing.assert_allclose(directions[i], d.value, atol=1e-4 * np.abs(d.value).max() + 1e-8)


def test_near_bounds_a_direction_stays_in_the_box_and_still_descends():
    count, n = 200, 8
    jacobians = torch.randn(count, 2, n, dtype=torch.float64)
    points = (1.2 * torch.rand(count, n, dtype=torch.float64) - 0.1).clamp(0, 1)
    metric = Metric(jacobians, 2, points, Box.parse((0, 1), points[0]), estimate(count, n)[0])
    dual = common_dual(metric.rows, metric.room, "native", None)
    directions = metric.directions(dual.weights[:, None])[0]
    assert ((points + directions[:, 0] - 0.5).abs() <= 0.5 + 1e-15).all()
    assert (moving := dual.theta < -1e-12).sum() > 150
    assert (directions @ jacobians.mT)[moving].max() < 0
