import pytest
import torch
from torch import nn

from tests.cases import regression
from torchfront import FPD_NMT, Objectives
from torchfront.evaluation import scoring
from torchfront.setup import order

ROWS = 600
SECOND_OUTPUTS = {
    "mean": lambda errors, x: errors.mean(),
    "sum": lambda errors, x: errors.sum(),
    "root": lambda errors, x: errors.mean().sqrt(),
    "worst row": lambda errors, x: errors.max(),
    "rare group": lambda errors, x: errors.mean() + errors[x[:, 0] > 2.5].mean().nan_to_num(),
    "neighbours": lambda errors, x: errors.diff().square().mean(),
}


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, short_steps):
    monkeypatch.setattr(scoring, "_MOST_UNCUT", 2000)
    monkeypatch.setattr(scoring, "_CHUNK_WORK", 1000)
    monkeypatch.setattr(order, "_TRIAL_WORK", 1000)


def objectives(second, sizes):
    def outputs(net, x, y):
        sizes.append(len(x))
        errors = (net(x) - y).square()
        return errors[:, 0].mean(), second(errors[:, 1], x)

    return Objectives(nn.Linear(3, 1), outputs)


def plain_values(front, model, rows):
    members = (front.load_into(model, i) for i in range(len(front)))
    return torch.tensor([[value.item() for value in member(*rows)] for member in members])


@pytest.mark.parametrize("kind", SECOND_OUTPUTS)
def test_only_means_are_scored_in_chunks_and_all_values_are_those_of_all_rows(kind):
    model = objectives(SECOND_OUTPUTS[kind], sizes := [])
    train, held_out = regression(ROWS), regression(ROWS, seed=1)
    optimizer = FPD_NMT(model, data=train, validation=held_out, batch_size=50)
    front = optimizer.run(1, max_evals=20)
    evaluated = front.evaluate(model, held_out)
    assert (max(sizes) < ROWS) == (kind == "mean")
    for found, rows in (
        (front, train),
        (optimizer.validation_front, held_out),
        (evaluated, held_out),
    ):
        torch.testing.assert_close(found.values, plain_values(found, model, rows))


@pytest.mark.parametrize("early_stopping", [False, True])
def test_a_hinge_that_is_a_mean_at_the_start_is_measured_whole_once_it_bends(early_stopping):
    model, rows = objectives(lambda errors, x: (errors.mean() - 0.8).abs(), []), regression(ROWS)
    options = {"validation": regression(100, seed=1), "early_stopping": early_stopping}
    optimizer = FPD_NMT(model, data=rows, batch_size=50, **options)
    assert optimizer._parts.problem.data.in_chunks
    optimizer.run(3)
    front = optimizer.training_front
    torch.testing.assert_close(front.values, plain_values(front, model, rows))


def test_a_run_on_exact_gradients_sees_all_rows():
    model = objectives(SECOND_OUTPUTS["mean"], sizes := [])
    optimizer = FPD_NMT(model, data=regression(ROWS), batch_size=ROWS)
    sizes.clear()
    optimizer.run(max_evals=20)
    assert set(sizes) == {ROWS}
