"""Whatever a model's parts, each reported value is the exported member's in plain PyTorch."""

import copy

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, Objectives
from torchfront.base.randomness import Noise

pytestmark = pytest.mark.usefixtures("short_steps")

WIDTH, LENGTH, ROWS = 4, 3, 22


class Wrapped(nn.Module):
    """Maps ``[rows, LENGTH, WIDTH]`` to the same shape."""

    def __init__(self, compute, inner=None):
        super().__init__()
        self.compute, self.inner = compute, inner

    def forward(self, x):
        return self.compute(self, x)


class DroppingLSTM(nn.LSTM):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x, 0.3, self.training))


def linear():
    return nn.Linear(WIDTH, WIDTH)


def tied():
    first, second = linear(), linear()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def recurrent(kind, **options):
    return Wrapped(lambda m, x: m.inner(x)[0], kind(WIDTH, WIDTH, batch_first=True, **options))


PARTS = {
    "dropout": lambda: nn.Dropout(0.2),
    "batch norm": lambda: nn.BatchNorm1d(LENGTH),
    "instance norm": lambda: nn.InstanceNorm1d(LENGTH, track_running_stats=True),
    "spectral norm": lambda: parametrizations.spectral_norm(linear()),
    "weight norm": lambda: parametrizations.weight_norm(linear()),
    "orthogonal": lambda: parametrizations.orthogonal(linear()),
    "gru": lambda: recurrent(nn.GRU, num_layers=2, dropout=0.2),
    "lstm subclass": lambda: recurrent(DroppingLSTM),
    "attention": lambda: nn.TransformerEncoderLayer(WIDTH, 2, 4, batch_first=True),
    "tied": tied,
    "frozen": lambda: linear().requires_grad_(False),
    "training noise": lambda: Wrapped(lambda m, x: x + 0.1 * m.training * torch.randn_like(x)),
    "noise": lambda: Wrapped(lambda m, x: x + 0.1 * torch.randn(WIDTH)),
}


def losses(net, x, y):
    errors = (net(x) - y).square().mean(0)
    return {"mean": errors[0], "root": errors[1].sqrt() if y.shape[1] > 2 else errors[1]}


def assert_true_values(front, objectives, rows, role):
    module = copy.deepcopy(objectives).eval()
    for member in range(len(front)):
        module.load_state_dict(front.state_dict(member))
        Noise(torch.device("cpu"), role).apply()  # The draw that scores.
        plain = torch.stack(list(module(*rows).values()))
        torch.testing.assert_close(front.values[member], plain, rtol=1e-4, atol=1e-6)


def check(names, resting, on_loader, early, root, seed):
    torch.manual_seed(seed)
    parts = [PARTS[name]().train(i not in resting) for i, name in enumerate(names)]
    net = nn.Sequential(linear(), *parts, nn.Flatten(), nn.Linear(LENGTH * WIDTH, 1))
    x = torch.randn(2, ROWS, LENGTH, WIDTH)
    train, held_out = ((part, part[:, 0, : 2 + root]) for part in x)
    data, validation = (
        DataLoader(TensorDataset(*rows), 8, shuffle=True) if on_loader else rows
        for rows in (train, held_out)
    )
    objectives = Objectives(net, losses)
    before = copy.deepcopy(objectives.state_dict())
    options = {"validation": validation, "early_stopping": early, "max_points": 4, "seed": seed}
    optimizer = FPD_NMT(objectives, data=data, **options)
    start = optimizer.training_front.points
    optimizer.run(max_evals=40 if on_loader else 120)
    torch.testing.assert_close(objectives.state_dict(), before, rtol=0, atol=0)
    assert not torch.equal(optimizer.training_front.points, start)
    assert_true_values(optimizer.training_front, objectives, train, "data")
    assert_true_values(optimizer.validation_front, objectives, held_out, "validation")
    tested = optimizer.front.evaluate(objectives, validation)
    assert_true_values(tested, objectives, held_out, "evaluate")


@pytest.mark.filterwarnings("ignore:the front is overfitting")
@settings(max_examples=7, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(sorted(PARTS)), min_size=2, max_size=4),
    st.sets(st.integers(0, 3)),
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
def test_mixed_models(names, resting, on_loader, early, root, seed):
    check(names, resting, on_loader, early, root, seed)


@pytest.mark.filterwarnings("ignore:the front is overfitting")
@pytest.mark.parametrize("on_loader", [False, True])
def test_a_model_of_all_parts(on_loader):
    check(list(PARTS), (), on_loader, early=on_loader, root=True, seed=0)
