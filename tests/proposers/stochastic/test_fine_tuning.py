"""Models that are already trained, or have tensors that start at or near zero."""

import copy

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F

from tests.cases import TwoTargets, regression, weakly_dominates
from torchfront import FPD_NMT, Objectives


def squared_errors(net, x, y):
    return (net(x) - y).square().mean(0)


def least_sum(net, data, losses=squared_errors, steps=2):
    front = FPD_NMT(Objectives(net, losses), data=data, early_stopping=True).run(steps)
    return front.values.sum(1).min()


class Adapted(nn.Module):
    """A frozen layer, and a change of low rank that starts at zero."""

    def __init__(self, gated):
        super().__init__()
        self.base = nn.Linear(8, 2).requires_grad_(False)
        self.down, self.up = nn.Linear(8, 2, bias=False), nn.Linear(2, 2, bias=False)
        self.gate = nn.Parameter(torch.zeros(())) if gated else 1.0
        if not gated:
            nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + self.gate * self.up(self.down(x))


@pytest.mark.parametrize("gated", [False, True])
def test_an_adapter_that_starts_at_zero_learns_the_change(gated):
    net, x = Adapted(gated), torch.randn(500, 8)
    assert least_sum(net, (x, net.base(x) + x[:, :2])) < 0.02  # It starts at 2.


@pytest.mark.parametrize(("start", "best"), [(0.0, 3.0), (1e-4, 3e-4), (200.0, 600.0)])
def test_a_lone_scalar_finds_its_value_at_any_scale(start, best):
    model, x = nn.ParameterList([torch.tensor(start)]), torch.randn(500, 2)

    def losses(model, x, y):
        return (model[0] / best * x - y).square().mean(0)

    assert least_sum(model, (x, x + 0.1 * torch.randn(500, 2)), losses) < 0.03  # The noise is 0.02.


def test_an_embedding_that_starts_tiny_leaves_chance():
    words = torch.randint(40, (1500, 4))
    labels = (torch.randn(40, 2)[words].sum(1) > 0).float()
    net = nn.Sequential(nn.EmbeddingBag(40, 8), nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 2))
    nn.init.normal_(net[0].weight, std=1e-5)

    def losses(net, words, labels):
        return F.binary_cross_entropy_with_logits(net(words), labels, reduction="none").mean(0)

    assert least_sum(net, (words, labels), losses) < 0.4  # Chance is 1.39.


def test_rows_of_an_embedding_that_the_data_never_hold_keep_their_bits():
    net = nn.Sequential(nn.EmbeddingBag(30, 4), nn.Linear(4, 2))
    words, before = torch.randint(20, (400, 3)), net[0].weight.detach().clone()
    data = words, before[words].sum(1)[:, :2]
    front = FPD_NMT(Objectives(net, squared_errors), data=data, early_stopping=True).run(2)
    for member in range(len(front)):
        assert torch.equal(front.state_dict(member)["0.weight"][20:], before[20:])
    assert front.values.sum(1).min() < 0.1 * data[1].var(0).sum()


def test_a_trained_layer_keeps_what_it_does_to_inputs_that_the_new_data_lack():
    net, basis = nn.Linear(32, 32, bias=False), torch.linalg.qr(torch.randn(32, 32))[0]
    x, lacking = torch.randn(600, 16) @ basis[:16], basis[16:]
    y, before = net(x).detach() + 0.02 * x + 0.01 * torch.randn(600, 32), net(lacking).detach()
    objectives = Objectives(net, lambda *batch: squared_errors(*batch).view(2, -1).mean(1))
    front = FPD_NMT(objectives, data=(x, y), early_stopping=True).run(3)
    assert front.values.sum(1).min() < 1.2 * 2 * 0.01**2
    after = front.load_into(net, front.knee())(lacking)
    assert (after - before).norm() < 0.05 * before.norm()


