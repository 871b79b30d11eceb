"""Whatever shortcuts a run takes, its values and gradients are those of plain PyTorch."""

import copy
from unittest.mock import patch

import pytest
import torch
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, Objectives
from torchfront.models.ensemble import Ensemble, with_zeros

ROWS, BATCH = 48, 8


class Net(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.first, self.last = kind, nn.Linear(3, 4), nn.Linear(4, 3)
        self.first.bias.exempt = True
        self.start = [x.detach().clone() for x in self.parameters()]

    def forward(self, x):
        if self.kind == "clamps its weights":
            hidden = self.first(x).tanh()
            with torch.no_grad():
                self.last.weight.clamp_(-0.5, 0.5)
            return self.last(hidden)
        if self.kind == "replaces its weights":
            self.last.weight.data = self.last.weight.data.renorm(2, 0, 1.0)
        if self.kind == "recomputes":
            return checkpoint(lambda x: self.last(self.first(x).tanh()), x, use_reentrant=False)
        out = self.last(self.first(x).tanh())
        if self.kind == "clips by a hook" and out.requires_grad:
            out.register_hook(lambda slope: slope.clamp(-0.02, 0.02))
        return out


def drift(net, out, y, task):
    pairs = zip(net.parameters(), net.start, strict=True)
    return sum((x - old).square().sum() for x, old in pairs if x.requires_grad) + 0 * out.sum()


def decay(net, out, y, task):
    weights = [x for x in net.parameters() if isinstance(x, nn.Parameter)]
    return sum(x.square().sum() for x in weights if not hasattr(x, "exempt"))


MODELS = ["plain", "clamps its weights", "replaces its weights", "recomputes", "clips by a hook"]
OF_ALL_ROWS = {
    "mean": lambda net, out, y, task: F.l1_loss(out[:, 2], y[:, 0]),
    "root": lambda net, out, y, task: F.mse_loss(out[:, 2], y[:, 0]).sqrt(),
    "weighted": lambda net, out, y, task: F.cross_entropy(out, task, torch.tensor([1.0, 5, 1])),
    "drift": drift,
    "decay": decay,
}
OF_EACH_BATCH = {
    "task": lambda net, out, y, task: F.mse_loss(out[:, int(task[0])], y[:, 1]),
    "pairs": lambda net, out, y, task: F.mse_loss(out[0::2, 2], out[1::2, 0] + 1),
}
LOSSES = OF_ALL_ROWS | OF_EACH_BATCH
FORMS = {
    "tensors": lambda rows: rows,
    "loader": lambda rows: DataLoader(TensorDataset(*rows), BATCH),
    "own collate": lambda rows: DataLoader(
        range(ROWS), BATCH, collate_fn=lambda i: [x[i] for x in rows]
    ),
    "list": lambda rows: list(zip(*(x.split(BATCH) for x in rows), strict=True)),
}
RUNS = {"default": {}, "early stopping": {"early_stopping": True}, "paper": {"search": None}}


def build(model, loss):
    def losses(net, x, y, task):
        out = net(x)
        return torch.stack([*(out[:, :2] - y).square().mean(0), LOSSES[loss](net, out, y, task)])

    return Objectives(Net(model), losses)


def plain(objectives, point, batches):
    """Return the mean over the batches, and the module that holds ``point``."""
    module = copy.deepcopy(objectives)
    module.model.first.bias.exempt = True
    nn.utils.vector_to_parameters(point.clone(), module.parameters())
    return sum(module(*batch) for batch in batches) / len(batches), module


def plain_gradient(objectives, point, batches, weights):
    values, module = plain(objectives, point, batches)
    return torch.cat(
        [x.flatten() for x in torch.autograd.grad(values, module.parameters(), weights)]
    )


def run_and_record(objectives, **options):
    """Return the front, and a sample of the training steps: weights, batch, sums and gradients."""
    steps, begin, step = [], Ensemble.__init__, Ensemble.gradients

    def begun(self, function, weights, *rest):
        begin(self, function, weights, *rest)
        self.watched = weights if type(self) is Ensemble else None

    def stepped(self, batch, weigh, *rest):
        if self.watched is None:
            return step(self, batch, weigh, *rest)
        points, sums = torch.cat([x.flatten(1) for x in self.watched], 1), []
        found = step(self, batch, lambda x: sums.append(weigh(x).clone()) or sums[-1], *rest)
        pieces = with_zeros(found, self.watched, range(len(self.watched)))
        steps.append(
            (points, batch.content, sums[-1], torch.cat([x.flatten(1) for x in pieces], 1))
        )
        return found

    with patch.multiple(Ensemble, __init__=begun, gradients=stepped):
        optimizer = FPD_NMT(objectives, max_points=5, **options)
        optimizer.run(1, max_evals=50)
    return optimizer, steps[:: len(steps) // 6 + 1]


@pytest.mark.usefixtures("short_steps")
@pytest.mark.filterwarnings("ignore:.*(is not the slope|surrogate gradient|hardly moved)")
@settings(max_examples=10, phases=[Phase.explicit, Phase.generate])
@given(*(st.sampled_from(list(x)) for x in (MODELS, LOSSES, FORMS, RUNS)))
@example("plain", "drift", "tensors", "default")
@example("plain", "task", "own collate", "early stopping")
@example("plain", "pairs", "loader", "paper")
@example("recomputes", "weighted", "loader", "default")
@example("clips by a hook", "decay", "list", "default")
@example("replaces its weights", "root", "list", "early stopping")
@example("clamps its weights", "mean", "tensors", "default")
def test_values_and_gradients_are_those_of_plain_pytorch(model, loss, form, run):
    torch.manual_seed(0)
    x, task = torch.randn(ROWS, 3), torch.arange(ROWS) // BATCH % 2
    objectives, rows = build(model, loss), (x, x[:, :2] + task[:, None], task)
    form = "loader" if form == "tensors" and loss in OF_EACH_BATCH else form
    batches = FORMS["list"](rows) if loss in OF_EACH_BATCH else [rows]
    data = FORMS[form](rows)
    held_out = {"validation": data} if run == "early stopping" else {}
    optimizer, steps = run_and_record(objectives, data=data, **held_out, **RUNS[run])

    front = optimizer.front
    for point, values in zip(front.points, front.values, strict=True):
        torch.testing.assert_close(
            values, plain(objectives, point, batches)[0], rtol=1e-4, atol=1e-6
        )
    for points, batch, sums, gradients in steps:
        for point, weights, gradient in zip(points, sums, gradients, strict=True):
            expected = plain_gradient(objectives, point, [batch], weights)
            torch.testing.assert_close(gradient, expected, rtol=1e-3, atol=1e-5)
    if not steps or run == "paper":
        jacobians = optimizer._parts.problem.alone().jacobians(front.points, keep_infinite=False)
        for point, jacobian in zip(front.points, jacobians, strict=True):
            rows = [plain_gradient(objectives, point, batches, one) for one in torch.eye(3)]
            torch.testing.assert_close(jacobian, torch.stack(rows), rtol=1e-3, atol=1e-5)
