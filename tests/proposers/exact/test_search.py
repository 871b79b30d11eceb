"""The search as a whole, mostly on problems that its defaults were not chosen on."""

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.others import suite
from tests.cases import TwoTargets, bowls, on_problem, regression
from torchfront import FPD_NMT, Objectives, metrics, problems

LINE = torch.linspace(0, 1, 2001, dtype=torch.float64)


def zdt4(x):
    g = 1 + (x[1:].square() + 10 - 10 * (4 * torch.pi * x[1:]).cos()).sum()
    return x[0], g - (x[0] * g).sqrt()


def fonseca(x):
    return [1 - (-(x - sign / len(x) ** 0.5).square().sum()).exp() for sign in (1, -1)]


def dtlz1(x):
    y = x[2:] - 0.5
    g = 1 + 100 * (1 + y.square() - (20 * torch.pi * y).cos()).sum()
    return g / 2 * torch.stack([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])


def true_front(objectives, points):
    return torch.stack([torch.stack(list(objectives(x))) for x in points])


def test_the_search_escapes_the_local_fronts_of_zdt4():
    bounds = ([0] + [-5] * 9, [1] + [5] * 9)
    front = FPD_NMT(zdt4, x0=[0.5] + [3.3] * 9, bounds=bounds).run(max_evals=6000)
    assert metrics.share(front.values, torch.stack([LINE, 1 - LINE.sqrt()], 1)) > 0.99


def test_the_search_escapes_the_local_fronts_of_dtlz1():
    front = FPD_NMT(dtlz1, x0=[0.1] * 7, bounds=(0, 1)).run(max_evals=6000)
    assert metrics.share(front.values, np.random.default_rng(0).dirichlet([1] * 3, 3000) / 2) > 0.98


def test_a_concave_front_is_filled():
    front = FPD_NMT(fonseca, x0=[0.9, -0.6, 0.1, 0.4]).run(max_evals=1800)
    assert (
        metrics.igd_plus(front.values, true_front(fonseca, (LINE[:, None] - 0.5).expand(-1, 4)))
        < 5e-3
    )


@pytest.mark.parametrize("name", ["CEC09_5", "CEC09_8", "MAN"])
def test_the_search_beats_the_papers_steps_at_equal_evaluations(name):
    truth = problems.get(name, n=10).pareto_front()
    ours, papers = (
        metrics.share(
            on_problem(name, 10, search=search, solver="native").run(max_evals=5000).values, truth
        )
        for search in ("auto", None)
    )
    assert ours > max(papers, 0.95)


def test_scaling_an_objective_hardly_changes_the_front():
    def volume(factor):
        factors = torch.tensor([1, factor])
        objectives = Objectives(net, lambda net, x, y: (net(x) - y).square().mean(0) * factors)
        return FPD_NMT(objectives, data=regression()).run(3).hypervolume((4, 4 * factor)) / factor

    net = TwoTargets().net
    assert [volume(1e-3), volume(1e3)] == pytest.approx([volume(1)] * 2, rel=0.01)


def test_members_gather_inside_the_reference():
    values = FPD_NMT(bowls, x0=[3.0, -2.0], reference=(0.5, 3)).run(6).values
    assert (values < torch.tensor([0.5, 3])).all(1).sum() >= len(values) - 2 >= 90


def test_in_a_closed_box_the_search_may_pass_beyond_the_reference():
    def two_valleys(x):
        """The way from the start's local front to the true one leads over values of 20 and more."""
        height = 20 * (torch.pi * x[..., 1]).sin() ** 2 + 1 - x[..., 1]
        return x[..., 0] + height, 1 - x[..., 0] + height

    optimizer = FPD_NMT(two_valleys, x0=[0.5, 0.0], bounds=(0, 1), reference=(2.5, 2.5))
    assert optimizer.run(4).values.sum(1).max() < 1.01
    assert list(optimizer.reference.values()) == [2.5, 2.5]


def test_a_reference_that_nothing_reaches_does_not_stop_the_search():
    optimizer = FPD_NMT(bowls, x0=[30.0, -20.0], reference=(-1, -1))
    values = optimizer.run(8).values
    assert (values.sqrt().sum(1) - 2).abs().median() < 1e-2
    assert optimizer.step().hypervolume == 0


