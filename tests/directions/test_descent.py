import functools
import importlib.util
import itertools
import warnings

import clarabel
import cvxpy
import numpy as np
import osqp
import pytest
import torch
from scipy import sparse

from tests.cases import TwoTargets, bowls, regression
from tests.conftest import needs_qpth
from torchfront import FPD_NMT, descent_direction
from torchfront.directions import simplex

KINDS = ["plain", "zero", "parallel", "opposite", "far apart", "sparse"]


def instances(kind, m, n, count=3):
    rng = np.random.default_rng([KINDS.index(kind), m, n])
    jacobians = rng.standard_normal((count, m, n))
    if kind == "zero":
        jacobians[:, -1] = 0
    elif kind in ("parallel", "opposite"):
        jacobians[:, -1] = jacobians[:, 0] * (3 if kind == "parallel" else -3)
    elif kind == "far apart":
        jacobians *= np.logspace(-3, 3, m)[:, None] * np.array([1, 1e3, 30])[:, None, None]
    elif kind == "sparse":
        jacobians = jacobians.round() * (rng.random(jacobians.shape) < 0.5)
    x = rng.uniform(-0.3, 1.3, (count, n)).clip(0, 1)
    x[:, 1::4] = 0.5
    return jacobians, x


def box(n):
    """Every fourth variable is fixed, and every fourth is open above."""
    lower, upper = np.zeros(n), np.ones(n)
    lower[1::4], upper[1::4], upper[2::4] = 0.5, 0.5, np.inf
    return lower, upper


@functools.cache
def primal_thetas(kind, m, n, bounded):
    lower, upper = box(n) if bounded else (np.full(n, -np.inf), np.full(n, np.inf))
    free = lower < upper
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            primal_theta(jacobian[:, free], (lower - x)[free], (upper - x)[free])
            for jacobian, x in zip(*instances(kind, m, n), strict=True)
        ]


def primal_theta(jacobian, low, high):
    """Return the least value at a feasible direction that Clarabel and OSQP find.

    Interior points are imprecise on degenerate instances, and OSQP on badly scaled ones.
    """
    # θ is on the scale of the shortest gradient, so the solvers' tolerances must be too.
    norms, n = np.linalg.norm(jacobian, axis=1).clip(min=1e-3), len(low)
    unit, eye = norms.min(), np.eye(n, n + 1)
    # The variables are d and t; minimise |d|² / 2 + t subject to rows @ (d, t) <= limits.
    rows = np.vstack([np.c_[jacobian, np.full(len(norms), -unit)] / norms[:, None], -eye, eye])
    limits = np.r_[np.zeros(len(norms)), -low / unit, high / unit]
    rows, limits = sparse.csc_matrix(rows[np.isfinite(limits)]), limits[np.isfinite(limits)]
    square, linear = sparse.csc_matrix(eye.T @ eye), np.eye(n + 1)[-1]

    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(len(limits))]
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    first = clarabel.DefaultSolver(square, linear, rows, limits, cones, settings).solve()
    second, options = osqp.OSQP(), {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10_000}
    below = np.full_like(limits, -np.inf)
    second.setup(square, linear, rows, below, limits, polishing=True, verbose=False, **options)
    answers = [first.x, second.solve(raise_error=False).x]
    directions = [(unit * np.array(x[:n], dtype=float)).clip(low, high) for x in answers]
    return np.nanmin([0.0, *((jacobian @ d).max() + d @ d / 2 for d in directions)])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [1, 2, 3, 5, 10])
def test_theta_is_that_of_the_primal(kind, m):
    # Both solvers are in one test, so that one process computes the oracle once for both.
    solvers = ["native", *(["qpth"] if importlib.util.find_spec("qpth") else [])]
    cases = [(3, None), (3, box(3)), (20, None), (20, box(20))]
    for solver, (n, bounds) in itertools.product(solvers, cases):
        jacobians, x = instances(kind, m, n)
        directions, theta = (t.numpy() for t in descent_direction(jacobians, x, bounds, solver))
        expected = primal_thetas(kind, m, n, bounds is not None)
        np.testing.assert_allclose(theta, expected, rtol=1e-6, atol=1e-9)
        if bounds is not None:
            assert ((bounds[0] - x <= directions) & (directions <= bounds[1] - x)).all()
        reached = np.einsum("kmn,kn->km", jacobians, directions).max(1) + (directions**2).sum(1) / 2
        rounding = 1e-14 * (jacobians**2).sum((1, 2)) if kind == "far apart" else 0
        assert (np.abs(reached - theta) <= 1e-6 * np.abs(theta) + 1e-9 + rounding).all()


