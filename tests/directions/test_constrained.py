"""Directions under linearised constraints, against Clarabel on the primal and a closed form."""

import importlib.util

import clarabel
import numpy as np
import pytest
import torch
from scipy import sparse

from torchfront.base.box import Box
from torchfront.directions.descent import descent, stationarity
from torchfront.directions.subsets import partial_directions, subsets

SOLVERS = ["native", *(["qpth"] if importlib.util.find_spec("qpth") else [])]
KINDS = ["active", "near", "equalities", "twins", "zero", "far apart"]


def instances(kind, m, k, n, count=6):
    rng = np.random.default_rng([KINDS.index(kind), m, k, n])
    jacobians = rng.standard_normal((count, m + k, n)) + rng.standard_normal((count, 1, n))
    slack = rng.exponential(0.3, (count, 2, k)) * (rng.random((count, 2, k)) < 0.6)
    if kind == "active":
        slack[:, 0], slack[:, 1] = 0, np.inf
    elif kind == "equalities":
        slack[..., ::2] = 0
    elif kind == "twins":
        jacobians[:, -1] = 2 * jacobians[:, -2]
    elif kind == "zero":
        jacobians[:, -1] = 0
    elif kind == "far apart":
        units = np.logspace(6, -6, k)
        jacobians[:, m:] *= units[:, None]
        slack *= units
    return jacobians, slack, rng.uniform(-0.2, 1.2, (count, n)).clip(0, 1)


def primal_direction(jacobian, slack, low, high):
    """Minimise |d|² / 2 + t over (d, t), subject to rows @ (d, t) <= limits."""
    k, n = slack.shape[1], len(low)
    norms = np.linalg.norm(jacobian[-k:], axis=1).clip(min=1e-30)
    sides = np.vstack([np.c_[jacobian[-k:] / norms[:, None], np.zeros(k)], np.eye(n, n + 1)])
    rows = np.vstack([np.c_[jacobian[:-k], -np.ones(len(jacobian) - k)], -sides, sides])
    limits = np.r_[np.zeros(len(jacobian) - k), slack[0] / norms, -low, slack[1] / norms, high]
    rows, limits = sparse.csc_matrix(rows[limits < 1e9]), limits[limits < 1e9]
    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(len(limits))]
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    square, linear = sparse.csc_matrix(np.diag([1.0] * n + [0.0])), np.eye(n + 1)[-1]
    answer = clarabel.DefaultSolver(square, linear, rows, limits, cones, settings).solve()
    return np.array(answer.x[:n]), answer.obj_val


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "k", "n"), [(1, 1, 2), (2, 1, 2), (2, 4, 3), (3, 2, 10), (4, 9, 30)])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 1)])
def test_directions_are_those_of_the_primal(kind, m, k, n, bounds):
    jacobians, slack, x = arrays = instances(kind, m, k, n)
    answers = [
        primal_direction(one, room, bounds[0] - at, bounds[1] - at)
        for one, room, at in zip(*arrays, strict=True)
    ]
    jacobians, slack, x = map(torch.from_numpy, arrays)
    box = Box.parse(bounds, x[0])
    for solver in SOLVERS:
        dual = stationarity(jacobians, x, box, solver, slack)
        directions, _ = descent(jacobians, dual.weights, x, box, m)
        assert dual.certified.all() or kind != "equalities"
        np.testing.assert_allclose(dual.theta, [theta for _, theta in answers], atol=1e-7)
        np.testing.assert_allclose(directions, [d for d, _ in answers], atol=1e-4)


def test_on_a_sphere_each_objective_descends_along_the_tangent(solver, device):
    x = -torch.nn.functional.normalize(torch.rand(20, 2, dtype=torch.float64, device=device), dim=1)
    eye = torch.eye(2, dtype=x.dtype, device=device).expand(20, -1, -1)
    jacobians, box = torch.cat([eye, 2 * x[:, None]], 1), Box.parse(None, x[0])
    slack = x.new_tensor([[torch.inf], [0]]).expand(20, -1, -1)
    assert stationarity(jacobians, x, box, solver, slack).theta.abs().max() < 1e-12
    groups = subsets(slack.shape[1], every=False)
    directions, theta = partial_directions(jacobians, slack, x, box, solver, groups)
    torch.testing.assert_close(directions, x[:, :, None] * x[:, None] - eye)
    torch.testing.assert_close(theta, (x.square() - 1) / 2)
