"""Losses that fall together, against known solutions."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, regression
from torchfront import FPD_NMT, Front, Objectives
from torchfront.proposers.exact import weighted_sum

TIMES = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]
TRUTH = (-2 * TIMES).exp()


def decay(measured=TRUTH, unit=1.0):
    """Find k in u' = -k u. The equation alone is content with any k, and with u = 0."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    model.k = nn.Parameter(torch.tensor(0.1))

    def losses(model):
        u = model(t := TIMES.clone().requires_grad_())
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return unit * (slope + model.k * u).square().mean(), (u - measured).square().mean()

    return Objectives(model.double(), losses)


def k_at_the_knee(front):
    return front.state_dict(front.knee())["k"].item()


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_the_knee_has_the_last_digits_whatever_the_units_and_the_cap(unit, tmp_path):
    model = decay(unit=unit)
    FPD_NMT(model, max_points=5).run(max_evals=1500).save(tmp_path / "front.pt")
    front = Front.load(tmp_path / "front.pt")
    assert k_at_the_knee(front) == pytest.approx(2, abs=1e-5)
    assert (front.load_into(model.model, front.knee())(TIMES) - TRUTH).abs().max() < 1e-5
    assert front.evaluate(model).knee() == front.knee()


def test_with_noise_the_knee_is_the_least_squares_fit_that_obeys_the_equation():
    measured = TRUTH + 0.01 * torch.randn(30, 1, generator=torch.Generator().manual_seed(1))
    ks = torch.linspace(1.5, 2.5, 10_001, dtype=torch.float64)
    curves = (-ks * TIMES).exp()
    best = ks[((measured.T @ curves)[0] / curves.norm(dim=0)).argmax()]
    front = FPD_NMT(decay(measured)).run(max_evals=1500)
    assert k_at_the_knee(front) == pytest.approx(best.item(), abs=0.003)
    assert front.plot().axes[0].get_xscale() == "log"


@pytest.mark.parametrize("dense", [True, False])
def test_the_descent_keeps_its_curvature_across_a_checkpoint(dense, monkeypatch, tmp_path):
    monkeypatch.setattr(weighted_sum, "_DENSE_VARIABLES", 4096 * dense)
    whole, resumed = FPD_NMT(decay()), FPD_NMT(decay())
    whole.run(2)
    whole.save(tmp_path / "state.pt")
    assert len(whole.state_dict()["search"]["weighted sum"]["curvature"]) == (1 if dense else 6)
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(resumed.run(1), whole.run(1))
    assert k_at_the_knee(whole.front) == pytest.approx(2, abs=0.01)


def test_a_real_trade_off_starts_no_weighted_sum():
    optimizer = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression())
    optimizer.run(3)
    assert optimizer.state_dict()["search"].get("weighted sum") is None


def test_a_conflict_after_a_far_start_keeps_its_knee_in_the_middle():
    x, y = regression()
    front = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=(x, y + 30)).run(6)
    a, b = front.values[front.knee()].sqrt().tolist()
    assert np.log(a / b) == pytest.approx(0, abs=0.7)