def test_a_wide_trained_layer_learns_a_new_task_with_little_drift():
    layer, common = nn.Sequential(nn.Linear(96, 96), nn.GELU(), nn.Linear(96, 96)), torch.randn(96)
    new, old = common + 0.3 * torch.randn(2, 400, 96)
    new += (labels := torch.randint(2, (400,)))[:, None] * 0.3 * torch.randn(96)
    classes = F.normalize(torch.randn(2, 96), dim=1)

    def losses(net, new, labels, old, kept):
        logits = 20 * F.normalize(net(new), dim=1) @ classes.T
        return F.cross_entropy(logits, labels), 1 - F.cosine_similarity(net(old), kept).mean()

    rows = new, labels, old, layer(old).detach()
    train, held_out = zip(*(column.split(300) for column in rows), strict=True)
    plain = copy.deepcopy(layer)
    adamw = torch.optim.AdamW(plain.parameters(), 3e-4)
    for _ in range(200):
        adamw.zero_grad()
        loss, drift = losses(plain, *train)
        (loss + 10 * drift).backward()
        adamw.step()
    weights, theirs = torch.tensor([1.0, 10.0]), torch.stack(losses(plain, *held_out))
    options = {"data": train, "validation": held_out, "early_stopping": True, "max_points": 20}
    front = FPD_NMT(Objectives(layer, losses), **options).run(2)
    assert (front.values @ weights).min() < 1.2 * theirs @ weights


@pytest.mark.parametrize("seed", range(3))
def test_a_second_run_from_the_knee_ends_no_worse(seed):
    torch.manual_seed(seed)
    model, test = TwoTargets(), regression(2000, seed=9)
    options = {"data": regression(300), "validation": regression(200, 1), "early_stopping": True}
    first = FPD_NMT(model, seed=seed, **options).run(2)
    knee = first[first.knee()]
    second = FPD_NMT(knee.load_into(model, 0), seed=seed, **options).run(1)
    assert weakly_dominates(second.values - 1e-6, knee.values).any()
    began, ended = (front.evaluate(model, test).hypervolume((4, 4)) for front in (knee, second))
    assert ended > began


@pytest.mark.parametrize("seed", range(2))
def test_a_penalty_that_starts_at_zero_does_not_hold_the_front_in_its_corner(seed):
    # On the front the weights are t times the true ones: the error is (1 - t)², the penalty t².
    torch.manual_seed(seed)
    net, x = (
        nn.Sequential(nn.Linear(4, 4, bias=False), nn.Linear(4, 1, bias=False)),
        torch.randn(600, 4),
    )
    nn.init.zeros_(net[1].weight)

    def losses(net, x, y):
        return (net(x) - y).square().mean(), net(x).square().mean()

    data = x, x[:, :1] / x[:, 0].square().mean().sqrt()
    roots = FPD_NMT(Objectives(net, losses), data=data, batch_size=64).run(2).values.sqrt()
    assert (roots.sum(1) - 1).abs().median() < 0.01
    assert roots.amin(0).max() < 0.1
    assert roots[:, 0].diff().max() < 0.25


def test_a_large_fitted_head_does_not_cost_the_least_loss():
    x, labels = map(torch.tensor, load_digits(return_X_y=True))
    x, backbone = x.float() / 16, nn.Sequential(nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 12))
    fresh, before = nn.Sequential(backbone, nn.Linear(12, 10)), backbone(x).detach()
    fitted = copy.deepcopy(fresh)
    adam = torch.optim.Adam(fitted[1].parameters(), 1.0)
    for _ in range(300):
        adam.zero_grad()
        F.cross_entropy(fitted[1](before), labels).backward()
        adam.step()

    def losses(model, x, labels, before):
        features = model[0](x)
        return F.cross_entropy(model[1](features), labels), F.mse_loss(features, before)

    options = {"data": (x, labels, before), "validation": 0.3, "early_stopping": True}
    theirs, ours = (FPD_NMT(Objectives(x, losses), **options) for x in (fresh, fitted))
    given, front = ours.front.values, ours.run(2)
    assert front.values[:, 0].min() < 1.3 * theirs.run(2).values[:, 0].min()
    assert weakly_dominates(front.values, given).any()
