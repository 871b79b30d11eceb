"""Modules and habits that plain PyTorch takes for granted."""

from functools import partial

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn import functional as F

from tests.cases import TwoTargets, assert_same_bits, regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


def errors(net, x, y):
    return (net(x) - y).square().mean(0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("options", [{}, {"batch_size": 25}])
def test_a_module_that_torch_compile_has_wrapped(options):
    net = torch.compile(nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 1)), backend="aot_eager")
    front = FPD_NMT(Objectives(net, errors), data=regression(), max_points=5, **options).run(2)
    assert net.training
    assert front.values.amin(0).max() < 0.1
    torch.testing.assert_close(errors(front.load_into(net, 0), *regression()), front.values[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compiled_objectives_get_the_arguments_that_they_name():
    objectives = torch.compile(Objectives(nn.Linear(3, 1), errors), backend="eager")
    x, y = regression()
    front = FPD_NMT(objectives, data={"x": x, "y": y, "id": torch.arange(50)}).front
    torch.testing.assert_close(front.values[0], objectives(x, y))


def test_a_name_that_forward_gives_to_a_weight_is_gone_afterwards():
    def losses(net, x, y):
        net.last_used = net.weight
        return errors(net, x, y)

    net = nn.Linear(3, 1)
    net.last_used = None
    FPD_NMT(Objectives(net, losses), data=regression()).run(max_evals=20)
    assert (net.last_used, list(net.state_dict())) == (None, ["weight", "bias"])


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(2))
        self.register_buffer("weights", torch.ones(2))

    def forward(self, net, x, y):
        return errors(net, x, y + 1 - self.shift) * self.weights


def in_a_module(inner):
    return Objectives(nn.ModuleDict({"inner": inner}), lambda net, *rows: net["inner"](*rows))


def in_objectives(inner):
    return Objectives(inner, lambda net, *rows: net(*rows))


@pytest.mark.parametrize("nest", [in_a_module, in_objectives])
def test_nested_objectives_train_and_load_with_their_loss(nest):
    inner = Objectives(nn.Linear(3, 1, bias=False), Shifted())
    front = FPD_NMT(outer := nest(inner), data=regression(), max_points=5).run(1)
    assert_same_bits(front, FPD_NMT(inner, data=regression(), max_points=5).run(1))
    torch.testing.assert_close(front.load_into(outer, 1)(*regression()), front.values[1])
    with pytest.raises(RuntimeError, match="Missing key"):
        outer.load_state_dict({})


class Words(nn.Module):
    def __init__(self, padding):
        super().__init__()
        self.table, self.head = nn.Embedding(9, 3, padding_idx=padding), nn.Linear(3, 1)

    def forward(self, tokens, y):
        tokens = tokens * (torch.rand(tokens.shape) > 0.2) if self.training else tokens
        return errors(self.head, self.table(tokens).sum(1), y)


def test_a_padding_row_stays_zero_under_word_dropout():
    data = torch.randint(9, (40, 4)), torch.randn(40, 3) + 1
    front = FPD_NMT(Words(padding=0), data=data, batch_size=20, max_points=8).run(1)
    assert len(front) > 3
    assert not any(front.state_dict(i)["table.weight"][0].any() for i in range(len(front)))


def test_noise_alone_is_no_reason_to_do_without_vmap():
    data = torch.randint(9, (40, 4)), torch.randn(40, 3)
    for model, rows in (
        (Words(padding=None), data),
        (TwoTargets(nn.Sequential(nn.Linear(3, 8), nn.Dropout(), nn.Linear(8, 1))), regression()),
    ):
        optimizer = FPD_NMT(model, data=rows, batch_size=20)
        assert optimizer._parts.problem.trains_together(optimizer._state.result.members, True)


def test_weights_that_are_moved_as_cudnn_does_train_alike(monkeypatch):
    def move(layer):
        with torch.no_grad():
            for weight in layer._flat_weights:
                weight.set_(weight.clone())

    def run():
        return FPD_NMT(objectives, data=regression(), batch_size=25).run(max_evals=60)

    objectives = Objectives(
        nn.GRU(1, 2), lambda net, x, y: errors(lambda x: net(x.T[..., None])[0][-1], x, y)
    )
    in_place = run()
    monkeypatch.setattr(nn.RNNBase, "flatten_parameters", move)
    assert_same_bits(run(), in_place)


def test_a_metric_gets_float32_under_autocast():
    def outputs(net, x, y):
        auc = partial(roc_auc_score, y[:, 0] > 0, net(x)[:, 0])
        return dict(zip("ab", errors(net, x, y), strict=True)) | {"auc": auc}

    with torch.autocast("cpu"):
        objectives = Objectives(nn.Linear(3, 1), outputs)
        front = FPD_NMT(objectives, data=regression(), metrics="auc").run(max_evals=200)
    assert front.metrics["auc"].max() > 0.9


class Detector(nn.Linear):
    def forward(self, x, y):
        out = super().forward(x)
        return (out - y).square().mean(0) if self.training else [{"box": row} for row in out]


def test_losses_that_need_training_mode_get_advice_that_works():
    with pytest.raises(TypeError) as caught:
        FPD_NMT(Detector(3, 1), data=regression())
    assert "begin fn with model.train()" in caught.value.__notes__[0]
    objectives = Objectives(Detector(3, 1), lambda net, *rows: net.train()(*rows))
    front = FPD_NMT(objectives, data=regression(), max_points=5).run(2)
    assert front.values.amin(0).max() < 1e-3
    torch.testing.assert_close(front.evaluate(objectives, regression()).values, front.values)


@pytest.mark.parametrize("levels", [3, 15, 127])
def test_a_straight_through_rounding_is_not_taken_for_a_reversal(levels):
    def quantised(net, x):
        scaled = net.weight / (unit := net.weight.abs().max() / levels)
        return F.linear(x, (scaled + (scaled.round() - scaled).detach()) * unit)

    for _ in range(8):
        objectives = Objectives(
            nn.Linear(3, 2), lambda net, x, y: errors(partial(quantised, net), x, y)
        )
        assert len(FPD_NMT(objectives, data=regression(), batch_size=25).front) == 1
