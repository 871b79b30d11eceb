"""A run that is short of budget still trains. The clock counts the model's calls."""

import time

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from torchfront import FPD_NMT, Objectives
from torchfront.optim.hyperparameters import USUAL


def two_tasks():
    """They share their features and hardly conflict, so more training overtakes any front."""
    x, teacher = torch.randn(1500, 16), nn.Sequential(nn.Linear(16, 8), nn.Tanh(), nn.Linear(8, 8))
    net = nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 8))

    def losses(net, x, labels):
        logits = net(x).view(-1, 2, 4).transpose(1, 2)
        return F.cross_entropy(logits, labels, reduction="none").mean(0)

    return Objectives(net, losses), (x, teacher(3 * x).view(-1, 2, 4).argmax(2))


@pytest.fixture
def calls(monkeypatch):
    made = []
    monkeypatch.setattr(time, "perf_counter", lambda: len(made))
    return made


def optimizer_on(calls):
    objectives, data = two_tasks()
    objectives.model.register_forward_hook(lambda *call: calls.append(None))
    return FPD_NMT(objectives, data=data, early_stopping=True)


@pytest.mark.parametrize("seconds", [90, 200, 380, 550, 800])
def test_any_deadline_is_met_and_has_trained_for_both_objectives(seconds, calls):
    optimizer = optimizer_on(calls)
    start, began = optimizer.front.values, len(calls)
    front = optimizer.run(max_seconds=seconds)
    assert optimizer.stop_reason == "max_seconds"
    assert 0.8 * seconds < len(calls) - began < seconds + 10
    assert (front.values.amin(0) < 0.7 * start).all()


@pytest.mark.filterwarnings("ignore:.*hardly moved")
@pytest.mark.parametrize("seconds", [10, 25, 40])
def test_a_rate_that_did_harm_is_lowered_without_time_to_try_another(seconds, calls):
    trained, x = nn.Linear(8, 2), torch.randn(100, 8)
    y = trained(x).detach() + 1e-3 * torch.randn(100, 2)
    trained.register_forward_hook(lambda *call: calls.append(None))
    objectives = Objectives(trained, lambda net, x, y: (net(x) - y).square().mean(0))
    optimizer = FPD_NMT(objectives, data=(x, y), early_stopping=True)
    optimizer.run(max_seconds=seconds)
    central = optimizer.state_dict()["search"]["central run"]
    assert central["hyperparameters"]["learning_rate"] < USUAL.learning_rate


def test_a_short_run_from_a_checkpoint_gains(calls):
    first = optimizer_on(calls)
    volume = first.run(1).hypervolume((2, 2))
    torch.manual_seed(0)
    second = optimizer_on(calls)
    second.load_state_dict(first.state_dict())
    front = second.run(max_seconds=150)
    assert front.hypervolume((2, 2)) > volume


@pytest.mark.parametrize("evaluations", [15, 60])
def test_few_evaluations_train_for_both_objectives_too(evaluations):
    objectives, data = two_tasks()
    optimizer = FPD_NMT(objectives, data=data, early_stopping=True)
    start = optimizer.front.values
    assert (optimizer.run(max_evals=evaluations).values.amin(0) < 0.7 * start).all()
