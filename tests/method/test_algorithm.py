"""The method against the paper: the author's traces, and its definitions and lemmas."""

import json
from itertools import product
from pathlib import Path

import moocore
import numpy as np
import pytest
import torch

from tests.cases import (
    assert_nondominated,
    assert_reference_set,
    assert_same_bits,
    bowls,
    corners,
    distance_from_bowls_front,
    mean_gradient,
    on_problem,
    weakly_dominates,
)
from torchfront import FPD, FPD_NMT, descent_direction, problems
from torchfront.directions.subsets import subsets
from torchfront.method.descent import Descent

TRACES = json.loads((Path(__file__).parents[1] / "data" / "traces.json").read_text())
PAPER = {"search": None, "max_points": None}


@pytest.mark.parametrize("trace", TRACES, ids=lambda t: f"{t['problem']}-M{t['memory']}")
def test_as_published_reproduces_the_authors_trace(trace, solver, device):
    problem = problems.get(trace["problem"], n=trace["n"]).to(device)
    x0 = torch.tensor(trace["x0"], dtype=torch.float64, device=device)
    build, options = (FPD_NMT, {"memory": trace["memory"]}) if trace["memory"] else (FPD, {})
    optimizer = build.as_published(problem, x0=x0, bounds=problem.bounds, solver=solver, **options)
    for front in trace["fronts"]:
        optimizer.step()
        np.testing.assert_allclose(optimizer.front.values.cpu(), front, rtol=0, atol=1e-6)


@pytest.fixture
def refined(monkeypatch):
    """Collect the values of each z_p, and check the first half of Lemma 5 as it is inserted."""
    found, refine, explore = [], Descent.refine, Descent.explore

    def spy_refine(self, *arguments):
        iterates = refine(self, *arguments)
        found.append(self._population.values[iterates.ravel()])
        return iterates

    def spy_explore(self, members, candidates):
        assert_nondominated(candidates.values)  # Lemma 3
        assert weakly_dominates(candidates.values, found[-1]).any(0).all()
        if len(found[-1]) == 1 and self._settings.all_members_step:
            assert (candidates.values == found[-1]).all(1).any()
        explore(self, members, candidates)

    monkeypatch.setattr(Descent, "refine", spy_refine)
    monkeypatch.setattr(Descent, "explore", spy_explore)
    return found


WAYS = [
    *product([None, "auto"], ["auto"], [1, 3, None]),
    (None, "lbfgs", None),
    (None, mean_gradient, None),
]
MEMORIES = [
    ("CEC09_1", 4),
    ("CEC09_2", 1),
    ("CEC09_6", 10),
    ("CEC09_9", 2),
    ("ZDT_3", 4),
    ("MAN", 0),
]


@pytest.mark.parametrize(
    ("search", "direction", "wave_size", "name", "memory"),
    [(*way, *case) for i, way in enumerate(WAYS) for case in MEMORIES[i % 2 :: 2]],
)
def test_invariants_hold_at_every_iteration(name, memory, search, direction, wave_size, refined):
    steps = 4 if search else 5 if direction != "auto" else 6 if name == "CEC09_9" else 12
    options = {"search": search, "direction": direction, "wave_size": wave_size}
    optimizer = on_problem(name, 5, memory=memory, max_points=None, solver="native", **options)
    problem = problems.get(name, n=5)
    fronts, reference_sets = [optimizer.front.values], [optimizer.reference_set.values]
    for _ in range(steps):
        refined.clear()
        optimizer.step()
        front, reference_set = optimizer.front, optimizer.reference_set
        for members in (front, reference_set):
            lower, upper = problem.bounds
            assert ((lower <= members.points) & (members.points <= upper)).all()
            torch.testing.assert_close(problem(members.points), members.values)
        assert_nondominated(front.values)
        assert_reference_set(reference_set.values, front.values)
        fronts.append(front.values)
        reference_sets.append(reference_set.values)

        nadir = torch.cat(fronts).amax(0).numpy()
        volume = moocore.Hypervolume(nadir)
        worst = min(volume(values.numpy()) for values in fronts[-memory - 1 :])
        least = max(worst, volume(reference_sets[-2].numpy()))
        assert volume(reference_set.values.numpy()) >= least * (1 - 1e-12), "Lemma 4 (a)"
        assert weakly_dominates(front.values, torch.cat(reference_sets)).any(0).all(), "Lemma 4 (b)"
        assert weakly_dominates(front.values, np.concatenate(refined)).any(0).all(), "Lemma 5"


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize("name", ["CEC09_2", "CEC09_8"])
def test_under_a_cap_the_reference_set_stays_one_and_stays_small(name, search):
    optimizer = on_problem(name, 6, max_points=8, search=search, solver="native")
    for _ in range(10 if search else 30):
        optimizer.step()
        assert_nondominated(optimizer.front.values)
        assert_reference_set(optimizer.reference_set.values, optimizer.front.values)
        assert len(optimizer.front) <= 8
        assert len(optimizer.reference_set) <= 16
        assert len(optimizer.state_dict()["points"]) <= 6 * 8


@pytest.mark.parametrize("search", [None, "auto"])
def test_the_reported_stationarity_is_the_least_theta_of_the_front(search):
    problem = problems.get("CEC09_4", n=6)
    optimizer = on_problem("CEC09_4", 6, search=search)
    for _ in range(6):
        points = optimizer.front.points
        jacobians = torch.vmap(torch.func.jacrev(problem))(points)
        theta = descent_direction(jacobians, points, problem.bounds)[1]
        assert optimizer.step().stationarity == pytest.approx(theta.min().item())