def test_two_gradients_give_the_closed_form(solver, device):
    a, b = torch.randn(2, 50, 7, dtype=torch.float64, device=device)
    share = (((b - a) * b).sum(1) / (b - a).square().sum(1)).clamp(0, 1)[:, None]
    expected = -(share * a + (1 - share) * b)
    directions, theta = descent_direction(torch.stack([a, b], 1), torch.zeros_like(a), None, solver)
    torch.testing.assert_close(directions, expected)
    torch.testing.assert_close(theta, -expected.square().sum(1) / 2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_one_bad_member_does_not_spoil_its_batch(solver, bad):
    jacobians, x = instances("plain", 3, 20)
    expected = descent_direction(jacobians, x, box(20), solver)
    jacobians[1, 0] = bad
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"the duality gap of members \[1\]")
        directions, theta = descent_direction(jacobians, x, box(20), solver)
    torch.testing.assert_close(directions[::2], expected[0][::2])
    torch.testing.assert_close(theta[::2], expected[1][::2])
    assert directions.isfinite().all()
    assert theta[1].isnan() != np.isfinite(bad)


def test_qpth_is_called_once_for_a_batch_and_may_fail(monkeypatch):
    jacobians, x = instances("plain", 4, 20)
    expected = descent_direction(jacobians, x, box(20), "native")
    batches = []

    def failing(curvature, *rest):
        batches.append(len(curvature))
        raise RuntimeError("cannot factorise")

    monkeypatch.setattr(simplex.importlib.util, "find_spec", lambda name: True)
    monkeypatch.setattr(simplex, "_qp_function", lambda: lambda **options: failing)
    torch.testing.assert_close(descent_direction(jacobians, x, box(20)), expected)
    assert batches == [3]


@needs_qpth
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("m", "n"), [(2, 20), (3, 20), (5, 20)])
def test_qpth_alone_gives_clarabels_theta(m, n, bounded, monkeypatch):
    monkeypatch.setattr(simplex, "native_step", lambda *problem: pytest.fail("qpth was rescued"))
    jacobians, x = instances("plain", m, n)
    theta = descent_direction(jacobians, x, box(n) if bounded else None, "qpth")[1]
    assert theta.tolist() == pytest.approx(primal_thetas("plain", m, n, bounded), rel=1e-6)


@needs_qpth
@pytest.mark.parametrize("m", [2, 3, 8])
def test_qpths_own_answer_is_clarabels(m):
    rows = torch.nn.functional.normalize(torch.randn(6, m, 12, dtype=torch.float64), dim=2)
    slope, normal, start = torch.rand(3, 6, m, dtype=torch.float64) + 0.1
    steps = simplex.qpth_step(rows @ rows.mT, 3 * slope, normal, start)
    for i, found in enumerate(steps):
        step = cvxpy.Variable(m)
        goal = cvxpy.sum_squares(rows[i].numpy().T @ step) / 2 - 3 * slope[i].numpy() @ step
        limits = [normal[i].numpy() @ step == 0, start[i].numpy() + step >= 0]
        cvxpy.Problem(cvxpy.Minimize(goal), limits).solve("CLARABEL", tol_gap_rel=1e-12)
        np.testing.assert_allclose(found, step.value, atol=1e-5)


@needs_qpth
@pytest.mark.parametrize("on_weights", [False, True])
def test_by_default_qpth_solves_for_a_module_and_not_for_a_cheap_function(on_weights, monkeypatch):
    solved = {"qpth_step": 0, "native_step": 0}

    def counted(name, solve, *problem):
        solved[name] += len(problem[0])
        return solve(*problem)

    for name in solved:
        monkeypatch.setattr(simplex, name, functools.partial(counted, name, getattr(simplex, name)))
    given = (TwoTargets(), {"data": regression()}) if on_weights else (bowls, {"x0": [4.0, -3.0]})
    FPD_NMT(given[0], **given[1]).run(3)
    assert solved["qpth_step"] / sum(solved.values()) == pytest.approx(int(on_weights), abs=0.02)


def test_without_qpth_the_default_is_native(monkeypatch):
    monkeypatch.setattr(simplex.importlib.util, "find_spec", lambda name: None)
    assert simplex.resolve_solver(None) == "native"
    with pytest.raises(ImportError, match="solver='native'"):
        simplex.resolve_solver("qpth")


def test_both_quadratic_solvers_project_on_a_simplex(solver):
    step = simplex.qpth_step if solver == "qpth" else simplex.native_step
    start = torch.full((1, 3), 1 / 3, dtype=torch.float64)
    slope = torch.tensor([[0.9, 0.5, -1.0]], dtype=torch.float64) - start
    found = start + step(
        torch.eye(3, dtype=torch.float64)[None], slope, torch.ones_like(start), start
    )
    assert found[0].tolist() == pytest.approx([0.7, 0.3, 0], abs=1e-6)


def test_float32_stays_float32():
    directions, theta = descent_direction(torch.randn(2, 3), torch.zeros(3))
    assert (directions.dtype, directions.shape, theta.shape) == (torch.float32, (3,), ())


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.zeros((2, 4)), {}, r"got \[2, 2, 3\] and \[2, 4\]"),
        (np.zeros((2, 3)), {"bounds": (1, 2)}, "x is outside the bounds"),
        (np.zeros((2, 3)), {"solver": "gurobi"}, "'qpth' or 'native'"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        descent_direction(np.ones((2, 2, 3)), x, **options)
