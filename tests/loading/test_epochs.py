"""Training reads on through one shuffle, from whatever place it left."""

import random
from collections import Counter
from itertools import islice

import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, RandomSampler, TensorDataset

from tests.cases import regression
from torchfront import FPD_NMT, Objectives
from torchfront.base.kinds import Kind
from torchfront.loading.batch import Place
from torchfront.loading.data import Data

ROWS = torch.arange(24)


class Shuffling(IterableDataset):
    def __iter__(self):
        return iter(random.sample(ROWS.tolist(), len(ROWS)))


class Wrapping(DataLoader):
    def __iter__(self):
        yield from super().__iter__()


def whole_batches():
    return DataLoader(ROWS, None, sampler=BatchSampler(RandomSampler(ROWS), 4, False))


SOURCES = {
    "tensors": lambda: (ROWS,),
    "a loader of tensors": lambda: DataLoader(TensorDataset(ROWS), 4, shuffle=True),
    "a loader of rows": lambda: DataLoader(ROWS.tolist(), 4, shuffle=True),
    "a loader with workers": lambda: DataLoader(ROWS.tolist(), 4, shuffle=True, num_workers=1),
    "a sampler of batches": whole_batches,
    "a subclass": lambda: Wrapping(ROWS.tolist(), 4, shuffle=True),
    "a stream that shuffles itself": lambda: DataLoader(Shuffling(), 4),
    "a list": lambda: [(rows,) for rows in ROWS.split(4)],
    "two loaders": lambda: [DataLoader(x.tolist(), 4, shuffle=True) for x in (ROWS, ROWS[:12])],
}


def read(source, lengths):
    """Return the rows of each argument, read in pieces of these lengths by a new reader each."""
    place, batches = Place(7), []
    for seed, length in enumerate(lengths):
        data = Data(SOURCES[source](), torch.device("cpu"))
        data = data if data.loader else data.with_batch_size(4)
        with data.workers(seed), data.read_on(place, seed) as stream:
            *_, (_, place) = taken = list(islice(stream, length))
        batches += [batch.content for batch, _ in taken]
    return [torch.cat(argument).tolist() for argument in zip(*batches, strict=True)]


@pytest.mark.parametrize("source", SOURCES)
def test_pauses_change_no_batch_and_each_epoch_has_each_row_once(source):
    arguments = read(source, [12])
    assert read(source, [2, 5, 5]) == arguments
    for rows in arguments:
        size = max(rows) + 1
        epochs = [rows[first : first + size] for first in range(0, len(rows), size)]
        assert all(sorted(epoch) == list(range(size)) for epoch in epochs)
        assert (epochs[0] == epochs[1]) == (source == "a list")


@pytest.mark.parametrize("on_loader", [False, True])
def test_the_central_run_sees_no_row_twice_in_an_epoch_also_after_a_resume(on_loader, short_steps):
    seen, columns = Counter(), (*regression(4000), torch.arange(4000))

    def losses(net, x, y, row):
        seen.update(row.tolist() if net.training and len(row) == 8 else [])
        return (net(x) - y).square().mean(0)

    def build():
        data = {"data": columns, "batch_size": 8}
        data = {"data": DataLoader(TensorDataset(*columns), 8, shuffle=True)} if on_loader else data
        return FPD_NMT(objectives, **data, search=[Kind.CENTRAL_RUN], reference=(9, 9))

    objectives = Objectives(nn.Linear(3, 1), losses)
    first, resumed = build(), build()
    first.step()
    seen.clear()
    first.step()
    resumed.load_state_dict(first.state_dict())
    resumed.step()
    # Probes of the shortcuts take one batch again and again.
    assert sum(count > 1 for count in seen.values()) <= 8 and len(seen) > 300
