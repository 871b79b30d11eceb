"""``optimizer=``: the steps are those of a plain PyTorch loop."""

import copy

import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, bowls, loader, regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


def adamw(model):
    return torch.optim.AdamW(model.parameters(), 0.05)


def clipped_groups(model):
    first, _, last = model.net
    groups = [{"params": first.parameters(), "lr": 0.01}, {"params": last.parameters()}]
    optimizer = torch.optim.SGD(groups, 0.1, momentum=0.9, weight_decay=0.01)

    def clip(*arguments):
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)

    optimizer.register_step_pre_hook(clip)
    return optimizer


class Rebinding(torch.optim.Optimizer):
    """It gives its parameters new memory, as some libraries' optimizers do."""

    def __init__(self, model):
        super().__init__(model.parameters(), {})

    def step(self, closure=None):
        for parameter in self.param_groups[0]["params"]:
            parameter.data = parameter.data - 0.05 * parameter.grad


@pytest.mark.parametrize("build", [adamw, clipped_groups, Rebinding])
def test_the_first_run_takes_the_steps_of_a_plain_loop_on_the_first_objective(build):
    model, data, seen = TwoTargets(), regression(), []
    plain, before = copy.deepcopy(model), copy.deepcopy(model.state_dict())

    def watched(model):
        def note(*arguments):
            seen.append(nn.utils.parameters_to_vector(model.parameters()).detach())

        (optimizer := build(model)).register_step_post_hook(note)
        return optimizer

    FPD_NMT(model, data=data, optimizer=watched).step()
    optimizer = build(plain)
    for weights in seen[:10]:
        optimizer.zero_grad()
        plain(*data)["a"].backward()
        optimizer.step()
        torch.testing.assert_close(weights, nn.utils.parameters_to_vector(plain.parameters()))
    assert len(seen) > 10
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())


def test_neither_its_rate_nor_the_start_is_changed():
    x, y = regression(100)
    rates, starts, model = set(), [], TwoTargets(nn.Linear(3, 1))

    def build(model):
        starts.append(model.net.weight.detach().clone())
        optimizer = torch.optim.Adam(model.parameters(), 1e-4)
        optimizer.register_step_pre_hook(lambda x, *_: rates.add(x.param_groups[0]["lr"]))
        return optimizer

    FPD_NMT(model, data=(1e4 * x, y), optimizer=build, early_stopping=True).run(2)
    assert rates == {1e-4}
    assert torch.equal(starts[1], model.net.weight)


def test_bounds_and_a_limit_hold_and_a_resume_gives_the_same_bits(tmp_path):
    def outputs(net, x, y):
        return TwoTargets(net)(x, y) | {"bias": net.bias}

    def build():
        torch.manual_seed(0)
        options = {"constraints": {"bias": (0.2, None)}, "bounds": {"weight": (-0.6, 0.6)}}
        objectives, data = Objectives(nn.Linear(3, 1), outputs), loader(100, shuffle=True)
        return FPD_NMT(objectives, data=data, early_stopping=True, optimizer=adamw, **options)

    first, resumed = build(), build()
    first.run(1, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(front := first.run(2), resumed.run(2))
    assert 0.55 < front.points[:, :3].abs().max() <= 0.6
    assert front.points[:, 3].min() > 0.2 - 1e-6


def test_sparse_gradients_stay_sparse():
    words, table = torch.randint(20, (200,)), nn.Embedding(30, 1, sparse=True)

    def losses(table, words):
        return [(table(words) - target).square().mean() for target in (2, 3)]

    def build(table):
        return torch.optim.SparseAdam(list(table.parameters()), 0.3)

    front = FPD_NMT(Objectives(table, losses), data=(words,), optimizer=build).run(2)
    assert front.values.amin(0).max() < 0.1


def test_a_function_of_x_hands_over_x():
    front = FPD_NMT(bowls, x0=[3.0, -2.0], optimizer=lambda x: torch.optim.SGD([x], 0.3)).run(2)
    assert front.values.amin(0).max() < 0.05


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": lambda m: adamw(m.net[0])}, ValueError, "AdamW.*lacks.*'net.2.weight'"),
        ({"optimizer": lambda m: adamw(TwoTargets())}, ValueError, "lacks.*'net.0.weight'"),
        ({"optimizer": lambda m: torch.optim.LBFGS(m.parameters())}, TypeError, "LBFGS.*closure"),
        ({"optimizer": lambda m: None}, TypeError, "must return.*got NoneType"),
        ({"optimizer": torch.optim.AdamW}, TypeError, "a function.*the class AdamW"),
        ({"optimizer": "adam"}, TypeError, "a function.*got str"),
        ({"optimizer": adamw, "search": None}, ValueError, "search=None leaves out"),
    ],
)
def test_an_unusable_one_is_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        FPD_NMT(TwoTargets(), data=regression(), **options)
