"""Tight limits under stochastic training, against closed forms and a tuned penalty."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.cases import regression
from torchfront import FPD_NMT, Objectives


def errors_and_size(net, x, y):
    errors = ((out := net(x)) - y).square().mean(0)
    return {"a": errors[0], "b": errors[1], "size": out.square().mean()}


@pytest.mark.parametrize(
    ("limits", "unit", "early"), [((0.25, 0.25), 1, True), ((0.249, 0.251), 1e6, False)]
)
def test_an_equality_and_a_narrow_band_give_the_closed_form(limits, unit, early):
    def outputs(*arguments):
        return (found := errors_and_size(*arguments)) | {"size": unit * found["size"]}

    model, train = Objectives(nn.Linear(3, 1, bias=False), outputs), regression(600)
    x, y = judged = regression(400, seed=1) if early else train
    options = {"validation": judged, "early_stopping": True} if early else {"batch_size": 100}
    sides = {"size": [unit * limit for limit in limits]}
    front = FPD_NMT(model, data=train, constraints=sides, max_points=12, **options).run(3)
    sizes = front.evaluate(model, judged).constraints["size"] / unit
    assert (sizes - sizes.clamp(*limits)).abs().max() <= 1e-6
    # The best output of a given size is its target, scaled to that size.
    targets = torch.cat([y, y.mean(1, keepdim=True)], 1)
    best = targets * 0.5 / targets.square().mean(0).sqrt()
    least = (best[:, :, None] - y[:, None]).square().mean(0)
    assert len(front) >= 8
    assert (front.values.amin(0) < 1.05 * least.diagonal()).all()
    assert front.values.sum(1).min() < 1.01 * least[2].sum()


def test_a_floor_on_precision_costs_no_more_than_under_the_best_penalty():
    x = torch.randn(1500, 4)
    y = (x[:, :2] + x[:, 2:] + torch.randn(1500, 2) > 1).float()

    def outputs(net, x, y):
        losses = F.binary_cross_entropy_with_logits(out := net(x), y, reduction="none").mean(0)
        said = out[:, 0].sigmoid()
        return {"a": losses[0], "b": losses[1], "precision": said @ y[:, 0] / said.sum()}

    model, best = Objectives(nn.Linear(4, 2), outputs), torch.inf
    for weight in (3, 10):
        plain = copy.deepcopy(model)
        adam = torch.optim.Adam(plain.parameters(), 0.05)
        for _ in range(400):
            a, b, precision = plain(x, y).values()
            best = min(best, (a + b).item()) if precision >= 0.85 else best
            adam.zero_grad()
            (a + b + weight * (0.85 - precision).relu()).backward()
            adam.step()
    limits = {"precision": (0.85, None)}
    front = FPD_NMT(model, data=(x, y), batch_size=250, constraints=limits, max_points=10).run(3)
    assert front.constraints["precision"].min() >= 0.85 - 1e-6
    assert front.values.sum(1).min() < 1.02 * best < torch.inf


def test_a_floor_on_precision_for_a_rare_class_does_as_well_as_a_moved_threshold():
    y = (torch.rand(3000) < 0.03).float()
    x = torch.randn(3000, 4) + 1.6 * y[:, None]

    def rates(logits, y):
        hits, loss = logits.sigmoid() @ y, F.binary_cross_entropy_with_logits(logits, y)
        recall, precision = hits / y.sum().clamp(min=1), hits / (logits.sigmoid().sum() + 1e-8)
        return {"recall": recall, "loss": loss, "precision": precision}

    # The sum of the features is the best score, and its log odds have the slope 1.6.
    moved = [rates(1.6 * (x.sum(1) - threshold), y) for threshold in torch.linspace(3, 9, 60)]
    expected = max(one["recall"] for one in moved if one["precision"] >= 0.9)
    objectives = Objectives(nn.Linear(4, 1), lambda net, x, y: rates(net(x)[:, 0], y))
    options = {"maximize": "recall", "constraints": {"precision": (0.9, None)}, "max_points": 5}
    front = FPD_NMT(objectives, data=(x, y), batch_size=250, **options).run(5)
    assert front.values[:, 0].max() > expected
