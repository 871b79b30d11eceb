"""Deadlines on a simulated clock, for each kind of work that may be slow."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import corners, regression
from torchfront import FPD_NMT, Objectives
from torchfront.directions import subsets


def slow(clock, row=1e-3, metric=None):
    def outputs(net, x, y):
        clock.now += row * len(x)
        a, b = (net(x) - y).square().mean(0)
        return {"a": a, "b": b} | ({"slow": partial(waiting, a)} if metric else {})

    def waiting(value):
        clock.now += metric
        return value

    return Objectives(nn.Linear(3, 1), outputs)


def timed(clock, optimizer, seconds):
    began, reports = clock.now, []
    front = optimizer.run(max_seconds=seconds, callback=reports.append)
    return front, clock.now - began, reports[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"data": regression(400), "validation": regression(400, 1), "early_stopping": True},
        {"data": regression(400), "validation": regression(400, 1), "batch_size": 20},
        {"data": DataLoader(TensorDataset(*regression(400)), 20, shuffle=True)},
    ],
    ids=["early stopping", "validation", "loader"],
)
@pytest.mark.parametrize("seconds", [10, 25])
def test_a_slow_model_ends_within_one_pass_of_its_deadline(options, seconds, clock):
    optimizer = FPD_NMT(slow(clock), evaluator="loop", **options)
    start = optimizer.front.values
    front, spent, _ = timed(clock, optimizer, seconds)
    assert 0.7 * seconds < spent <= max(1.05 * seconds, seconds + 0.4)
    assert front.values.sum(1).min() < 0.8 * start.sum()


def test_slow_metrics_are_planned_and_a_log_takes_little_of_the_time(clock, tmp_path):
    def run(**options):
        torch.manual_seed(0)
        given = {"data": regression(400), "early_stopping": True, "metrics": ["slow"]}
        optimizer = FPD_NMT(slow(clock, metric=0.5), evaluator="loop", **given, **options)
        front, spent, report = timed(clock, optimizer, 30)
        assert spent <= 1.05 * 30 and 1 < len(front) < len(optimizer.front)
        torch.testing.assert_close(front.metrics["slow"], front.values[:, 0])
        return report.evaluations

    assert run(log_dir=tmp_path) > 0.8 * run()


@pytest.mark.parametrize("reference", [(0.5, 5), (5, 0.5)])
def test_the_few_members_that_there_is_time_to_measure_lie_within_the_reference(reference, clock):
    given = {"data": regression(400), "early_stopping": True, "metrics": ["slow"]}
    optimizer = FPD_NMT(slow(clock, 1e-4, metric=2), evaluator="loop", reference=reference, **given)
    with pytest.warns(UserWarning, match=r"only 1 of the front's \d+ members, at about 2 s each"):
        front, _, _ = timed(clock, optimizer, 10)
    best = max(optimizer.front[i].hypervolume(reference) for i in range(len(optimizer.front)))
    assert len(front) == 1 < len(optimizer.front)
    assert front.hypervolume(reference) > 0.95 * best > 0


@pytest.mark.parametrize("cause", ["workers", "resample"])
def test_a_slow_first_batch_does_not_end_the_run_untrained(cause, clock):
    class Starting(DataLoader):
        def __iter__(self):
            clock.now += 1.5
            return super().__iter__()

    def resample(net):
        clock.now += 1.5
        return regression(2000)

    options = {"data": regression(200), "resample": resample}
    if cause == "workers":
        options = {"data": Starting(TensorDataset(*regression(4000)), 20, shuffle=True)}
    given = {"validation": regression(50, 1), "early_stopping": True, "evaluator": "loop"}
    optimizer = FPD_NMT(slow(clock, row=1e-4), **given, **options)
    start = optimizer.front.values
    front, spent, _ = timed(clock, optimizer, 8)
    assert front.values.sum(1).min() < 0.8 * start.sum() and spent <= 8 + 1.5


def test_a_loader_that_is_slow_at_each_epoch_leaves_time_for_the_ends(clock):
    class Starting(DataLoader):
        def __iter__(self):
            clock.now += 1.5
            return super().__iter__()

    loader = Starting(TensorDataset(*regression(2000)), 50, shuffle=True)
    given = {"validation": regression(50, 1), "early_stopping": True, "evaluator": "loop"}
    front, _, _ = timed(clock, FPD_NMT(slow(clock, row=1e-5), data=loader, **given), 12)
    centre = front.values[front.values.sum(1).argmin()]
    assert (front.values.amin(0) < 0.8 * centre).all()


def test_all_subsets_are_not_all_solved_past_the_deadline(clock, monkeypatch):
    def solve(rows, *arguments):
        clock.now += 1e-3 * len(rows)
        return common_dual(rows, *arguments)

    common_dual = subsets.common_dual
    monkeypatch.setattr(subsets, "common_dual", solve)
    optimizer = FPD_NMT(corners(14), x0=torch.ones(14).double(), all_subsets=True, search=None)
    assert timed(clock, optimizer, 1)[1] < 1 + 1.1  # All would take 16.


def test_the_bar_shows_the_best_losses_within_a_step(clock, capsys):
    given = {"data": regression(400), "early_stopping": True, "evaluator": "loop"}
    FPD_NMT(slow(clock), **given).run(1, max_seconds=20, progress=True)
    lines = [x for x in capsys.readouterr().err.split("\r") if "in step 1, best a" in x]
    shares, losses = zip(*((x.split("%")[0], x.split("best")[1]) for x in lines), strict=True)
    assert len(set(shares)) > 10 and len(set(losses)) > 3
