"""Models that draw noise, write buffers or depend on the mode are trained as they are written."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import TwoTargets, assert_same_bits, is_stochastic, regression
from torchfront import FPD_NMT, Objectives


class Autoencoder(nn.Module):
    """A linear VAE, which samples always or only in training mode."""

    def __init__(self, always):
        super().__init__()
        self.encoder, self.decoder, self.always = nn.Linear(3, 4), nn.Linear(2, 3), always

    def forward(self, x):
        mean, log_variance = self.encoder(x).chunk(2, 1)
        code = mean
        if self.always or self.training:
            code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        rate = (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2
        return (self.decoder(code) - x).square().sum(1).mean(), rate


def least_distortion(x, rate):
    """A Gaussian source's rate-distortion function, by reverse water-filling."""
    variances = torch.linalg.eigvalsh(x.T.cov(correction=0)).numpy()
    levels = np.geomspace(variances.max(), 1e-3, 1000)[:, None]
    rates = np.log(np.maximum(variances / levels, 1)).sum(1) / 2
    return np.interp(rate, rates, np.minimum(variances, levels).sum(1))


@pytest.mark.parametrize("always", [True, False])
def test_a_vae_reaches_the_rate_distortion_function_with_fresh_noise(always):
    x, model = torch.randn(256, 3) * torch.tensor([2, 1, 0.3]), Autoencoder(always)
    front = FPD_NMT(model, data=(x,), max_points=30).run(4)
    with torch.no_grad():
        real = torch.tensor([front.load_into(model, i)(x.repeat(30, 1)) for i in range(len(front))])
    excess = real[:, 0] / torch.from_numpy(least_distortion(x, real[:, 1]))
    assert 0.98 < excess.median() < 1.06
    assert real[:, 1].min() < 0.1 < 2 < real[:, 1].max()
    if always:
        assert (front.values[:, 0] / real[:, 0]).median() == pytest.approx(1, abs=0.1)


class Noisy(nn.Linear):
    def __init__(self, draw):
        super().__init__(1, 2, bias=False)
        self.draw = draw

    def forward(self, x):
        return (super().forward(x + self.draw()) - x).square().mean(0)


@pytest.mark.parametrize(
    "draw", [lambda: torch.randn(()), lambda: random.gauss(0, 1), np.random.randn]
)
def test_noise_from_any_global_generator_is_fresh_in_training_and_fixed_in_scoring(draw):
    draws, x = [], torch.tensor([[1.0], [-1.0]])
    model = Noisy(lambda: draws.append((model.training, float(draw()))) or draws[-1][1])
    optimizer = FPD_NMT(model, data=(x,))
    draws.clear()
    front = optimizer.run(1)
    scoring, training = ([x for mode, x in draws if mode == wanted] for wanted in (False, True))
    assert len(set(scoring)) == 1
    assert len(set(training) - set(scoring)) == len(training) > 100
    torch.testing.assert_close(front.evaluate(model, (x,)).values, front.values)


def test_dropout_shrinks_the_weights_as_in_ridge_regression():
    # With input dropout p, the expected loss is least at (XᵀX + p / (1 - p) diag(XᵀX))⁻¹ Xᵀy.
    x = torch.randn(400, 1).expand(-1, 2).clone()
    net = nn.Sequential(nn.Dropout(0.5), nn.Linear(2, 2, bias=False))
    optimizer = FPD_NMT(TwoTargets(net), data=(x, 3 * x))
    optimizer.run(3)
    centre = optimizer.state_dict()["search"]["central run"]["member"]["members"][0]["point"]
    np.testing.assert_allclose(centre, 1, atol=0.08)


class Codec(nn.Module):
    """Adds noise in training and rounds in eval mode, which has no gradient."""

    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(2, 1), nn.Linear(1, 2)
        self.register_buffer("unused", torch.zeros(()))

    def forward(self, x):
        y = self.encoder(x)
        y = y + torch.rand_like(y) - 0.5 if self.training else y.round()
        return (self.decoder(y) - x).square().sum(1).mean(), y.square().mean().log1p()


