"""A run is about as good whatever the units of its data, its objectives and its layers."""

from functools import cache

import pytest
import torch
from torch import nn

from torchfront import FPD_NMT, Objectives


def two_errors(net, x, y, group):
    return (net(x) - y).square().mean(0)


def error_and_gap(net, x, y, group):
    """The gap between two groups' predictions starts near 0, which is its best."""
    predictions = net(x)[:, 0]
    gap = predictions @ (group / group.sum() - (1 - group) / (1 - group).sum())
    return torch.stack([(predictions - y[:, 0]).square().mean(), gap.square()])


@cache
def quality(losses, seed, targets=(1, 1), offset=0, inputs=1, factor=1, layer=1, early=True):
    """Return the hypervolume on new rows, in the units of the standardised problem."""
    torch.manual_seed(seed)
    x, noise = torch.randn(2000, 4), 0.2 * torch.randn(2000, 2)
    y = torch.stack([x[:, 0] + x[:, 1].abs(), x[:, 2] - x[:, 3].abs()], 1) + noise
    targets, factors = torch.tensor(targets), torch.tensor([1, factor])
    rows = x * torch.tensor(inputs), y * targets + offset, (x[:, 0] > 0).float()
    train, test = zip(*(column.split(1000) for column in rows), strict=True)
    net = nn.Sequential(nn.Linear(4, 24), nn.ReLU(), nn.Linear(24, 2))
    with torch.no_grad():
        net[0].weight *= layer
        net[0].bias *= layer
        net[2].weight /= layer
    objectives = Objectives(net, lambda *arguments: factors * losses(*arguments))
    options = {"early_stopping": early, "batch_size": 128, "max_points": 20, "seed": seed}
    front = FPD_NMT(objectives, data=train, **options).run(2)
    units = targets**2 if losses is two_errors else targets[0] ** 2 * torch.tensor([1.5, 3])
    return float(front.evaluate(objectives, test).hypervolume(units * factors)) / float(
        (units * factors).double().prod()
    )


CHANGES = {
    "targets times 1e5": {"targets": (1e5, 1e5)},
    "one target times 1e5": {"targets": (1e5, 1)},
    "targets times 1e-5": {"targets": (1e-5, 1e-5)},
    "years": {"targets": (10, 10), "offset": 2000},
    "inputs in mixed units": {"inputs": (1e4, 1, 100, 1)},
    "inputs times 1e-3": {"inputs": 1e-3},
    "an objective times 1e6": {"factor": 1e6},
    "an objective times 1e-6": {"factor": 1e-6},
    "a layer times 1e-2 and the next times 1e2": {"layer": 1e-2},
    "a layer times 1e2 and the next times 1e-2": {"layer": 1e2},
}


@pytest.mark.parametrize(
    ("change", "losses", "seed"),
    [(change, [two_errors, error_and_gap][i % 2], i % 2) for i, change in enumerate(CHANGES)],
)
def test_units_hardly_change_the_quality(change, losses, seed):
    plain = quality(losses, seed)
    assert plain > 0.8
    assert quality(losses, seed, **CHANGES[change]) > 0.95 * plain


def test_objectives_that_fail_far_from_the_start_still_train():
    def picky(net, x, y):
        if (predictions := net(x)).abs().max() > 30:
            raise ValueError("out of range")
        return 1000 + (predictions - y).square().mean(0)

    x = torch.randn(200, 2)
    front = FPD_NMT(Objectives(nn.Linear(2, 2), picky), data=(x, x), batch_size=50).run(1)
    assert front.values.amin(0).max() < 1000.05


def test_units_hardly_matter_without_early_stopping_either():
    plain = quality(error_and_gap, 2, early=False)
    assert quality(error_and_gap, 2, targets=(1e5, 1e5), early=False) > 0.96 * plain > 0.77


def test_a_loss_that_ignores_an_offset_is_not_shifted_until_it_rounds_to_zero():
    def losses(net, x):
        scores = net(x)[:, 0]
        return scores.logsumexp(0) - scores[x[:, 0] > 0].mean(), net.weight.square().sum()

    for _ in range(4):
        objectives, data = Objectives(nn.Linear(3, 1), losses), (torch.randn(200, 3),)
        front = FPD_NMT(objectives, data=data, batch_size=100).run(max_evals=20)
        assert front.values[:, 0].min() > 4  # The least is the log of the number of rows chosen.
