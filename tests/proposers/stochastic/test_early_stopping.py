"""Validation data: the front that it keeps, the warning, and early stopping."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import (
    TwoTargets,
    assert_nondominated,
    assert_reference_set,
    assert_same_bits,
    loader,
    regression,
    weakly_dominates,
)
from torchfront import FPD_NMT, Objectives


def hyperparameters(optimizer):
    central = optimizer.state_dict()["search"]["central run"]["hyperparameters"]
    return central["learning_rate"], central["weight_decay"]


def squared_errors(net, x, y):
    return (net(x) - y).square().mean(0)


def noisy_rows(rows, seed, m=2):
    """Each target is one of 12 inputs, plus noise of variance 1/4."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 12, generator=generator)
    return x, x[:, :m] + 0.5 * torch.randn(rows, m, generator=generator)


def wide(m=2):
    return Objectives(nn.Sequential(nn.Linear(12, 48), nn.ReLU(), nn.Linear(48, m)), squared_errors)


def test_without_validation_there_is_only_the_training_front():
    optimizer = FPD_NMT(TwoTargets(), data=regression())
    assert_same_bits(optimizer.run(1), optimizer.training_front)
    assert optimizer.validation_front is None


@pytest.mark.parametrize("reference", [None, (2, 2)])
def test_a_run_that_overfits_warns_once_and_keeps_the_best_that_it_saw(reference):
    model, held_out, seen = wide(), noisy_rows(100, 1), []
    options = {"validation": held_out, "reference": reference, "max_points": 1000}
    optimizer = FPD_NMT(model, data=noisy_rows(60, 0), **options)

    def look(report=None):
        seen.append(optimizer.front.evaluate(model, held_out).values)

    look()
    with pytest.warns(UserWarning, match="validation_front.*early_stopping=True") as caught:
        optimizer.run(4, callback=look)
    assert len(caught) == 1
    best = optimizer.validation_front
    assert_nondominated(best.values)
    assert weakly_dominates(best.values - 1e-5, torch.cat(seen)).any(0).all()
    torch.testing.assert_close(best.evaluate(model, held_out).values, best.values)


@pytest.mark.parametrize("on_loader", [False, True])
def test_early_stopping_matches_early_stopped_adam_on_new_rows(on_loader):
    model, train, held_out, test = wide(), *map(noisy_rows, (120, 80, 2000), range(3))
    plain, checks = copy.deepcopy(model), []
    adam = torch.optim.AdamW(plain.parameters(), 3e-3)
    for _ in range(300):
        adam.zero_grad()
        plain(*train).sum().backward()
        adam.step()
        checks.append([plain(*rows).sum().item() for rows in (held_out, test)])
    data = DataLoader(TensorDataset(*train), 32, shuffle=True) if on_loader else train
    front = FPD_NMT(model, data=data, validation=held_out, early_stopping=True).run(5)
    error = front.evaluate(model, test).values[front.values.sum(1).argmin()].sum()
    assert 2 * 0.24 < error < min(checks)[1] < checks[-1][1]


@pytest.mark.parametrize("search", ["auto", None])
def test_both_fronts_hold_their_true_values(search):
    model, train, held_out = wide(), noisy_rows(60, 0), noisy_rows(40, 1)
    options = {"validation": held_out, "early_stopping": True, "search": search, "max_points": 7}
    optimizer, reports = FPD_NMT(model, data=train, **options), []
    start = optimizer.training_front.values
    front = optimizer.run(2, callback=reports.append)
    assert_same_bits(front, optimizer.validation_front)
    for members, rows in ((front, held_out), (optimizer.training_front, train)):
        assert len(members) <= 7
        assert_nondominated(members.values)
        torch.testing.assert_close(members.evaluate(model, rows).values, members.values)
    assert (optimizer.training_front.values.amin(0) < start).all()
    assert_reference_set(optimizer.reference_set.values, optimizer.training_front.values)
    volume = pytest.approx(front.hypervolume(optimizer.reference), rel=1e-5)
    assert (reports[-1].size, reports[-1].hypervolume) == (len(front), volume)
    assert reports[-1].validation_hypervolume == volume


def test_validation_rows_get_no_gradient_and_no_training_mode():
    calls = []

    def losses(net, x, y):
        out = net(x)
        if len(x) == 37:
            calls.append(net.training)
            if out.requires_grad:
                out.register_hook(lambda gradient: calls.append("backward"))
        return (out - y).square().mean(0)

    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    options = {"validation": regression(37, seed=1), "early_stopping": True}
    FPD_NMT(Objectives(net, losses), data=regression(), **options).run(1)
    assert set(calls) == {False}


def test_the_run_stops_when_the_validation_front_does_and_has_found_a_decay():
    # The targets are pure noise, so there is nothing to learn and the best weights are zero.
    x, y = torch.randn(100, 12), torch.randn(100, 2)
    model = Objectives(nn.Linear(12, 2, bias=False), squared_errors)
    optimizer = FPD_NMT(
        model, data=(x[:30], y[:30]), validation=(x[30:], y[30:]), early_stopping=True
    )
    optimizer.step()
    first = hyperparameters(optimizer)
    optimizer.run(60)
    step, decay = hyperparameters(optimizer)
    assert optimizer.stop_reason == "stalled"
    assert decay / step > 5 * first[1] / first[0]