def test_without_a_reference_members_are_not_spent_on_a_useless_end():
    def tail(x):
        # Past a loss of about 100, more loss buys next to no gap.
        return {"loss": x.exp().sum() + (-x).exp().sum(), "gap": (-x).sigmoid().sum()}

    loss = FPD_NMT(tail, x0=[-1.0]).run(25).values[:, 0]
    assert (loss < 1000).sum() >= 97
    assert (loss > 10).any()


def test_the_front_outgrows_what_a_short_payoff_table_saw():
    stiffness = torch.logspace(0, 5, 200, dtype=torch.float64)

    def stiff(x):
        return {"near": x.square().mean(), "far": (stiffness * (x - 1).square()).mean().log1p()}

    front = FPD_NMT(stiff, x0=np.zeros(200)).run(12)
    assert front.values[:, 0].max() > 0.9


def test_a_network_with_ten_objectives_learns_them_all():
    class Heads(nn.Linear):
        def forward(self, x, y):
            return (super().forward(x) - y).square().mean(0)

    x = torch.randn(60, 5)
    front = FPD_NMT(Heads(5, 10), data=(x, x @ torch.randn(5, 10)), max_points=30).run(5)
    assert front.values[front.knee()].max() < 1e-2


def dtlz2(m):
    def objectives(x):
        angles, one = x[: m - 1] * torch.pi / 2, x.new_ones(1)
        sphere = torch.cat([one, angles.cos().cumprod(0)]) * torch.cat([angles.sin(), one])
        return (1 + (x[m - 1 :] - 0.5).square().sum()) * sphere

    return objectives


@pytest.mark.parametrize(("m", "position"), [(3, 0.05), (5, 0.5)])
def test_a_concave_front_of_many_objectives_is_not_cut_short(m, position):
    front = FPD_NMT(
        dtlz2(m), x0=[position] * (m - 1) + [0.6] * 5, bounds=(0, 1), solver="native"
    ).run(14)
    assert (front.values.amax(0) > 0.95).all()


@pytest.mark.parametrize("m", [7, 10])
def test_without_a_reference_many_objectives_keep_their_whole_front(m):
    problem = suite.dtlz(2, m, 0)
    x0 = np.random.default_rng(0).random(problem.n)
    front = FPD_NMT(problem.function, x0=x0, bounds=(0, 1), solver="native").run(2 * m - 4)
    assert (front.values.amax(0) > 0.9).all()
    assert front.values.norm(dim=1).median() < 1.02


def test_an_objective_that_is_flat_around_the_start_gets_its_range():
    problem = suite.dtlz(4, 3, 0)
    front = FPD_NMT(problem.function, x0=[0.4] * problem.n, bounds=(0, 1), solver="native").run(4)
    assert (front.values.amax(0) > 0.95).all()


@pytest.mark.parametrize("budget", [{"max_evals": 10}, {"max_seconds": 1e-9}])
def test_a_tiny_first_budget_does_not_fix_the_reference_point(budget):
    whole, broken = (FPD_NMT(bowls, x0=[-1.0, -1.0]) for _ in range(2))
    broken.run(**budget)
    for optimizer in (whole, broken):
        optimizer.run(3)
    assert broken.reference == pytest.approx(whole.reference, rel=0.1)


def test_a_very_far_start_leaves_no_hole():
    assert FPD_NMT(bowls, x0=[1e8]).run(8).points[:, 0].diff().abs().max() < 0.1


def test_steepest_steps_on_a_large_loss_add_no_useless_end():
    def losses(net, x, y, group):
        logits = net(x)[:, 0]
        gap = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return 1000 * nn.functional.binary_cross_entropy_with_logits(logits, y), gap.square()

    group = (torch.rand(300) < 0.5).float()
    x = torch.randn(300, 6) + group[:, None] / 2
    data = x, (x.sum(1) + torch.randn(300) > 1.5).float(), group
    for _ in range(3):
        net = nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 1))
        assert FPD_NMT(Objectives(net, losses), data=data).run(3).values[:, 0].max() < 5000