@pytest.mark.parametrize("build", [FPD, FPD_NMT])
def test_only_fpd_nmt_takes_a_step_that_worsens_an_objective(build, refined):
    def valley(x):
        height = 0.1 * x[0] ** 2 + 1.1 * x[1] ** 2
        return height, height + 1

    optimizer, worsened = build.as_published(valley, x0=[10.0, 0.5]), []
    for _ in range(10):
        (start,) = optimizer.front.values.numpy()
        optimizer.step()
        worsened.append((refined[-1] > start).any())
    assert any(worsened) == (build is FPD_NMT)
    assert optimizer.front.values[0, 0] < 5


@pytest.mark.parametrize(("build", "wave_size"), [(FPD, None), (FPD_NMT, 1), (FPD_NMT, None)])
@pytest.mark.parametrize("direction", ["steepest", "lbfgs", mean_gradient])
def test_stationarity_reaches_minus_sigma_on_a_convex_problem(build, wave_size, direction):
    options = {"wave_size": wave_size, "direction": direction, **PAPER}
    optimizer = build(bowls, x0=[4.0, -3.0, 2.0], sigma=1e-6, **options)
    thetas = [optimizer.step().stationarity for _ in range(16)]
    assert thetas[0] < -1
    assert max(thetas) >= -1e-6
    # At a distance r from the Pareto set, θ is -2 r² / 9 and this measure is at most 2 r / √3.
    assert distance_from_bowls_front(optimizer.front.values) < (6 * 1e-6) ** 0.5


def test_sigma_may_vanish():
    asked = []

    def sigma(step):
        asked.append(step)
        return 10.0 / 4**step

    optimizer = FPD(bowls, x0=[4.0, -3.0, 2.0], sigma=sigma, search=None)
    reports = [optimizer.step() for _ in range(25)]
    assert reports[0].line_searches == 0
    assert reports[-1].stationarity > -1e-12
    assert sorted(set(asked)) == list(range(25))


def test_no_memory_is_fpd():
    fronts = [on_problem("CEC09_2", 6, FPD).run(4), on_problem("CEC09_2", 6, memory=0).run(4)]
    assert_same_bits(*fronts)


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize(
    ("bounds", "ends"),
    [
        (None, (-1, 1)),
        ((0.0, None), (0, 1)),
        ((-np.inf, 0.5), (-1, 0.5)),
        (([-0.5, -0.5], torch.tensor([0.5, 0.5])), (-0.5, 0.5)),
    ],
)
def test_the_pareto_set_ends_where_the_bounds_say(bounds, ends, search):
    points = FPD_NMT(bowls, x0=[0.4, 0.1], bounds=bounds, search=search).run(7).points
    np.testing.assert_allclose(points[[0, -1]], np.outer(ends, [1, 1]), atol=1e-3)


def test_subsets_come_by_size_then_in_lexical_order():
    assert subsets(3, False) == (((0,), (1,), (2,)), ((0, 1), (0, 2), (1, 2)))
    counts = [
        sum(map(len, subsets(m, every))) for m, every in [(5, False), (10, False), (10, True)]
    ]
    assert counts == [30, 20, 1022]


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize("m", [4, 10, 20])
def test_many_objectives_reach_their_simplex_and_each_corner(m, search):
    front = FPD_NMT(corners(m), x0=np.full(m + 2, 2.0), search=search, max_points=40).run(3)
    assert len(front) > m
    assert front.values.amin(0).max() < 1e-2
    assert (front.points.sum(1) - 1).abs().median() < 1e-2


@pytest.mark.parametrize(("m", "seed"), [(4, 1), (5, 2), (10, 3)])
def test_unfinished_trials_do_not_crowd_a_front_of_many_objectives(m, seed):
    front = FPD_NMT(corners(m), x0=np.full(m + 2, 2.0), max_points=40, seed=seed).run(5)
    assert (front.points.sum(1) - 1).abs().median() < 2e-3


def test_all_subsets_are_explored_on_request():
    def first_step(**options):
        return FPD(corners(6), x0=np.full(6, 1 / 6), **PAPER, **options).step()

    assert first_step().size == 1 + 12
    assert first_step(all_subsets=True).evaluations_per_point >= 62


def test_an_infinite_slope_strands_no_end_point():
    values = on_problem("ZDT_1", 30, **PAPER).run(max_evals=3000).values
    assert values[0].tolist() == [0, 1]
    assert (values[:, 1] - (1 - values[:, 0].sqrt())).max() < 1e-2


def test_a_member_on_an_infinite_slope_still_descends():
    def objectives(x):
        return x[0] + (x[1] - 0.5) ** 2, 1 - x[0].sqrt() + (x[1] - 0.5) ** 2

    front = FPD(objectives, x0=[0.0, 0.9], bounds=(0, 1), **PAPER).run(6)
    assert front.values[0].tolist() == pytest.approx([0, 1], abs=1e-3)


def test_gradients_a_million_apart_still_give_a_spread_front():
    front = on_problem("MAN", 100, **PAPER).run(max_evals=1667)
    assert len(front) > 20
    assert (
        np.ptp(front.values[:, 1].numpy())
        > np.ptp(problems.MAN(100).pareto_front()[:, 1].numpy()) / 3
    )
