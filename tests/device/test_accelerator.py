"""Runs whose model is on another device than the CPU."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, default_collate

from tests.cases import TwoTargets, assert_same_bits, bowls, loader, regression
from torchfront import FPD_NMT, Front, Objectives
from torchfront.optim.trainer import Trainer

pytestmark = pytest.mark.usefixtures("short_steps")


def errors(net, x, y):
    a, b = (net(x) - y).square().mean(0)
    return {"a": a, "b": b}


def with_limit(net, x, y):
    return errors(net, x, y) | {"bias": net.bias}


def noisy_net():
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 1))


LIMIT = {"constraints": {"bias": (0.5, None)}}
KINDS = {
    "exact": (errors, {"bounds": (-3, 3)}),
    "exact with a limit": (with_limit, LIMIT),
    "published on a loader": (errors, {"search": None, "data": loader(), "validation": 0.2}),
    "noise and buffers on a loader": (errors, {"data": loader(shuffle=True, batch_size=25)}),
    "early stopping with a limit": (with_limit, {"early_stopping": True, **LIMIT}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_run_resumes_and_gives_members_that_have_their_values(
    kind, accelerator, tmp_path
):
    net = (noisy_net() if "noise" in kind else nn.Linear(3, 1)).to(accelerator)
    (outputs, options), rows = KINDS[kind], tuple(x.to(accelerator) for x in regression())
    objectives = Objectives(net, outputs)
    options = {"data": rows, "max_points": 4, "solver": "native"} | options
    options |= {"validation": rows} if "early" in kind else {}
    first, resumed = (FPD_NMT(objectives, **options) for _ in range(2))
    start = first.closest or first.front
    first.run(1, max_evals=90, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    front = resumed.run(1, max_evals=30)
    assert_same_bits(front, first.run(1, max_evals=30))
    assert front.points.device == front.values.device == accelerator
    assert front.values.min() < start.values.min()

    front.save(tmp_path / "front.pt")
    measured = Front.load(tmp_path / "front.pt").evaluate(objectives, rows)
    member = outputs(front.load_into(copy.deepcopy(net), 0).eval(), *rows)
    expected = torch.stack([member["a"], member["b"]]).detach().cpu()
    torch.testing.assert_close(measured.values[0], expected)
    if "published" not in kind:  # That one trains on a share of the rows.
        torch.testing.assert_close(front.values.cpu(), measured.values)


def test_a_function_of_x_takes_the_same_steps_as_on_the_cpu(accelerator, solver):
    start = torch.tensor([3.0, -2.0])
    here, there = (
        FPD_NMT(bowls, x0=x0, search=None, solver=solver).run(2)
        for x0 in (start, start.to(accelerator))
    )
    torch.testing.assert_close(there.points.cpu(), here.points)


def test_draws_on_the_device_are_seeded_and_put_back(accelerator):
    def augmented(rows):
        x, y = (column.to(accelerator) for column in default_collate(rows))
        return x + torch.randn_like(x), y

    def values():
        optimizer = FPD_NMT(model, data=data)
        return optimizer.run(max_evals=20).evaluate(model, data).values.cpu()

    data = DataLoader(list(zip(*regression(), strict=True)), 25, collate_fn=augmented)
    model, generators = (
        TwoTargets(nn.Linear(3, 1)).to(accelerator),
        torch.get_device_module(accelerator),
    )
    before, first = generators.get_rng_state(accelerator), values()
    assert torch.equal(generators.get_rng_state(accelerator), before)
    torch.rand(5, device=accelerator)
    torch.testing.assert_close(values(), first)


def test_an_interval_of_training_never_waits_for_the_device(accelerator, transfers, monkeypatch):
    intervals, descend = [], Trainer._steps

    def counted(*arguments):
        before = transfers.copy()
        steps = descend(*arguments)
        intervals.append((steps, transfers - before))
        return steps

    monkeypatch.setattr(Trainer, "_steps", counted)
    rows = tuple(x.to(accelerator) for x in regression(400))
    objectives = Objectives(nn.Linear(3, 1).to(accelerator), with_limit)
    FPD_NMT(objectives, data=rows, batch_size=10, **LIMIT).run(max_evals=25)
    assert sum(len(steps) for steps, _ in intervals) > 60
    # The one copy for each epoch is its order of the rows.
    for steps, moved in intervals:
        assert moved == {"copies": len({step.place.epoch for step in steps})}
