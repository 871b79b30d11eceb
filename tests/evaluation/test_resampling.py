from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchfront import Front, Objectives
from torchfront.evaluation import regrouping

GRID = torch.special.ndtri((torch.arange(150) + 0.5) / 150)
SORTED = torch.cat([GRID, GRID + 1]), (torch.arange(300) >= 150).float()
ONE = Front(torch.tensor([[0.5]]), torch.zeros(1, 1), ["mean"])


def auc(label, score):
    return (score[label == 1][:, None] > score[label == 0]).float().mean()


def outputs(t, score, label):
    alarm = (score > t[0]).float()
    return {
        "mean": score.mean(),
        "gap": alarm[label == 1].mean() - alarm[label == 0].mean(),
        "f1": 2 * (alarm * label).sum() / (alarm.sum() + label.sum()),
        "auc": partial(auc, label, score),
    }


def stacked(rows):
    return tuple(map(torch.stack, zip(*rows, strict=True)))


@pytest.mark.parametrize(
    "data",
    [
        SORTED,
        DataLoader(TensorDataset(*SORTED), 64, collate_fn=stacked),
    ],
    ids=["tensors", "own collate_fn"],
)
def test_errors_are_those_of_the_closed_forms(data):
    front = ONE.evaluate(outputs, data, metrics=["f1", "auc"], maximize="gap", errors=True)
    p, wins = stats.norm.cdf(0.5), (GRID[:, None] + 1 > GRID).float()
    tp, wrong = 150 * p, 300 * (1 - p)
    expected = {
        "mean": np.sqrt(1.25 / 300),
        "gap": np.sqrt(2 * p * (1 - p) / 150),
        "f1": np.sqrt(4 * tp * wrong * (tp + wrong)) / (2 * tp + wrong) ** 2,  # The delta method.
        "auc": np.sqrt((wins.mean(0).var() + wins.mean(1).var()).item() / 150),  # DeLong's.
    }
    assert {x: error.item() for x, error in front.errors.items()} == pytest.approx(expected, 0.15)


def test_errors_belong_to_their_rows():
    front = ONE.evaluate(lambda t, x: {"mean": x.mean()}, (GRID,), errors=True)
    assert front.errors and front.evaluate(lambda t, x: {"mean": x.mean()}, (GRID,)).errors is None


def test_a_loader_too_large_for_one_call_stays_in_batches(monkeypatch):
    def mean(t, score, label):
        sizes.append(len(score))
        return {"mean": (t * score).mean()}

    monkeypatch.setattr(regrouping, "MOST_WORK", 1)
    sizes, loader = [], DataLoader(TensorDataset(*SORTED), 150)
    error = ONE.evaluate(mean, loader, errors=True).errors["mean"].item()
    assert error == pytest.approx(0.5 * np.sqrt(1.25 / 300), 0.15)
    assert max(sizes) == 150


def test_noise_that_all_rows_share_counts_and_no_generator_moves():
    model = nn.Linear(1, 1)
    noisy = Objectives(model, lambda m, x: {"mean": m(x).mean() + torch.randn(()), "x": x.mean()})
    state = torch.get_rng_state()
    front = Front.from_models(noisy, [model], (GRID[:, None],))
    errors = front.evaluate(noisy, (GRID[:, None],), errors=True).errors
    assert [x.item() for x in errors.values()] == pytest.approx([1, 150**-0.5], 0.15)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("other", "message"),
    [(lambda x: x.diff().abs().mean(), "order"), (lambda x: x[x > 2.5].mean(), "too few rows")],
)
def test_an_error_that_resampling_cannot_give_is_nan(other, message):
    with pytest.warns(UserWarning, match=rf"\['other'\].*{message}"):
        front = ONE.evaluate(
            lambda t, x: {"mean": x.mean(), "other": other(x)}, (GRID,), errors=True
        )
    assert front.errors["other"].isnan().all() and front.errors["mean"] > 0


def test_errors_need_rows():
    with pytest.raises(ValueError, match="resampling needs rows"):
        ONE.evaluate(lambda t: t, errors=True)
