"""``direction=``: L-BFGS against closed forms, a user's function, and the safeguard."""

import moocore
import numpy as np
import pytest
import torch

from tests.cases import (
    TwoTargets,
    assert_same_bits,
    bowls,
    distance_from_bowls_front,
    mean_gradient,
    on_problem,
    regression,
)
from torchfront import FPD_NMT, descent_direction
from torchfront.method import quasi_newton
from torchfront.run.checkpoint import saved_settings

ALONE = {"search": None, "direction": "lbfgs"}


def stiff_bowls(m, n=12):
    """Return quadratics that share a Hessian of condition 10⁴, and their centres.

    The Pareto set is then the centres' convex hull.
    """
    turn = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64))[0]
    root, centres = turn * torch.logspace(-2, 0, n), torch.randn(m, n, dtype=torch.float64)
    return lambda x: ((x - centres) @ root).square().sum(1), centres


def distances_from_span(points, centres):
    sides = (centres[1:] - centres[0]).T
    offsets = (points - centres[0]).T
    return (offsets - sides @ torch.linalg.lstsq(sides, offsets).solution).norm(dim=0)


@pytest.mark.parametrize("m", [2, 3, 6])
def test_lbfgs_reaches_a_stiff_pareto_set_that_steepest_descent_does_not(m):
    objectives, centres = stiff_bowls(m)

    def nearest(direction):
        options = {"search": None, "direction": direction, "sigma": 1e-14, "max_points": 12}
        optimizer = FPD_NMT(objectives, x0=torch.full((12,), 3.0).double(), **options)
        return distances_from_span(optimizer.run(max_evals=1800).points, centres).min()

    assert nearest("lbfgs") < 0.02 < 1 < nearest("steepest")


def test_lbfgs_finds_a_front_that_lies_on_bounds():
    """With the last variables held at 0.5, each objective gains a constant."""
    lower = torch.tensor([-5.0, -5.0, 0.5, 0.5, 0.5])

    def objectives(x):
        height = (torch.tensor([1, 30, 900]) * x[2:].square()).sum() - 931 / 4
        return [value + height for value in bowls(x[:2]).values()]

    front = FPD_NMT(objectives, x0=[4.0, -3.0, 2.0, 3.0, 4.0], bounds=(lower, 5), **ALONE).run(25)
    assert (front.points[:, 2:] == 0.5).all()
    assert distance_from_bowls_front(front.values) < 1e-2
    assert front.values.amin(0).max() < 1e-3


@pytest.mark.parametrize("idle", [0, 40])
def test_lbfgs_follows_a_curved_limit_also_among_more_than_it_linearises(idle):
    """The front is the quarter of the unit circle, and the ``idle`` limits never bind."""
    rows = torch.randn(idle, 4, dtype=torch.float64)

    def outputs(x):
        limits = torch.cat([x.square().sum()[None], 0.1 * (rows @ x).tanh()])
        return {"a": x[0], "b": x[1], "limits": limits}

    options = {"constraints": {"limits": (None, 1)}, "max_points": 20, **ALONE}
    front = FPD_NMT(outputs, x0=[0.3, 0.2, 0.5, -0.5], **options).run(9)
    assert front.constraints["limits"].max() <= 1 + 1e-6
    assert front.values.norm(dim=1).median() > 0.999
    assert front.hypervolume([0, 0]) > 0.9 * np.pi / 4


@pytest.mark.parametrize("options", [ALONE, {}], ids=["alone", "default"])
def test_variables_in_their_own_units_do_as_well_as_shares_of_their_ranges(options):
    objectives, _ = stiff_bowls(2, n=5)
    lower = torch.tensor([300, 1e5, 1e-3, 0, -2e-6], dtype=torch.float64)
    upper = torch.tensor([420, 9e5, 2e-2, 1, 2e-6], dtype=torch.float64)

    def found(lower, upper):
        def in_units(x):
            return objectives(8 * (x - lower) / (upper - lower) - 4)

        start = lower + 0.9 * (upper - lower)
        optimizer = FPD_NMT(in_units, x0=start, bounds=(lower, upper), **options)
        return optimizer.run(max_evals=1200).values.numpy()

    shares = found(torch.zeros_like(lower), torch.ones_like(lower))
    volume = moocore.Hypervolume(1.1 * shares.max(0))
    assert volume(found(lower, upper)) > 0.995 * volume(shares)


def test_pairs_from_beside_an_infinite_slope_do_not_hold_exploration_back():
    assert on_problem("ZDT_1", 10, **ALONE).run(15).values[:, 0].max() > 0.99


def test_bounds_that_stand_for_any_value_do_not_become_units():
    bounds = [-1e9, -5, -1e9], [1e9, 5, 1e9]
    front = FPD_NMT(bowls, x0=[4.0, -3.0, 2.0], bounds=bounds, **ALONE).run(max_evals=1500)
    assert distance_from_bowls_front(front.values) < 1e-2


