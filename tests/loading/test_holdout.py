import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    Dataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torchfront import FPD_NMT, Objectives
from torchfront.loading.holdout import hold_out

ROWS = TensorDataset(torch.arange(100))
LOADERS = {
    "in order": lambda: DataLoader(ROWS, 16),
    "shuffled": lambda: DataLoader(ROWS, 16, shuffle=True),
    "whole batches": lambda: DataLoader(
        ROWS, None, sampler=BatchSampler(RandomSampler(ROWS), 16, False)
    ),
}


def rows_of(loader):
    return torch.cat([batch[0] for batch in loader]).tolist()


def test_tensors_are_split_by_the_seed_and_stay_aligned():
    data = {"x": torch.arange(50), "y": np.arange(50) * 2, "scale": torch.tensor(3.0), "name": "a"}
    train, held = hold_out(data, 0.2, seed=0)
    assert (len(held["x"]), held["scale"], held["name"]) == (10, 3, "a")
    assert sorted([*train["x"].tolist(), *held["x"].tolist()]) == list(range(50))
    assert (held["y"] == 2 * held["x"].numpy()).all()
    again, other = (hold_out(data, 0.2, seed)[1]["x"].tolist() for seed in (0, 1))
    assert held["x"].tolist() == again != other


@pytest.mark.parametrize("kind", LOADERS)
def test_a_loader_is_split_like_its_tensors_and_left_as_it_was(kind):
    loader = LOADERS[kind]()
    before = dict(vars(loader))
    parts = hold_out(loader, 0.2, seed=3)
    train, held = (part[0].tolist() for part in hold_out(ROWS.tensors, 0.2, seed=3))
    assert (sorted(rows_of(parts[0])), rows_of(parts[1])) == (train, held)
    assert max(len(batch[0]) for part in parts for batch in part) <= 16
    assert all(vars(loader)[name] is value for name, value in before.items())


def batches_of(loader):
    return [batch[0].tolist() for batch in loader]


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(ROWS, batch_sampler=np.array_split(np.arange(100), 14)),
        DataLoader(ROWS, None, sampler=torch.arange(100).flip(0).split(8)),
    ],
)
def test_a_samplers_batches_are_held_out_whole(loader):
    before = dict(vars(loader))
    train, held = map(batches_of, hold_out(loader, 0.2, seed=3))
    assert all(vars(loader)[name] is value for name, value in before.items())
    assert sorted(train + held) == sorted(batches_of(loader))
    assert abs(sum(map(len, held)) - 20) <= 4


class Buckets:
    """New batches in every epoch, each of even or of odd rows."""

    def __iter__(self):
        for parity in (0, 1):
            yield from (2 * torch.randperm(50) + parity).view(5, 10).tolist()


def test_no_rows_meet_that_a_batch_sampler_keeps_apart():
    train, held = map(batches_of, hold_out(DataLoader(ROWS, batch_sampler=Buckets()), 0.2, seed=0))
    assert all(len({row % 2 for row in batch}) == 1 for batch in train + held)
    assert sorted(row for batch in train + held for row in batch) == list(range(100))
    assert sum(map(len, held)) == 20


class Pairs:
    """New batches in every epoch, in which rows 2i and 2i + 1 stay side by side."""

    def __iter__(self):
        yield from torch.arange(200).view(-1, 2)[torch.randperm(100)].view(-1, 40).tolist()


class PairedRows:
    def __iter__(self):
        return (row for batch in Pairs() for row in batch)


@pytest.mark.parametrize("collate", [None, torch.stack])
@pytest.mark.parametrize(
    "options", [{"batch_sampler": Pairs()}, {"sampler": PairedRows(), "batch_size": 40}]
)
def test_pairs_that_a_hold_out_would_part_are_refused(options, collate):
    def losses(net, x):
        return (net(x[0:-1:2]) - net(x[1::2])).square().mean(), (net(x) - 1).square().mean()

    x = torch.randn(100, 3).repeat_interleave(2, 0) + 0.1 * torch.randn(200, 3)
    loader = DataLoader(x, collate_fn=collate, **options)
    with pytest.raises(ValueError, match=r"no rows can be held out.*as validation="):
        FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=loader, early_stopping=True)


