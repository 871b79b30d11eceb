import numpy as np
import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torchfront.loading.holdout import hold_out

ROWS = TensorDataset(torch.arange(100))
LOADERS = {
    "in order": lambda: DataLoader(ROWS, 16),
    "shuffled": lambda: DataLoader(ROWS, 16, shuffle=True),
    "dropping": lambda: DataLoader(ROWS, 16, shuffle=True, drop_last=True),
    "batch sampler": lambda: DataLoader(ROWS, batch_sampler=np.array_split(np.arange(100), 7)),
    "whole batches": lambda: DataLoader(
        ROWS, None, sampler=BatchSampler(RandomSampler(ROWS), 16, False)
    ),
    "index tensors": lambda: DataLoader(ROWS, None, sampler=torch.randperm(100).split(16)),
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


@pytest.mark.parametrize(
    "sampler", [SubsetRandomSampler(range(50)), WeightedRandomSampler([1] * 50 + [0] * 50, 40)]
)
def test_rows_that_the_sampler_leaves_out_stay_out(sampler):
    train, held = map(rows_of, hold_out(DataLoader(ROWS, 8, sampler=sampler), 0.2, seed=0))
    assert len(held) == 10
    assert max(train + held) < 50
    assert not set(train) & set(held)