@pytest.mark.parametrize("on_loader", [False, True])
def test_a_codec_is_as_good_as_under_plain_adam(on_loader):
    x, model = torch.randn(256, 2) * torch.tensor([2, 0.1]), Codec()
    plain = copy.deepcopy(model)
    adam = torch.optim.Adam(plain.parameters(), 0.03)
    for _ in range(300):
        adam.zero_grad()
        sum(plain(x)).backward()
        adam.step()
    data = DataLoader(TensorDataset(x), 64, shuffle=True) if on_loader else (x,)
    front = FPD_NMT(model, data=data).run(3)
    assert front.values.sum(1).min() < 1.02 * sum(plain.eval()(x))


@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
@pytest.mark.usefixtures("short_steps")
def test_every_member_keeps_its_spectral_norm(normalise):
    x, net = torch.randn(100, 4), normalise(nn.Linear(4, 2))
    objectives = Objectives(net, lambda net, x: (net(x) - 5 * x[:, :2]).square().mean(0))
    front = FPD_NMT(objectives, data=(x,), max_points=12).run(2)
    # Power iteration is slow where the singular values are alike, as they are at this optimum.
    for member in range(len(front)):
        front.load_into(net, member).eval()(x)
        assert torch.linalg.matrix_norm(net.weight, 2).item() == pytest.approx(1, abs=0.05)
    # The best map of norm 1 is the identity, which leaves an error of (5 - 1)².
    assert front.values.sum(1).min() < 1.02 * 16 * x[:, :2].square().mean(0).sum()


class Centred(nn.Module):
    """Keeps a running mean of its own, in a buffer that it replaces or in a frozen parameter."""

    def __init__(self, frozen):
        super().__init__()
        self.frozen = frozen
        if frozen:
            self.running_mean = nn.Parameter(torch.zeros(4), requires_grad=False)
        else:
            self.register_buffer("running_mean", torch.zeros(4))

    def forward(self, x):
        if self.training and self.frozen:
            self.running_mean.data.lerp_(x.mean(0).detach(), 0.1)
        elif self.training:
            self.running_mean = 0.9 * self.running_mean + 0.1 * x.mean(0).detach()
        return x - (x.mean(0) if self.training else self.running_mean)


@pytest.mark.parametrize(
    ("norm", "options"),
    [
        (lambda: nn.BatchNorm1d(4), {}),
        (lambda: nn.BatchNorm1d(4, momentum=0.001), {"batch_size": 25}),
        (lambda: Centred(frozen=False), {}),
        (lambda: Centred(frozen=True), {}),
    ],
)
@pytest.mark.usefixtures("short_steps")
def test_each_members_statistics_are_those_of_its_own_weights(norm, options):
    x, y = regression()
    model = TwoTargets(nn.Sequential(nn.Linear(3, 4), norm(), nn.Linear(4, 1)))
    before, data = copy.deepcopy(model.state_dict()), (x + 3, y)
    front = FPD_NMT(model, data=data, max_points=15, **options).run(2)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert len(front) > 8
    for member in range(len(front)):
        hidden = front.load_into(model, member).net[0](data[0])
        torch.testing.assert_close(model.net[1].running_mean, hidden.mean(0), rtol=0, atol=0.02)
    torch.testing.assert_close(front.evaluate(model, data).values, front.values)


def test_weights_without_buffers_get_statistics_that_fit():
    model, data = TwoTargets(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1))), regression()
    front = FPD_NMT(model, data=data, max_points=5).run(1)
    again = FPD_NMT(model, data=data, init=front.points).front
    torch.testing.assert_close(again.values[[0, -1]], front.values[[0, -1]], rtol=1e-3, atol=1e-4)


def test_init_members_may_differ_in_buffers_that_forward_only_reads():
    def shifted(shift):
        model = TwoTargets(nn.Sequential(nn.BatchNorm1d(3, affine=False), nn.Linear(3, 1))).eval()
        model.net[1].weight.data.fill_(1)
        model.net[0].running_mean += shift
        return model

    x, _ = regression()
    models, data = [shifted(-1), shifted(1)], (x, torch.tensor([[3.0, -3.0]]).expand(50, 2))
    front = FPD_NMT(models[0], data=data, init=models).run(1)
    torch.testing.assert_close(front.evaluate(models[0], data).values, front.values)
    assert front.values.amin(0).max() < 0.1
    with pytest.raises(ValueError, match="with search=None all members share such tensors"):
        FPD_NMT(models[0], data=data, init=models, search=None)


