"""Rows are shuffled and cut only where that keeps the objectives' meaning."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import regression
from torchfront import FPD_NMT, Objectives

ROWS = 300


def cox():
    x = torch.randn(ROWS, 3)
    times = torch.empty(ROWS).exponential_() / (2 * x[:, 0]).exp()

    def loss(net, x):
        risk = net(x)[:, 0]
        return (risk.logcumsumexp(0) - risk).mean()

    return loss, (x[times.argsort(descending=True)],)


def packed():
    def loss(net, x, lengths):
        return net(pack_padded_sequence(x, lengths, batch_first=True).data).sub(1).square().mean()

    return loss, (torch.randn(ROWS, 5, 3), torch.randint(1, 6, (ROWS,)).sort(descending=True)[0])


def random_pairs():
    return lambda net, x: (net(x) * net(x.roll(1, 0))).mean(), (torch.randn(ROWS, 3),)


def lagged():
    x = torch.randn(ROWS, 3)
    return lambda net, x, y: F.mse_loss(net(x[:-1]), y[1:]), (x, 1e5 * x.roll(1, 0)[:, :1])


def smooth():
    return lambda net, x: net(x).diff(dim=0).square().mean(), (torch.randn(ROWS, 3).cumsum(0),)


def adjacent_pairs():
    x = torch.randn(ROWS // 2, 3).repeat_interleave(2, 0) + 0.1 * torch.randn(ROWS, 3)
    return lambda net, x: F.mse_loss(net(x[0:-1:2]), net(x[1::2])), (x,)


def graph():
    edges = torch.randint(ROWS, (2, 4 * ROWS))
    return lambda net, x: F.mse_loss(*net(x)[edges]), (torch.randn(ROWS, 3),)


def hidden_column():
    x = torch.randn(ROWS, 3)
    extras = SimpleNamespace(y=x[:, :1].clone())
    return lambda net, x, extras: F.mse_loss(net(x), extras.y[: len(x)]), (x, extras)


def build(case, validate_on_all=False, sizes=None, **options):
    loss, data = case()

    def losses(net, x, *rest):
        if sizes is not None and net.training:
            sizes.add(len(x))
        return loss(net, x, *rest), net.weight.square().sum()

    options |= {"validation": data} if validate_on_all else {}
    return FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=data, **options)


NEIGHBOURS = [lagged, smooth, adjacent_pairs, graph, hidden_column]


@pytest.mark.parametrize("case", NEIGHBOURS)
def test_a_hold_out_that_would_change_the_meaning_is_refused_with_the_way_out(case):
    with pytest.raises(ValueError, match=r"no rows can be held out.*as validation=.*another mask"):
        build(case, early_stopping=True)


@pytest.mark.parametrize("case", [cox, *NEIGHBOURS])
def test_with_validation_of_its_own_such_rows_are_trained_on_whole(case):
    build(case, True, sizes := set(), early_stopping=True).run(max_evals=10)
    assert sizes == {ROWS}


@pytest.mark.parametrize("case", [lagged, graph])
def test_a_batch_size_that_would_change_the_meaning_is_ignored(case):
    with pytest.warns(UserWarning, match="order of the rows.*batch_size is ignored"):
        optimizer = build(case, True, sizes := set(), batch_size=32, early_stopping=True)
    optimizer.run(max_evals=10)
    assert sizes == {ROWS}


@pytest.mark.parametrize("case", [cox, packed, random_pairs])
def test_rows_that_only_need_their_order_are_held_out_in_it(case):
    with pytest.warns(UserWarning, match="Held-out rows keep their order"):
        optimizer = build(case, sizes=(sizes := set()), early_stopping=True)
    optimizer.run(max_evals=10)
    assert sizes == {ROWS - 45}


@pytest.mark.usefixtures("short_steps")
def test_minibatches_in_order_find_the_true_hazard_ratios():
    front = build(cox, sizes=(sizes := set()), batch_size=100).run(2)
    assert 100 in sizes
    torch.testing.assert_close(
        front.points[front.best("f1"), :3], torch.tensor([2.0, 0, 0]), atol=0.4, rtol=0
    )


def test_a_sequence_on_a_loader_in_order_is_not_thinned_either():
    loss, data = smooth()
    objectives = Objectives(nn.Linear(3, 1), lambda net, x: (loss(net, x), net.bias.square()))
    with pytest.raises(ValueError, match="order of the rows"):
        FPD_NMT(objectives, data=DataLoader(TensorDataset(*data), 100), early_stopping=True)


EXCHANGEABLE = {
    "noise": lambda out, y: (out + torch.randn_like(out) - y).square().mean(),
    "mixup": lambda out, y: (out + out[torch.randperm(len(y))] - y).square().mean(),
    "contrastive": lambda out, y: F.cross_entropy(out @ y.T, torch.arange(len(y))),
    "small gap": lambda out, y: (
        out[y > 0].sigmoid().mean() - out[y < 0].sigmoid().mean()
    ).square(),
    "worst rows": lambda out, y: (out - y).abs().sort(0).values[-5:].mean(),
}


@pytest.mark.parametrize("name", EXCHANGEABLE)
def test_exchangeable_rows_get_minibatches_and_no_word(name):
    def losses(net, x, y):
        sizes.add(len(x) if net.training else 64)
        return EXCHANGEABLE[name](net(x), y[:, :1]), net.weight.square().sum()

    for seed in range(3):
        sizes, objectives = set(), Objectives(nn.Linear(3, 1), losses)
        FPD_NMT(objectives, data=regression(ROWS, seed), early_stopping=True)
        assert sizes == {64}