@pytest.mark.parametrize(("share", "expected"), [(0.2, [16]), (0.3, [16, 16]), (0.05, [5])])
def test_with_drop_last_the_nearest_number_of_full_batches_is_held_out(share, expected):
    loader = DataLoader(ROWS, 16, shuffle=True, drop_last=True)
    before, parts = dict(vars(loader)), hold_out(loader, share, seed=0)
    assert all(vars(loader)[name] is value for name, value in before.items())
    train, held = (list(map(len, batches_of(part))) for part in parts)
    assert (held, train) == (expected, [16] * ((100 - sum(expected)) // 16))


def test_a_model_of_one_batch_size_is_told_of_a_share_that_fills_no_batch():
    objectives = Objectives(nn.Linear(3, 2), lambda net, x: net(x.view(16, 3)).square().mean(0))
    loader = DataLoader(torch.randn(100, 3), 16, shuffle=True, drop_last=True)
    assert len(FPD_NMT(objectives, data=loader, validation=0.3).validation_front) == 1
    with pytest.raises(ValueError, match=r"fail on a part of them.*as validation="):
        FPD_NMT(objectives, data=loader, validation=0.05)


class OpensLazily(Dataset):
    opened = False

    def __len__(self):
        return 60

    def __getitem__(self, i):
        self.opened = True
        return torch.full((3,), i % 45 / 7)


def test_a_data_set_with_workers_is_read_only_in_them():
    loader = DataLoader(OpensLazily(), 20, shuffle=True, num_workers=1, collate_fn=torch.stack)
    objectives = Objectives(nn.Linear(3, 2), lambda net, x: net(x).square().mean(0).sqrt())
    FPD_NMT(objectives, data=loader, validation=0.4)
    assert not loader.dataset.opened
    train, held = (set(torch.cat(list(x))[:, 0].tolist()) for x in hold_out(loader, 0.4, seed=0))
    assert not train & held


@pytest.mark.parametrize("values", [2, 5, 30])
def test_the_share_holds_however_many_columns_look_like_labels(values):
    data = (torch.randint(values, (200, 20)),)
    assert [len(part[0]) for part in hold_out(data, 0.1, seed=0)] == [180, 20]


@pytest.mark.parametrize(
    "sampler", [SubsetRandomSampler(range(50)), WeightedRandomSampler([1] * 50 + [0] * 50, 40)]
)
def test_rows_that_the_sampler_leaves_out_stay_out(sampler):
    train, held = map(rows_of, hold_out(DataLoader(ROWS, 8, sampler=sampler), 0.2, seed=0))
    assert len(held) == 10
    assert max(train + held) < 50
    assert not set(train) & set(held)


class Noisy(Dataset):
    def __init__(self, x, ids):
        self.x, self.ids = x, ids

    def __len__(self):
        return len(self.x)

    def __getitem__(self, i):
        return self.ids[i], self.x[i] + torch.randn(3) + np.random.rand()


OVERSAMPLED = {
    "tensors": lambda ids, x: (ids, x[ids]),
    "texts": lambda ids, x: (ids, [f"sentence {i}" for i in ids.tolist()]),
    "images": lambda ids, x: (ids, x.repeat(1, 20).view(-1, 6, 10)[ids]),
    "loader": lambda ids, x: DataLoader(TensorDataset(ids, x[ids]), 16, shuffle=True),
    "subset": lambda ids, x: DataLoader(Subset(TensorDataset(torch.arange(100), x), ids), 16),
    "augmented": lambda ids, x: DataLoader(Noisy(x[ids], ids), 16),
    "joined": lambda ids, x: DataLoader(
        ConcatDataset([TensorDataset(part, x[part]) for part in ids.split(100)]), 16
    ),
}


@pytest.mark.parametrize("kind", OVERSAMPLED)
@pytest.mark.parametrize("seed", [0, 1])
def test_copies_of_a_row_stay_on_one_side(kind, seed):
    ids = torch.cat([torch.arange(100), torch.arange(20).repeat(5)])
    parts = hold_out(OVERSAMPLED[kind](ids, torch.randn(100, 3)), 0.2, seed)
    train, held = (rows_of(x) if isinstance(x, DataLoader) else x[0].tolist() for x in parts)
    assert not set(train) & set(held)
    assert sorted(train + held) == sorted(ids.tolist())
    assert 35 <= len(held) <= 40


def test_a_row_in_two_loaders_is_on_one_side_in_both():
    rows = TensorDataset(torch.arange(100), torch.randn(100, 3))
    train, held = hold_out(
        [DataLoader(rows, 16), DataLoader(Subset(rows, range(40, 90)), 16)], 0.2, 0
    )
    assert not {*rows_of(train[0]), *rows_of(train[1])} & {*rows_of(held[0]), *rows_of(held[1])}


def test_loaders_of_one_length_stay_in_step():
    ids = torch.arange(100)
    loaders = DataLoader(TensorDataset(ids), 16), DataLoader(TensorDataset(ids, ids < 2), 16)
    for first, second in hold_out(loaders, 0.1, seed=0):
        assert rows_of(first) == rows_of(second)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: (torch.randint(2, (1000, 6)) * 0.7 - 0.3, torch.randint(2, (1000,))),
        lambda: (tokens := torch.randint(100, (1000,)), tokens % 2),
        lambda: (torch.eye(40)[levels := torch.randint(40, (1000,))], levels % 3),
    ],
)
def test_rows_that_repeat_by_chance_are_on_both_sides_as_in_new_data(draw):
    train, held = (set(map(str, part[0].tolist())) for part in hold_out(draw(), 0.2, seed=0))
    assert len(held & train) > 0.9 * len(held)


