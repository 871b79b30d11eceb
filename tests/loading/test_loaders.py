"""Loaders of every kind: each value is that of plain PyTorch on the same rows."""

import itertools
import multiprocessing
import random
from collections.abc import Mapping
from types import MappingProxyType

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import PackedSequence, pack_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.cases import TwoTargets, assert_same_bits, loader, regression
from torchfront import FPD_NMT, Objectives
from torchfront.base import randomness
from torchfront.base.trees import to_device
from torchfront.loading import dataloader, loaders
from torchfront.loading.data import Data

pytestmark = pytest.mark.usefixtures("short_steps")


class Stream(IterableDataset):
    def __init__(self, make):
        self.make = make

    def __iter__(self):
        return iter(self.make())


def errors(net, x, y):
    return (net(x) - y).square().mean(0)


@pytest.mark.parametrize("kept", [0, 2**28])
@pytest.mark.parametrize("draw", [torch.randn, lambda *shape: torch.full(shape, random.random())])
def test_the_datas_draws_are_independent_of_the_forwards(draw, kept, monkeypatch):
    def batches():
        return ((draw(4, 3), draw(4, 2)) for _ in range(20))

    def losses(net, x, y):
        random.random(), torch.rand(7)
        return errors(net, x, y)

    monkeypatch.setattr(loaders, "_KEPT_BYTES", kept)
    net, data = nn.Linear(3, 1), DataLoader(Stream(batches), None)
    with randomness.seeded("data", []):
        x, y = map(torch.cat, zip(*data, strict=True))
    front = FPD_NMT(Objectives(net, losses), data=data).front
    torch.testing.assert_close(front.values[0], errors(net, x, y))


def time_major(rows):
    x, y = zip(*rows, strict=True)
    return torch.stack(x, dim=1), torch.stack(y)


@pytest.mark.parametrize("ready_made", [False, True])
@pytest.mark.parametrize("targets_too", [False, True])
def test_time_major_batches_of_a_stream_are_weighed_by_their_rows(ready_made, targets_too):
    def collate(rows):
        x, y = time_major(rows)
        return x, y.T if targets_too else y

    def losses(net, x, y):
        return errors(net, x.T, y.T if targets_too else y)

    (x, y), net = regression(), nn.Linear(3, 1)
    data = DataLoader(Stream(lambda: zip(x, y, strict=True)), 48, collate_fn=collate)
    data = DataLoader(Stream(data.__iter__), None) if ready_made else data
    front = FPD_NMT(Objectives(net, losses), data=data).front
    torch.testing.assert_close(front.values[0], errors(net, x, y))


def test_ready_made_batches_are_not_joined_along_time():
    def losses(net, x):
        return net(x)[0].square().mean((0, 1))

    net, batches = nn.GRU(3, 2), [(torch.randn(5, 4, 3),) for _ in range(3)]
    expected = losses(net, torch.cat([x for (x,) in batches], dim=1))
    front = FPD_NMT(Objectives(net, losses), data=batches).front
    torch.testing.assert_close(front.values[0], expected)


class Frozen(Mapping):
    def __init__(self, x, y, note):
        self._items, self.note = {"x": x, "y": y}, note

    def __getitem__(self, key):
        return self._items[key]

    def __iter__(self):
        return iter(self._items)

    def __len__(self):
        return 2


class Graph:
    def __init__(self, x):
        self.x = x

    def to(self, device):
        return Graph(self.x.to(device))


def test_batches_of_any_class_reach_another_device_intact():
    x, y = regression(4)
    frozen = Frozen(x, y, note="kept")
    batch = [pack_sequence([x, x[:2]]), MappingProxyType({"x": x}), frozen, Graph(x), "name"]
    packed, proxy, mapping, graph, name = to_device(batch, torch.device("meta"))
    assert (type(packed), type(proxy), type(graph)) == (PackedSequence, MappingProxyType, Graph)
    assert all(tensor.is_meta for tensor in (packed.data, proxy["x"], mapping["y"], graph.x))
    assert (packed.batch_sizes.is_cpu, frozen["x"].is_cpu) == (True, True)
    assert (mapping.note, name) == ("kept", "name")


