"""A member's stored values are what the user would measure, whatever changes during the run."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import bowls, regression
from torchfront import FPD_NMT, Objectives
from torchfront.evaluation import regrouping

pytestmark = pytest.mark.usefixtures("short_steps")


def assert_true(front, objectives, data):
    with torch.no_grad():
        found = [front.load_into(objectives, i).eval()(*data) for i in range(len(front))]
    found = torch.stack([torch.stack(list(row)) for row in found])
    torch.testing.assert_close(front.values, found[:, :2], rtol=1e-4, atol=1e-5)


class Weighted(nn.Module):
    weight = 1.0

    def forward(self, net, x, y):
        return (net(x) - y).square().mean(0) * torch.tensor([1.0, self.weight])


KINDS = {
    "exact": {},
    "paper": {"search": None},
    "minibatches": {"batch_size": 25},
    "validated": {"validation": regression(seed=1)},
    "early stopping": {"validation": regression(seed=1), "early_stopping": True},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [(0.01, 1, 1), (0.9, 0.95, 1), (1, 1, 100)])
def test_a_weight_that_a_callback_changes_is_in_every_value(kind, weights):
    def set_weight(report):
        objectives.fn.weight = weights[report.step]

    objectives = Objectives(nn.Linear(3, 1), Weighted())
    objectives.fn.weight = weights[0]
    optimizer = FPD_NMT(objectives, data=regression(), max_points=10, **KINDS[kind])
    optimizer.run(2, callback=set_weight)
    assert_true(optimizer.training_front, objectives, regression())
    if optimizer.validation_front:
        assert_true(optimizer.validation_front, objectives, regression(seed=1))


def test_between_steps_a_run_follows_objectives_that_move_to_their_new_front():
    shift = torch.zeros(2)
    optimizer = FPD_NMT(lambda x: bowls(x - shift), x0=torch.ones(2), max_points=10)
    for _ in range(2):
        for _ in range(3):
            optimizer.step()
        ends = optimizer.front.points[[0, -1], 0]
        torch.testing.assert_close(ends - shift, torch.tensor([-1.0, 1.0]), atol=0.1, rtol=0)
        shift += 5


def test_a_limit_that_tightens_leaves_no_infeasible_member():
    offset = [0.0]

    def outputs(x):
        return bowls(x) | {"sum": x.sum() + offset[0]}

    optimizer = FPD_NMT(outputs, x0=[0.0, 0.0], constraints={"sum": (None, 1)}, max_points=10)
    assert optimizer.run(2).points.sum(1).max() > 0.9
    offset[0] = 1.0
    assert -0.1 < optimizer.run(2).points.sum(1).max() < 1e-5


def test_a_warm_up_by_a_counter_of_training_calls_is_followed():
    class WarmingUp(Weighted):
        weight = 0.01

        def forward(self, net, x, y):
            self.weight += 0.001 * self.training
            return super().forward(net, x, y)

    objectives = Objectives(nn.Linear(3, 1), WarmingUp())
    front = FPD_NMT(objectives, data=regression(), batch_size=25).run(2)
    assert_true(front, objectives, regression())


def test_an_average_over_past_calls_is_named_once():
    class Normalised(nn.Module):
        mean = None

        def forward(self, net, x, y):
            errors = (net(x) - y).square().mean(0)
            self.mean = errors.detach().lerp(
                errors.detach() if self.mean is None else self.mean, 0.9
            )
            return errors / self.mean

    with pytest.warns(UserWarning) as caught:
        FPD_NMT(Objectives(nn.Linear(3, 1), Normalised()), data=regression(), batch_size=25).run(2)
    assert sum("keep state between calls" in str(warning.message) for warning in caught) == 1


class Accumulating(nn.Module):
    def __init__(self, in_place=False):
        super().__init__()
        self.total, self.batches, self.in_place = torch.zeros(2), [], in_place

    def forward(self, net, x, y):
        errors = (net(x) - y).detach().square().sum(0)
        self.total = self.total.add_(errors) if self.in_place else self.total + errors
        self.batches.append(len(x))
        return self.total / sum(self.batches)


@pytest.fixture(scope="module")
def trained():
    objectives = Objectives(nn.Linear(3, 1), Weighted())
    return objectives, FPD_NMT(objectives, data=regression(), max_points=6).run(2)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("on_loader", [False, True])
def test_evaluate_gives_each_member_a_metric_as_it_was(trained, in_place, on_loader):
    (objectives, front), metric = trained, Accumulating(in_place)
    data = DataLoader(TensorDataset(*regression()), 16) if on_loader else regression()
    tested = front.evaluate(Objectives(objectives.model, metric), data)
    assert_true(tested, objectives, regression())
    assert (metric.total.tolist(), metric.batches) == ([0, 0], [])


def test_evaluate_names_state_that_is_out_of_its_reach(trained):
    (objectives, front), metric = trained, Accumulating()
    with pytest.warns(UserWarning, match="a metric that is never reset"):
        front.evaluate(Objectives(objectives.model, lambda *call: metric(*call)), regression())


def test_a_metric_that_only_watches_stays_usable():
    def losses(net, x, y):
        metric(net, x, y)
        return Weighted()(net, x, y)

    metric, objectives = Accumulating(), Objectives(nn.Linear(3, 1), losses)
    assert_true(
        FPD_NMT(objectives, data=regression(), max_points=6).run(1), objectives, regression()
    )
    assert metric.total.isfinite().all()


BENT = {
    "hinge": lambda out, y: ((out - y).square().mean() - 8).relu(),
    "abs": lambda out, y: (out - y).mean().abs(),
}


@pytest.mark.parametrize(
    ("name", "few_rows", "kind"),
    [
        ("hinge", True, "minibatches"),
        ("abs", False, "minibatches"),
        ("abs", True, "early stopping"),
        ("hinge", False, "early stopping"),
        ("hinge", False, "paper"),
    ],
)
def test_what_only_starts_as_a_mean_is_measured_on_all_rows(name, few_rows, kind, monkeypatch):
    if not few_rows:
        monkeypatch.setattr(regrouping, "TRIAL_WORK", 500)
    x = torch.randn(128, 3)
    data = x, 4 + x[:, :1] + torch.randn(128, 1)
    source = DataLoader(TensorDataset(*data), 16, shuffle=True)
    objectives = Objectives(
        nn.Linear(3, 1), lambda m, x, y: (BENT[name](m(x), y), m(x).square().mean())
    )
    options = {"validation": source, "early_stopping": True} if kind == "early stopping" else {}
    options |= {"search": None} if kind == "paper" else {}
    optimizer = FPD_NMT(objectives, data=source, max_points=20, **options)
    front = optimizer.run(3)
    assert front.values[0, 0] < 0.5
    assert_true(front, objectives, data)
    assert_true(front.evaluate(objectives, source), objectives, data)
    resumed = FPD_NMT(objectives, data=source, max_points=20, **options)
    resumed.load_state_dict(optimizer.state_dict())
    assert torch.equal(resumed.front.values, front.values)


def test_a_checkpoint_from_before_a_shortcut_was_refuted_opens_with_true_values(monkeypatch):
    monkeypatch.setattr(regrouping, "TRIAL_WORK", 500)
    x = torch.randn(128, 3)
    data = x, 4 + x[:, :1] + torch.randn(128, 1)
    source = DataLoader(TensorDataset(*data), 16, shuffle=True)
    objectives = Objectives(
        nn.Linear(3, 1), lambda m, x, y: (BENT["abs"](m(x), y), m(x).square().mean())
    )
    with monkeypatch.context() as blind:
        blind.setattr("torchfront.run.audit.doubted_at", lambda *_: None)
        (optimizer := FPD_NMT(objectives, data=source, max_points=20)).run(2)
    resumed = FPD_NMT(objectives, data=source, max_points=20)
    resumed.load_state_dict(optimizer.state_dict())
    assert_true(resumed.front, objectives, data)


def test_a_vmap_that_is_wrong_only_far_from_the_start_leaves_no_wrong_value():
    def objectives(x):
        hidden = (0.5 - x).relu().sum() * torch.is_grad_enabled()  # vmap scores without a graph.
        return [value + hidden for value in bowls(x).values()]

    optimizer = FPD_NMT(objectives, x0=[3.0, 2.0], max_points=10, evaluator="vmap")
    assert optimizer._parts.problem.choice.vectorized
    front = optimizer.run(3)
    assert (front.points < 0.4).any()
    torch.testing.assert_close(front.values, torch.tensor([objectives(x) for x in front.points]))


@pytest.mark.parametrize("period", [50, 99, 100, 101])
def test_points_that_the_objectives_redraw_now_and_then_are_named(period):
    def objectives(x):
        calls.append(None)
        if len(calls) % period == 0:
            shift.copy_(torch.rand(2))
        return bowls(x - shift)

    calls, shift = [], torch.zeros(2)
    with pytest.warns(UserWarning, match="have changed during the run.*pass resample="):
        FPD_NMT(objectives, x0=[3.0, 2.0], evaluator="loop").run(3)