@pytest.mark.parametrize("reference", [None, (9, 9)])
def test_early_stopping_covers_a_known_front(reference):
    # One output lies between two targets, so the errors' roots add up to the targets' distance.
    held_out = regression(300, seed=1)
    options = {"validation": held_out, "early_stopping": True, "reference": reference}
    values = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression(300), **options).run(3).values
    distance = 2 * held_out[0][:, 1].square().mean().sqrt()
    assert (values.sqrt().sum(1) / distance - 1).abs().median() < 0.01
    assert values.amin(0).max() < 0.05
    assert values[:, 0].sqrt().diff().max() < 0.15 * distance


@pytest.mark.parametrize("m", [3, 10])
def test_many_objectives_all_come_near_their_noise(m):
    model = Objectives(nn.Linear(12, m), squared_errors)
    front = FPD_NMT(model, data=noisy_rows(600, 0, m), early_stopping=True).run(2)
    assert front.evaluate(model, noisy_rows(3000, 1, m)).values[front.knee()].max() < 0.3


@pytest.mark.parametrize(("target", "factor"), [(300.0, 1.0), (1.0, 1e-6), (1.0, 1e6)])
def test_the_step_size_suits_any_scale(target, factor):
    x, y = regression(200)

    def losses(net, x, y):
        return squared_errors(net, x, y) * torch.tensor([1.0, factor])

    objectives = Objectives(nn.Linear(3, 2), losses)
    front = FPD_NMT(objectives, data=(x, target * y), early_stopping=True).run(2)
    assert (front.values[front.knee()] / torch.tensor([1.0, factor])).max() < 0.01 * target**2


def test_a_function_of_x_stops_early_too_within_its_bounds():
    def losses(w, x, y):
        return ((x @ w)[:, None] - y).square().mean(0)

    options = {"data": regression(200), "bounds": (-0.5, 0.5), "early_stopping": True}
    front = FPD_NMT(losses, x0=torch.zeros(3), **options).run(3)
    assert front.points.abs().max() <= 0.5
    np.testing.assert_allclose(front.points[[0, -1], :2], [[0.5, 0.5], [0.5, -0.5]], atol=0.05)


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize("evaluations", [1, 2.5, 30, 700])
def test_a_stochastic_run_ends_on_its_evaluations(evaluations, early):
    net, reports = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.1), nn.Linear(3, 1)), []
    optimizer = FPD_NMT(TwoTargets(net), data=regression(), early_stopping=early)
    optimizer.run(max_evals=evaluations, callback=reports.append)
    assert optimizer.stop_reason == "max_evals"
    assert len(reports) < 6
    assert evaluations - 6 <= optimizer.state_dict()["evaluations"] - 1 <= evaluations


@pytest.mark.parametrize("early", [False, True])
def test_batch_size_trains_on_minibatches_and_measures_all_rows(early):
    sizes = set()

    def losses(net, x, y, weight):
        sizes.add(len(x))
        return weight * (net(x) - y).square().mean(0).sqrt()  # No mean over rows.

    objectives, data = Objectives(nn.Linear(3, 1), losses), (*regression(), torch.tensor(2.0))
    options = {"validation": (*regression(20, seed=1), data[2])} if early else {}
    optimizer = FPD_NMT(objectives, data=data, batch_size=16, early_stopping=early, **options)
    optimizer.run(2)
    assert sizes - {20} == {16, 50}
    front = optimizer.training_front
    torch.testing.assert_close(front.evaluate(objectives, data).values, front.values)
    assert optimizer.front.values.amin(0).max() < 1


def test_tensors_that_are_no_rows_are_trained_on_whole():
    def graph(net, x, links, y):
        return squared_errors(net, links @ x, y)

    x, y = regression(200)
    data = x, torch.eye(200), y
    options = {"data": data, "validation": data, "early_stopping": True}
    assert FPD_NMT(Objectives(nn.Linear(3, 2), graph), **options).run(2).values.max() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": None, "early_stopping": True}, "early_stopping needs data="),
        ({"data": None, "validation": 0.2}, "needs rows to split, but data holds no tensor"),
        ({"data": regression(5), "early_stopping": True}, "too few rows.* 1 to validate on"),
        ({"data": loader(10), "validation": 0.9}, "too few rows.* 1 of 10 to train on"),
        ({"data": list(loader()), "validation": 0.2}, "a list has no rows to split"),
        (
            {"data": (torch.ones(9, 3), torch.ones(2)), "validation": 0.5},
            r"first length, got \[9, 2\]",
        ),
        ({"data": (torch.ones(9, 3), torch.ones(2)), "batch_size": 4}, "batch_size splits rows"),
        ({"data": loader(), "batch_size": 4}, "a loader makes its own batches"),
        ({"batch_size": 4, "search": None}, "search=None leaves out"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"early_stopping": "yes"}, "early_stopping must be one of"),
        *(
            ({"validation": x}, r"validation must be a number in \(0, 1\)")
            for x in (0, 1.0, 20, True)
        ),
        (
            {
                "validation": (torch.ones(4, 3), torch.tensor([[0, torch.nan]])),
                "early_stopping": True,
            },
            r"\['b'\] gave NaN or infinity on the validation data",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD_NMT(TwoTargets(), **{"data": regression(), **options})
