"""Ends that the ranges hide: a kept backbone's, and that of a likelihood which explodes."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.nn import functional as F

from torchfront import FPD_NMT, Objectives


def error_and_drift(model, x, y, before):
    features = model[0](x)
    return {"error": F.mse_loss(model[1](features), y), "drift": F.mse_loss(features, before)}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 100},
        {"batch_size": 100, "optimizer": lambda x: torch.optim.AdamW(x.parameters(), 0.05)},
    ],
)
def test_the_end_that_keeps_the_backbone_has_the_head_of_least_squares(options):
    x, backbone = torch.randn(300, 6), nn.Sequential(nn.Linear(6, 4), nn.Tanh())
    y, before = x.sum(1, keepdim=True), backbone(x).detach()
    objectives = Objectives(nn.Sequential(backbone, nn.Linear(4, 1)), error_and_drift)
    front = FPD_NMT(objectives, data=(x, y, before), max_points=10, **options).run(3)
    design = F.pad(before, (0, 1), value=1)
    least = F.mse_loss(design @ torch.linalg.lstsq(design, y).solution, y)
    end = front.best("drift")
    assert front.values[end, 0] < 1.02 * least
    assert torch.equal(front.state_dict(end)["0.0.weight"], backbone[0].weight)
    assert front.values[:, 0].min() < 0.3 * least


def test_a_likelihood_that_explodes_against_its_width_still_gets_fitted():
    x = torch.randn(1000, 2)
    y = x[:, 0] + 0.3 * torch.randn(1000)

    def losses(model, x, y):
        mean, raw = model(x).unbind(1)
        return -Normal(mean, width := F.softplus(raw)).log_prob(y).mean(), width.mean()

    model = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 2))
    front = FPD_NMT(Objectives(model, losses), data=(x, y), batch_size=100, max_points=10).run(3)
    assert front.values[:, 0].max() > 100
    assert front.values[:, 0].min() < -Normal(x[:, 0], 0.3).log_prob(y).mean() + 0.05
