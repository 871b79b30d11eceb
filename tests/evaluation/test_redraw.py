import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import TwoTargets, assert_same_bits, loader, regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


def fresh_rows(model, count=40):
    x = torch.randn(count, 3) + 1e-3 * (random.random() + np.random.rand())
    return x, torch.stack([x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]], dim=1)


def errors(net, x, y):
    a, b = (net(x) - y).square().mean(0)
    return {"a": a, "b": b}


def with_limit(net, x, y):
    return errors(net, x, y) | {"level": net(x).mean()}


KINDS = {
    "exact": {},
    "constrained": {"constraints": {"level": (0.2, None)}},
    "minibatches": {"batch_size": 10},
    "early stopping": {"early_stopping": True, "validation": regression(seed=1)},
    "loaders": {
        "data": loader(),
        "resample": lambda model: DataLoader(TensorDataset(*fresh_rows(model)), 16),
    },
}


def build(outputs=errors, **options):
    torch.manual_seed(0)
    objectives = Objectives(nn.Linear(3, 1), with_limit if "constraints" in options else outputs)
    defaults = {"data": regression(), "resample": fresh_rows, "max_points": 6, "solver": "native"}
    return objectives, FPD_NMT(objectives, **defaults | options)


@pytest.mark.parametrize("kind", KINDS)
def test_members_have_their_values_on_the_given_rows_and_a_run_resumes_bit_for_bit(kind, tmp_path):
    (objectives, whole), (_, resumed) = build(**KINDS[kind]), build(**KINDS[kind])
    before = torch.get_rng_state(), random.getstate()
    whole.run(1, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    front = whole.run(1)
    assert_same_bits(resumed.run(1), front)
    assert torch.equal(torch.get_rng_state(), before[0]) and random.getstate() == before[1]
    rows = KINDS[kind].get("validation", regression())
    torch.testing.assert_close(front.evaluate(objectives, rows).values, front.values)
    assert front.values.min() < 0.5
    assert all((level >= 0.2 - 1e-6).all() for level in front.constraints.values())


@pytest.mark.parametrize("options", [{}, {"batch_size": 10}])
def test_the_search_learns_what_only_the_draws_hold(options):
    """The given rows never vary the second input, so its weight comes from the draws alone."""
    x, y = regression()
    x[:, 1], y[:, 0], y[:, 1] = 0, x[:, 0], x[:, 0] + 1

    def resample(model):
        seen.append(model.weight.detach().clone())
        x = torch.randn(40, 3)
        return x, (x[:, 0] + 2 * x[:, 1])[:, None] + torch.tensor([0.0, 1.0])

    seen = []
    front = build(data=(x, y), resample=resample, **options)[1].run(2)
    assert front.points[front.knee(), 1] == pytest.approx(2, abs=0.2)
    assert max(x[0, 1] for x in seen) == pytest.approx(2, abs=0.3) and seen[0][0, 1] < 1


def test_draws_differ_from_each_other_and_follow_the_seed():
    def drawn(seed):
        def resample(model):
            firsts.append((rows := fresh_rows(model))[0][0, 0].item())
            return rows

        firsts = []
        build(resample=resample, seed=seed)[1].run(1)
        return firsts[1:]  # After the trial at the start.

    first = drawn(0)
    assert len(set(first)) == len(first) > 1
    assert drawn(0) == first and set(drawn(1)).isdisjoint(first)


def test_the_weighted_sum_solves_an_equation_between_the_given_points():
    """u' = -2u from u(0) = 1. Four points would leave the network free in between."""

    def residual(model, t):
        u = model(t := t.clone().requires_grad_())
        return torch.autograd.grad(u.sum(), t, create_graph=True)[0] + 2 * u

    def losses(model, t):
        return residual(model, t).square().mean(), (model(t[:1] * 0) - 1).square().sum()

    def resample(model):
        t = torch.rand(200, 1, dtype=torch.float64)
        return t[residual(model, t)[:, 0].abs().topk(100).indices[::4]]

    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
    points, grid = (torch.linspace(0, 1, count, dtype=torch.float64)[:, None] for count in (4, 99))
    optimizer = FPD_NMT(Objectives(model, losses), data=points, resample=resample)
    front = optimizer.run(max_evals=900)
    assert (front.load_into(model, front.knee())(grid) - (-2 * grid).exp()).abs().max() < 1e-4
    assert len(optimizer.state_dict()["search"]["weighted sum"]["curvature"]) == 1


@pytest.mark.parametrize(
    ("resample", "message"),
    [
        (
            lambda model: None,
            r"same form as data=, which is \(2-d float32, 2-d float32\), got None",
        ),
        (lambda model: regression()[0], r"got \(2-d float32\)"),
        (lambda model: (regression()[0], regression()[1][:, 0]), r"got \(2-d float32, 1-d float32"),
        (lambda model: (torch.ones(5, 4), torch.ones(5, 2)), r"fail on the draw.*\(5, 4\)"),
        (partial(fresh_rows, count=0), "has no rows"),
        (lambda model: tuple(x / 0 for x in regression()), "holds NaN or infinity"),
        (lambda model: loader(), "is a loader or a list of batches, but data is not"),
        (regression(), "resample must be a function"),
    ],
)
def test_a_draw_of_the_wrong_form_is_refused_at_once(resample, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(resample=resample)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"data": None}, "needs data="), ({"search": None}, "search=None leaves out")],
)
def test_resample_needs_data_and_our_search(options, message):
    with pytest.raises(ValueError, match=message):
        FPD_NMT(TwoTargets(), **{"data": regression(), "resample": fresh_rows} | options)


def test_an_error_in_resample_names_it_and_loses_nothing():
    def resample(model):
        return fresh_rows(model) if working else 1 / 0

    working = True
    (_, steady), (_, optimizer) = build(), build(resample=resample)
    optimizer.step()
    working = False
    with pytest.raises(ZeroDivisionError, match="resample= raised this"):
        optimizer.step()
    working = True
    assert_same_bits(optimizer.run(1), steady.run(2))