def test_a_leftover_batch_of_one_row_does_not_stop_batch_norm():
    model = TwoTargets(nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1)))
    front = FPD_NMT(model, data=DataLoader(TensorDataset(*regression(33)), 16, shuffle=True)).run(1)
    assert front.values.amin(0).max() < 0.5


class Doubling(nn.Module):
    def forward(self, x):
        return 2 * x if self.training else x


def hidden_by_zeros():
    last = nn.Linear(1, 1)
    last.requires_grad_(True).weight.data.zero_()
    return nn.Sequential(nn.Linear(3, 1), Doubling(), last, nn.Linear(1, 1, bias=False))


@pytest.mark.parametrize(
    ("net", "habit"),
    [
        (lambda: nn.Sequential(nn.Dropout(1e-9), nn.Linear(3, 1)), "draws noise"),
        (lambda: nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1)), "writes buffers"),
        (lambda: nn.Sequential(Doubling(), nn.Linear(3, 1)), "depends on the training mode"),
        (hidden_by_zeros, "depends on the training mode"),
    ],
)
def test_without_the_search_such_a_model_is_trained_in_eval_mode_with_a_warning(net, habit):
    model, options = TwoTargets(net()), {"data": regression(), "search": None}
    with pytest.warns(UserWarning, match=f"the model {habit}, but with search=None"):
        optimizer = FPD_NMT(model, **options)
    assert optimizer.step().processed > 0
    assert is_stochastic(FPD_NMT(model, data=regression()))


def test_a_model_that_does_none_of_this_is_trained_alike_in_both_modes():
    def seeded(net, x, y):
        torch.manual_seed(1)
        return (net(x + torch.randn_like(x)) - y).square().mean(0)

    net = nn.Sequential(nn.Linear(3, 4), nn.Dropout(0), nn.LayerNorm(4), nn.Linear(4, 1))
    runs = [
        FPD_NMT(Objectives(net, seeded).train(mode), data=regression()) for mode in (True, False)
    ]
    assert [is_stochastic(optimizer) for optimizer in runs] == [False, False]
    assert_same_bits(runs[0].front, runs[1].front)


def test_objectives_that_fail_in_training_mode_are_trained_in_eval_mode_with_a_warning():
    model = TwoTargets(nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Linear(2, 1)))
    model.net[1].num_batches_tracked += 1
    with pytest.warns(UserWarning, match="fail in training mode .*more than 1 value per channel"):
        optimizer = FPD_NMT(model, data=regression(1))
    assert optimizer.run(2).values.amin(0).max() < 1e-3


def test_noise_added_in_place_does_not_reach_the_users_data():
    def losses(net, x, y):
        return (net(x.add_(0.1 * torch.randn_like(x)) if net.training else x) - y).square().mean(0)

    data = regression()
    FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=data).run(1)
    assert torch.equal(data[0], regression()[0])


def test_the_mode_is_that_in_which_the_optimizer_was_built():
    net = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.1), nn.Linear(3, 1))
    model = TwoTargets(net)
    steady, disturbed = (FPD_NMT(model, data=regression(), batch_size=10) for _ in range(2))
    expected = steady.run(1)
    model.eval()
    disturbed.load_state_dict(disturbed.state_dict())
    assert_same_bits(disturbed.run(1), expected)
    assert not model.training


def test_an_end_gets_past_a_penalty_that_is_flat_at_the_start():
    torch.manual_seed(1)
    x, model = torch.randn(400, 4), nn.Linear(4, 1)
    nn.init.zeros_(model.weight)

    def losses(net, x):
        return (net(x) - x.sum(1, keepdim=True)).square().mean(), net.weight[0, 0] ** 4

    front = FPD_NMT(Objectives(model, losses), data=(x,), batch_size=100).run(1)
    assert front.values[:, 0].min() < 0.1  # It is 0 at best, and 1 while that weight stays at 0.
