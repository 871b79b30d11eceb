import multiprocessing

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from tests.cases import TwoTargets, regression
from torchfront import FPD_NMT
from torchfront.loading import loaders

FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


class Augmented(Dataset):
    def __init__(self, private=False):
        self.rows, self.starts = regression(12), FORK.Value("i", 0)
        self._numpy = np.random.default_rng(0) if private else np.random

    def __len__(self):
        return 12

    def __getitem__(self, i):
        return self.rows[0][i] + torch.rand(3) + self._numpy.random(), self.rows[1][i]

    def loader(self, **options):
        def count(worker):
            with self.starts.get_lock():
                self.starts.value += 1

        return DataLoader(self, 4, worker_init_fn=count, multiprocessing_context=FORK, **options)


@pytest.fixture(autouse=True)
def nothing_is_kept(monkeypatch):
    monkeypatch.setattr(loaders, "_KEPT_BYTES", 0)


@pytest.mark.parametrize("private", [False, True])
def test_workers_that_stay_alive_give_the_pass_of_new_ones(private):
    rows = Augmented(private)
    loader = loaders.Loader(rows.loader(shuffle=True, num_workers=2), "data", "data")
    expected, before = [batch.content for batch in loader.fixed()], rows.starts.value
    with loader.workers(seed=1):
        next(loader.fixed())  # A pass that is abandoned.
        for _ in range(2):
            torch.testing.assert_close([batch.content for batch in loader.fixed()], expected)
    assert private or rows.starts.value - before == 2
    assert not multiprocessing.active_children()


def test_a_validation_loaders_workers_start_once_in_a_step(short_steps):
    rows = Augmented()
    options = {"validation": rows.loader(num_workers=1), "early_stopping": True}
    optimizer = FPD_NMT(TwoTargets(), data=regression(), **options)
    before = rows.starts.value
    optimizer.step()
    assert rows.starts.value - before == 1
