"""Random streams are apart from each other, and from what users draw."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import regression
from torchfront import FPD_NMT, Objectives
from torchfront.loading.data import Data

LIBRARIES = {
    "torch": (torch.manual_seed, lambda: torch.rand(1).item()),
    "numpy": (np.random.seed, np.random.rand),
    "python": (random.seed, random.random),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_scoring_validation_evaluate_and_small_seeds_share_no_draw(library):
    seed, draw = LIBRARIES[library]
    objectives = Objectives(
        nn.Linear(3, 1), lambda net, x, y: net(x).mean() + torch.tensor([draw(), 0])
    )
    optimizer = FPD_NMT(objectives, data=regression(), validation=regression())
    front = optimizer.front
    fronts = [front, optimizer.validation_front, front.evaluate(objectives, regression(seed=1))]
    draws = [float(one.values[0, 0] - one.values[0, 1]) for one in fronts]
    for number in (0, 1, 2, 42):
        seed(number)
        draws.append(draw())
    assert np.diff(np.sort(draws)).min() > 1e-5
    assert torch.equal(front.evaluate(objectives, regression(seed=1)).values, fronts[-1].values)
    assert torch.equal(front.evaluate(objectives, regression()).values, front.values)


def generator(seed):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize(
    ("generators", "in_step"),
    [
        (lambda: (None, None), False),
        (lambda: (generator(1), generator(2)), False),
        (lambda: (generator(1),) * 2, False),
        (lambda: (generator(1), None), False),
        (lambda: (generator(1), generator(1)), True),
    ],
)
def test_two_loaders_shuffle_alike_only_where_they_do_in_plain_torch(generators, in_step):
    def share_met(pairs):
        return torch.cat([a[0] == b[0] for a, b in pairs]).float().mean()

    rows = TensorDataset(torch.arange(200))
    loaders = [DataLoader(rows, 50, shuffle=True, generator=one) for one in generators()]
    data = Data(loaders, torch.device("cpu"))
    with data.epoch(seed=1) as batches:
        shares = [share_met(batch.content for batch in batches)]
    shares += [share_met(x.content for x in data.batches()), share_met(zip(*loaders, strict=True))]
    assert all(share == 1 if in_step else share < 0.05 for share in shares)