@pytest.mark.parametrize("form", ["labels", "names", "flag in x", "loader"])
def test_every_rare_class_is_on_both_sides(form):
    labels = torch.cat([torch.zeros(190), torch.arange(1.0, 6).repeat(2)])
    x = torch.randn(200, 3)
    data = {
        "labels": (labels, x),
        "names": ([f"class {label}" for label in labels.tolist()], x),
        "flag in x": (torch.column_stack([labels, x]),),
        "loader": DataLoader(TensorDataset(labels, x), 16),
    }[form]
    for seed in range(5):
        for part in hold_out(data, 0.15, seed):
            found = rows_of(part) if form == "loader" else part[0]
            found = found[:, 0] if form == "flag in x" else found
            assert len(set(np.asarray(found).tolist())) == 6


@pytest.mark.parametrize("side", ["training", "validation"])
@pytest.mark.parametrize("offset", [0, 1])
def test_an_objective_without_rows_on_one_side_is_named(side, offset):
    def losses(net, x, y):
        errors, tail = (net(x)[:, 0] - y).square(), y > 5
        return {"all": errors.mean(), "tail": offset + errors[tail].sum() / max(tail.sum(), 1)}

    x = torch.randn(60, 3)
    sides = [(x, x[:, 0]), (x, torch.cat([x[1:, 0], torch.tensor([9.0])]))]
    data, validation = sides if side == "training" else sides[::-1]
    with pytest.warns(UserWarning, match=rf"\['tail'\] do not depend on the model on the {side}"):
        FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=data, validation=validation)


class OwnSlices(DataLoader):
    def __iter__(self):
        return (self.dataset[i : i + 10] for i in range(0, 100, 10))


class OwnIterator(DataLoader):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.batches = list(super().__iter__())

    def __iter__(self):
        return iter(self.batches[: len(self)])


class Moving(DataLoader):
    def __iter__(self):
        return ([x.to("cpu") for x in batch] for batch in super().__iter__())


class ForEver:
    def __len__(self):
        return 100

    def __iter__(self):
        while True:
            yield from range(100)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: OwnSlices(ROWS, 10), "OwnSlices has an __iter__ of its own"),
        (lambda: OwnIterator(ROWS, 10), "OwnIterator has an __iter__ of its own"),
        (lambda: DataLoader(ROWS, 10, sampler=ForEver()), "a sampler with an end"),
        (lambda: DataLoader(ROWS, 10, sampler=RandomSampler(ROWS, True, 10**15)), "with an end"),
    ],
)
def test_a_loader_that_cannot_be_split_is_refused(build, cause):
    with pytest.raises(ValueError, match=f"{cause}.*as validation="):
        hold_out(build(), 0.2, seed=0)


def test_a_subclass_that_only_passes_batches_on_is_split():
    train, held = map(rows_of, hold_out(Moving(ROWS, 16), 0.2, seed=0))
    assert (len(held), sorted(train + held)) == (20, list(range(100)))