def test_offspring_share_their_parents_pairs_and_few_sets_of_pairs_are_kept():
    optimizer = FPD_NMT(TwoTargets(), data=regression(), max_points=None, solver="native")
    optimizer.run(4)
    estimates = optimizer.state_dict()["curvature"]
    assert len(optimizer.front) > 100 > 20 > len(estimates)
    assert max(len(estimate["members"]) for estimate in estimates) > 1
    steps = [estimate["tensors"][0] for estimate in estimates if estimate["tensors"]]
    assert max(x.any(2).sum() for x in steps) == quasi_newton.PAIRS


@pytest.mark.parametrize("direction", ["lbfgs", mean_gradient])
def test_a_resumed_run_takes_the_same_steps(direction, tmp_path):
    whole, resumed = (on_problem("CEC09_8", 6, search=None, direction=direction) for _ in range(2))
    whole.run(3, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(resumed.run(3), whole.run(3))
    saved = saved_settings(tmp_path / "state.pt")
    assert saved.get("direction") == (None if callable(direction) else direction)


@pytest.mark.parametrize(("search", "meant"), [(None, "steepest"), ("auto", "lbfgs")])
def test_auto_is_steepest_for_the_papers_steps_alone(search, meant):
    auto, named = (on_problem("CEC09_2", 5, search=search, direction=x) for x in ("auto", meant))
    assert_same_bits(auto.run(3), named.run(3))


def test_a_users_direction_gets_minimised_objectives_and_is_taken():
    def newton(jacobians, points):
        torch.testing.assert_close(jacobians, torch.stack([points + 1, points - 1], 1) * 2 / 3)
        jacobians.zero_()  # The arguments are the function's own.
        return -points.mul_(1.0)

    def objectives(x):
        return {"left": bowls(x)["left"], "right": -bowls(x)["right"]}

    options = {"maximize": "right", "search": None, "direction": newton}
    optimizer = FPD_NMT(objectives, x0=[4.0, -3.0, 2.0], **options)
    assert optimizer.step().mean_step_size == 1
    assert [0, 0, 0] in optimizer.front.points.tolist()


@pytest.mark.parametrize("factor", [0, -1, 1e-8, 1e8])
def test_a_direction_that_fails_the_safeguard_gives_way_to_the_steepest(factor):
    def unsafe(jacobians, points):
        return factor * descent_direction(jacobians, points, solver="native")[0]

    own, steepest = (
        FPD_NMT(bowls, x0=[4.0, -3.0, 2.0], search=None, direction=x) for x in (unsafe, "steepest")
    )
    assert_same_bits(own.run(5), steepest.run(5))
    assert own.state_dict()["evaluations"] == steepest.state_dict()["evaluations"]


def test_an_lbfgs_direction_that_fails_the_safeguard_gives_way_too(monkeypatch):
    directions = quasi_newton.Metric.directions

    def tiny(self, weights):
        steps, shares = directions(self, weights)
        return 1e-12 * steps, shares

    monkeypatch.setattr(quasi_newton.Metric, "directions", tiny)
    optimizer = FPD_NMT(bowls, x0=(start := torch.tensor([4.0, -3.0, 2.0]).double()), **ALONE)
    optimizer.step()
    steepest = descent_direction(torch.stack([start + 1, start - 1]) * 2 / 3, start)[0]
    assert (optimizer.front.points - start - steepest).norm(dim=1).min() < 1e-9


@pytest.mark.parametrize("options", [{}, {"batch_size": 10}, {"bounds": (-1, 1)}])
@pytest.mark.parametrize("direction", ["lbfgs", mean_gradient])
def test_every_kind_of_run_takes_a_direction(direction, options, short_steps):
    reports = []
    optimizer = FPD_NMT(TwoTargets(), data=regression(), direction=direction, **options)
    optimizer.run(2, callback=reports.append)
    assert sum(report.line_searches for report in reports) > 0


@pytest.mark.parametrize(
    ("direction", "error", "message"),
    [
        (lambda j, x: j, ValueError, r"\[N, n\] = \[1, 2\].*shape \[1, 2, 2\]"),
        (lambda j, x: x[0], ValueError, r"shape \[2\]"),
        (lambda j, x: x.numpy(), TypeError, "real tensor.*got ndarray"),
        (lambda j, x: x.long(), TypeError, "dtype torch.int64"),
        (lambda j, x: 1 / (x + 3), ValueError, "finite numbers, got inf for variable 1 of point 0"),
    ],
)
def test_a_wrong_direction_is_named_and_nothing_is_lost(direction, error, message):
    optimizer = FPD_NMT(bowls, x0=[4.0, -3.0], direction=direction)
    with pytest.raises(error, match=f"direction must return .*{message}"):
        optimizer.step()
    assert optimizer.front.points.tolist() == [[4, -3]]


def test_an_unknown_direction_is_refused_at_once():
    with pytest.raises(ValueError, match=r"direction must be one of .*'lbfgs'.*got 'newton'"):
        FPD_NMT(bowls, x0=[4.0], direction="newton")
