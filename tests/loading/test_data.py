import collections
import dataclasses
import random
import time
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, RandomSampler, TensorDataset

from tests.cases import TwoTargets, assert_reference_set, assert_same_bits, loader, regression
from torchfront import FPD_NMT, Objectives
from torchfront.loading import loaders
from torchfront.loading.data import Data

pytestmark = pytest.mark.usefixtures("short_steps")


class Stream(IterableDataset):
    def __iter__(self):
        rows = list(zip(*regression(), strict=True))
        random.shuffle(rows)
        return iter(rows)


def with_nested_generator():
    sampler = RandomSampler(range(50), generator=torch.Generator().manual_seed(1))
    return DataLoader(TensorDataset(*regression()), batch_sampler=BatchSampler(sampler, 16, False))


LOADERS = {
    "in order": loader,
    "shuffled": lambda: loader(shuffle=True),
    "own generator": lambda: loader(shuffle=True, generator=torch.Generator().manual_seed(1)),
    "nested generator": with_nested_generator,
    "rows in a list": lambda: DataLoader(list(zip(*regression(), strict=True)), 16, shuffle=True),
    "stream": lambda: DataLoader(Stream(), 16),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_a_seed_fixes_the_batches(kind):
    data = Data(LOADERS[kind](), torch.device("cpu"))

    def order(seed):
        with data.epoch(seed) as batches:
            return [batch.content[0][:, 0].tolist() for batch in batches]

    assert data.epoch_size == (4, 50)
    assert order(0) == order(0)
    assert (order(0) == order(1)) == (kind == "in order")


@pytest.mark.parametrize("kind", LOADERS)
def test_values_are_those_of_the_whole_data_despite_a_short_last_batch(kind):
    model = TwoTargets()
    front = FPD_NMT(model, data=LOADERS[kind]()).run(1)
    torch.testing.assert_close(front.evaluate(model, regression()).values, front.values)


def test_the_papers_steps_on_a_loader_are_those_on_the_whole_data():
    x, y = (tensor.double() for tensor in regression())
    model, options = TwoTargets().double(), {"search": None, "reference": (9, 9)}
    whole = FPD_NMT(model, data=(x, y), **options).run(4)
    batched = FPD_NMT(model, data=DataLoader(TensorDataset(x, y), 16, True), **options).run(4)
    torch.testing.assert_close(batched.points, whole.points)


@pytest.mark.parametrize(
    "fn",
    [
        lambda net, batch: (net(batch["x"]) - batch["y"]).square().mean(0),
        lambda net, y, x: (net(x) - y).square().mean(0),
        lambda net, x, **rest: (net(x) - rest["y"]).square().mean(0),
    ],
)
def test_dict_batches_go_by_keyword_or_whole(fn):
    x, y = regression()
    rows = [{"id": f"row {i}", "x": x[i], "y": y[i]} for i in range(50)]
    model = nn.Linear(3, 1)
    expected = (model(x) - y).square().mean(0, keepdim=True)
    for data in (DataLoader(rows, 16, shuffle=True), {"x": x, "y": y}):
        torch.testing.assert_close(FPD_NMT(Objectives(model, fn), data=data).front.values, expected)


def test_only_a_few_batches_are_alive_at_once_if_all_would_not_fit(monkeypatch):
    monkeypatch.setattr(loaders, "_KEPT_BYTES", 0)
    alive, most = weakref.WeakSet(), []

    def collate(rows):
        x, y = (torch.stack(column) for column in zip(*rows, strict=True))
        alive.add(x)
        most.append(len(alive))
        return x, y

    FPD_NMT(TwoTargets(), data=loader(100, batch_size=5, collate_fn=collate)).run(1)
    assert len(most) > 100
    assert max(most) <= 4


def test_minibatch_training_finds_the_linear_front_and_the_papers_steps_keep_running():
    optimizer = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=loader(400, batch_size=32, shuffle=True))
    reports = []
    for _ in range(8):
        reports.append(optimizer.step())
        assert_reference_set(optimizer.reference_set.values, optimizer.front.values)
    span = np.sqrt(4 * regression(400)[0][:, 1].square().mean().item())
    assert (optimizer.front.values.sqrt().sum(1) / span - 1).abs().median() < 0.01
    assert optimizer.front.values.amin(0).max() < 0.05
    assert sum(report.processed > 0 for report in reports) >= 3


@dataclasses.dataclass(frozen=True)
class Rows:
    x: torch.Tensor
    y: torch.Tensor


class Encoding(collections.UserDict):
    x = property(lambda self: self["x"])
    y = property(lambda self: self["y"])


@pytest.mark.parametrize(
    "pack", [Rows, collections.namedtuple("Pair", "x y"), lambda x, y: Encoding(x=x, y=y)]
)
@pytest.mark.parametrize("time_major", [False, True])
def test_batches_of_any_class_and_layout_are_weighed_by_their_rows(pack, time_major):
    def collate(rows):
        x, y = (torch.stack(column, dim=int(time_major)) for column in zip(*rows, strict=True))
        return pack(x, y)

    def losses(net, batch):
        x, y = (batch.x.T, batch.y.T) if time_major else (batch.x, batch.y)
        return (net(x) - y).square().mean(0)

    model, (x, y) = nn.Linear(3, 1), regression()
    front = FPD_NMT(Objectives(model, losses), data=loader(batch_size=48, collate_fn=collate)).front
    torch.testing.assert_close(front.values[0], (model(x) - y).square().mean(0))


def test_a_list_of_batches_is_a_loader():
    model = TwoTargets()
    assert_same_bits(*(FPD_NMT(model, data=data).run(1) for data in (loader(), list(loader()))))


@pytest.mark.parametrize("budget", [{"max_evals": 3}, {"max_evals": 45}, {"max_seconds": 5000}])
def test_a_run_on_a_long_loader_ends_on_its_budget_without_idle_steps(budget, monkeypatch):
    model, reports, now = TwoTargets(nn.Linear(3, 1)), [], [0]
    model.register_forward_hook(lambda *call: now.__setitem__(0, now[0] + 1))
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    optimizer = FPD_NMT(model, data=loader(400, batch_size=4), evaluator="loop")
    optimizer.run(**budget, callback=reports.append)
    assert optimizer.stop_reason == next(iter(budget))
    assert len(reports) < 12


def test_an_object_that_iterates_over_its_fields_as_a_graph_does_is_one_argument():
    class Graph:
        x, y = regression()

        def keys(self):
            return ["x", "y"]

        def to(self, device):
            return self

        def __iter__(self):
            return iter([("x", self.x), ("y", self.y)])

    model = Objectives(
        nn.Linear(3, 1), lambda net, graph: (net(graph.x) - graph.y).square().mean(0)
    )
    torch.testing.assert_close(FPD_NMT(model, data=Graph()).front.values[0], model(Graph()))