@pytest.mark.parametrize("kind", ["packed", "mapping", "object"])
def test_such_batches_train(kind):
    def collate(rows):
        x, y = (torch.stack(column) for column in zip(*rows, strict=True))
        packed = pack_sequence(list(torch.cat([x, y], 1)[:, None]))
        return {"packed": packed, "mapping": Frozen(x, y, ""), "object": Graph(packed.data)}[kind]

    def losses(net, batch):
        if kind == "mapping":
            assert isinstance(batch, Frozen)
            return errors(net, batch["x"], batch["y"])
        return errors(net, *(batch.data if kind == "packed" else batch.x).split(3, dim=1))

    net = nn.Linear(3, 1)
    front = FPD_NMT(Objectives(net, losses), data=loader(collate_fn=collate)).run(1)
    torch.testing.assert_close(front.values[0], errors(front.load_into(net, 0), *regression()))


@pytest.mark.parametrize(
    "container", [lambda a, b: {"b": b, "a": a}, lambda *x: x, lambda *x: [*x]]
)
@pytest.mark.parametrize("early", [False, True])
def test_one_loader_per_task(container, early):
    def losses(net, a, b):
        return errors(net, *a)[0], errors(net, *b)[1]

    rows = regression(37), regression(120, seed=1)
    data = container(*(DataLoader(TensorDataset(*part), 16, shuffle=True) for part in rows))
    net = nn.Linear(3, 2)
    front = FPD_NMT(Objectives(net, losses), data=data, early_stopping=early).run(1)
    real = torch.stack(losses(front.load_into(net, front.knee()), *rows))
    assert real.max() < 0.05
    if not early:
        torch.testing.assert_close(front.values[front.knee()], real)


@pytest.fixture
def short_streams(monkeypatch):
    monkeypatch.setattr(dataloader, "LONGEST_STREAM", 20)
    monkeypatch.setattr(loaders, "STREAM_BATCHES", 10)


@pytest.mark.usefixtures("short_streams")
def test_an_endless_stream_trains_and_is_scored_on_its_first_batches():
    def batches():
        while True:
            x = torch.randn(8, 3)
            yield x, x[:, :2]

    model, data = TwoTargets(nn.Linear(3, 1)), DataLoader(Stream(batches), None)
    with pytest.warns(UserWarning, match="data has no length.* scored on its first"):
        first, second = (FPD_NMT(model, data=data) for _ in range(2))
    first.step()
    second.load_state_dict(first.state_dict())
    front = first.run(1)
    assert_same_bits(second.run(1), front)
    with randomness.seeded("data", []):
        rows = tuple(map(torch.cat, zip(*itertools.islice(data, 10), strict=True)))
    torch.testing.assert_close(front.evaluate(model, rows).values, front.values)
    assert front.values.amin(0).max() < 0.05


@pytest.mark.usefixtures("short_streams")
def test_a_long_stream_of_the_same_rows_is_read_on_to_its_end():
    data = Data(
        DataLoader(Stream(lambda: torch.arange(35.0).view(-1, 1, 1)), None), torch.device("cpu")
    )
    seen = []
    for seed in range(1, 5):
        with data.epoch(seed) as batches:
            seen += [batch.content[0].item() for batch in batches]
    assert seen == [*range(35), *range(5)]


class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.01 * torch.randn(3), y


@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize("persistent", [False, True])
def test_workers_start_once_a_step_at_most_and_a_run_resumes_exactly(persistent):
    starts, model = multiprocessing.Value("i", 0), TwoTargets(nn.Linear(3, 1))

    def started(worker):
        starts.value += 1

    def build():
        options = {"worker_init_fn": started, "multiprocessing_context": "fork"}
        rows = Jittered(*regression(64))
        data = DataLoader(rows, 4, True, num_workers=1, persistent_workers=persistent, **options)
        return FPD_NMT(model, data=data, max_points=5)

    optimizer = build()
    optimizer.step()
    state = optimizer.state_dict()
    front = optimizer.run(1)
    assert starts.value == 2 + (1 if persistent else 2)
    if not persistent:
        resumed = build()
        resumed.load_state_dict(state)
        assert_same_bits(resumed.run(1), front)


def test_a_batch_that_forward_edits_is_whole_for_each_member():
    def losses(net, x, y):
        return errors(net, x.mul_(2), y)

    net, (x, y) = nn.Linear(3, 1), regression()
    front = FPD_NMT(Objectives(net, losses), data=loader(), evaluator="loop").run(1)
    torch.testing.assert_close(front.values[-1], errors(front.load_into(net, -1), 2 * x, y))
