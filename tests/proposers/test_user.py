"""A proposer of the user's, through the public arguments alone."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, bowls, regression, seeded_run
from torchfront import FPD_NMT, Front, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")

NEEDLE = torch.tensor([7.0, -7.0], dtype=torch.float64)


def with_needle(x):
    """A well that no gradient leads to holds a point which dominates all others."""
    well = 10 * (-1e4 * (x - NEEDLE).square().sum()).exp()
    return {name: value.tanh() - well for name, value in bowls(x).items()}


class Jitter:
    """It moves a random member, by less with each call, and draws from every kind of generator."""

    def __init__(self):
        self.sizes = np.array([0.1])

    def __call__(self, front, problem, rng):
        self.sizes = np.append(self.sizes, 0.9 * self.sizes[-1])
        points = front.points[rng.integers(len(front), size=3)]
        return points + self.sizes[-1] * torch.randn_like(points)

    def state_dict(self):
        return {"sizes": self.sizes}

    def load_state_dict(self, state):
        self.sizes = state["sizes"]


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.numpy, torch.Tensor.tolist, list])
@pytest.mark.parametrize("ours", [["auto"], []])
def test_a_proposed_point_joins_the_front_with_its_true_values(form, ours):
    def propose(front, problem, rng):
        return form(NEEDLE[None])

    front = FPD_NMT(with_needle, x0=[0.5, 0.5], search=[*ours, propose]).run(1)
    assert front.values.tolist() == [pytest.approx([-9, -9])]


@pytest.mark.parametrize("case", ["problem", "network", "early stopping"])
def test_it_sees_the_front_once_a_step_and_changes_nothing_by_proposing_nothing(case):
    seen = []

    def watch(front, problem, rng):
        seen.append(front)
        rng.random()
        return []

    watched, plain = seeded_run(case, search=["auto", watch]), seeded_run(case)
    for _ in range(2):
        before = watched.front
        watched.step(), plain.step()
        assert isinstance(seen[-1], Front)
        assert_same_bits(seen[-1], before)
    assert len(seen) == 2
    assert_same_bits(watched.front, plain.front)


@pytest.mark.parametrize("options", [{}, {"batch_size": 16}, {"early_stopping": True}])
def test_state_dicts_are_scored_as_plain_pytorch_scores_them(options):
    x, y = regression()
    y = y[:, :1].expand(-1, 2)
    exact = {"net.weight": torch.tensor([[1.0, 1.0, 0.0]]), "net.bias": torch.zeros(1)}
    search = ["auto", lambda front, problem, rng: [exact]]
    front = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=(x, y), search=search, **options).run(1)
    assert front.values.tolist() == [[0, 0]]
    torch.testing.assert_close(front.state_dict(0), exact)


def test_points_get_buffers_that_fit_them_and_state_dicts_keep_their_own():
    model, (x, y) = TwoTargets(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1))), regression()
    y, seen = y[:, :1].expand(-1, 2), []
    mean, spread = y[:, 0].mean().item(), y[:, 0].std().item()
    point = torch.tensor([[1.0, 1.0, 0.0, 0.0, spread, mean]])

    def as_point(front, problem, rng):
        seen.extend([problem.values(point), problem.values(front.points) - front.values])
        return point

    front = FPD_NMT(model, data=(x, y), search=["auto", as_point]).run(1)
    assert max(front.values.max(), *(found.abs().max() for found in seen)) < 1e-6
    state = front.state_dict(0)
    state["net.1.running_mean"] += 5
    state["net.0.bias"] += 5
    front = FPD_NMT(model, data=(x, y), search=["auto", lambda *given: [state]]).run(1)
    assert front.state_dict(0)["net.1.running_mean"].item() == pytest.approx(mean + 5, abs=1e-3)


def test_the_problem_answers_in_the_users_signs_and_is_counted():
    points, found = torch.tensor([[1.0, 2.0], [0.0, -1.0], [3.0, 3.0]], dtype=torch.float64), []

    def outputs(x):
        return {"low": x.square().sum(), "high": -(x - 1).square().sum(), "limited": x[0]}

    def ask(front, problem, rng):
        found.extend([problem.values(points), problem.jacobians(points[:2])])
        return []

    options = {"x0": [0.5, 0.5], "maximize": "high", "constraints": {"limited": (-9, 9)}}
    asking, silent = (FPD_NMT(outputs, search=[x], **options) for x in (ask, lambda *given: []))
    assert asking.step().evaluations == silent.step().evaluations + 5
    assert found[0].tolist() == [[5, -1], [1, -5], [18, -8]]
    assert found[1].tolist() == [[[2, 4], [0, -2]], [[0, -2], [2, 4]]]


@pytest.mark.parametrize("case", ["problem", "early stopping"])
def test_the_budget_ends_a_proposer_that_never_would(case):
    def endless(front, problem, rng):
        while True:
            try:
                problem.values(front.points[:1].repeat(7, 1))
            except Exception:
                return

    reports = []
    optimizer = seeded_run(case, search=["auto", endless])
    start = optimizer.state_dict()["evaluations"]
    optimizer.run(max_evals=200, callback=reports.append)
    assert optimizer.stop_reason == "max_evals"
    assert 190 < reports[-1].evaluations - start <= 201


def test_proposals_keep_to_bounds_and_constraints_and_may_be_the_first_feasible_point():
    def outputs(x):
        return {**bowls(x), "near": (-1e4 * (x - NEEDLE).square().sum()).exp()}

    search = ["auto", lambda *given: [[7.0, -9.0], [0.0, 0.0]]]
    options = {"bounds": (-7, 7), "constraints": {"near": (0.5, None)}, "search": search}
    front = FPD_NMT(outputs, x0=[0.0, 0.0], **options).run(1)
    assert (front.points - NEEDLE).abs().max() < 0.01 and front.points.abs().max() <= 7


@pytest.mark.parametrize("case", ["problem", "early stopping"])
def test_a_resumed_run_goes_on_with_the_proposers_state(case, tmp_path):
    proposers = Jitter(), Jitter()
    whole, resumed = (seeded_run(case, search=["auto", one]) for one in proposers)
    whole.run(1, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    assert proposers[1].sizes.tolist() == pytest.approx([0.1, 0.09])
    before = torch.get_rng_state()
    assert_same_bits(resumed.run(1), whole.run(1))
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.warns(UserWarning, match=r"proposers \['Jitter'\], which search= lacks"):
        seeded_run(case).load(tmp_path / "state.pt")


def spoiled(change):
    return lambda state: [state | change]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda state: None, r"points \[N, 4\], got NoneType; for none, return \[\]"),
        (lambda state: state, "must return a list of state dicts or points .*got dict"),
        (lambda state: torch.zeros(4), r"got the shape \[4\]"),
        (lambda state: torch.zeros(2, 5), r"got the shape \[2, 5\]"),
        (lambda state: [[0.0] * 4, [0.0]], "make no such table"),
        (lambda state: ["weights"], "make no such table"),
        (lambda state: torch.zeros(1, 4, dtype=torch.cfloat), "of real numbers"),
        (lambda state: [[0.0, torch.nan, 0.0, 0.0]], "got nan for variable 1 of point 0"),
        (lambda state: [state, 3], "entry 1 from .* must be a state dict"),
        (lambda state: [{}], "it lacks '1.weight'|it lacks '0.weight'"),
        (spoiled({"1.bias": torch.zeros(2)}), r"'1.bias' has shape \[2\], expected \[1\]"),
        (spoiled({"1.bias": torch.tensor([torch.inf])}), "must be finite"),
        (spoiled({"0.bias": torch.ones(3)}), "changes '0.bias', which is not trained"),
    ],
)
def test_a_proposal_of_the_wrong_form_is_named_and_loses_nothing(answer, message):
    class Wrong(Jitter):
        broken = False

        def __call__(self, front, problem, rng):
            points = super().__call__(front, problem, rng)
            return answer(front.state_dict(0)) if self.broken else points

    def build(proposer):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 1))
        objectives = Objectives(net, lambda net, x, y: (net(x) - y).square().mean(0))
        return FPD_NMT(objectives, data=regression(), search=[proposer], solver="native")

    optimizer = build(wrong := Wrong())
    wrong.broken = True
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        optimizer.step()
    assert "the proposer Wrong" in str(caught.value)
    wrong.broken = False
    assert_same_bits(optimizer.run(1), build(Jitter()).run(1))


class Unsavable(Jitter):
    def state_dict(self):
        return {"generator": np.random.default_rng(0)}


class Forgetful:
    def __call__(self, front, problem, rng):
        return []

    def state_dict(self):
        return {}


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (Jitter(), r'pass \["auto", fn\]'),
        (["auto", Jitter], "got the class Jitter; pass an instance"),
        (["auto", "random"], "got the entry 'random'"),
        (["auto", Unsavable()], "must hold only tensors, NumPy arrays"),
        (["auto", Forgetful()], "needs both state_dict and load_state_dict"),
    ],
)
def test_a_search_of_the_wrong_form_is_refused_at_once(search, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD_NMT(bowls, x0=[1.0], search=search)
