import gzip
import itertools
import json
import math
import struct
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.networks import data
from benchmarks.networks.__main__ import main
from benchmarks.networks.baselines import BASELINES, even_weights, sweep
from benchmarks.networks.fronts import VARIANTS, Observed, train_front
from benchmarks.networks.score import hypervolume, measure
from benchmarks.networks.stopwatch import Stopwatch
from benchmarks.networks.table import tables
from benchmarks.networks.tasks import TASKS, Task


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Tiny files in the real formats. MNIST image i is filled with the grey level i + 1."""
    folder = tmp_path_factory.mktemp("data")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(40, 10, (200, 6)), columns=list("abcdef"))
    male, rich = rng.integers(2, size=(2, 200))
    flags = {"sex_Female": 1 - male, "sex_Male": male, "salary_<=50K": 1 - rich}
    table.assign(job=rng.integers(2, size=200), **flags, **{"salary_>50K": rich}).to_csv(
        folder / data.ADULT, index=False
    )
    index = np.arange(50, dtype=np.uint8)
    images = struct.pack(">4i", 2051, 50, 28, 28) + np.repeat(index + 1, 28 * 28).tobytes()
    labels = struct.pack(">2i", 2049, 50) + (index % 10).tobytes()
    (folder / data.MNIST_IMAGES).write_bytes(gzip.compress(images))
    (folder / data.MNIST_LABELS).write_bytes(gzip.compress(labels))
    return folder


class Parabolas(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, target):
        return {"near": self.x**2, "far": 100 * (self.x - target) ** 2}


def parabolas(**changes):
    task = Task(Parabolas(), (torch.tensor(1.0),), {"near": 1.0, "far": 100.0}, (0.1, 0.2, 0.3))
    return replace(task, **changes)


def start_values(task):
    return measure(task, [task.objectives.state_dict()])


@pytest.mark.parametrize("name", TASKS)
def test_a_seed_fixes_a_task(name, folder):
    first, again, other = (start_values(TASKS[name](folder, seed)) for seed in (0, 0, 1))
    assert np.isfinite(first).all()
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_adult_hides_the_label_and_the_group(folder):
    x, y, group = data.read_adult(folder)
    assert x.shape == (200, 7)
    assert torch.allclose(x[:, :6].std(0), torch.ones(6))
    assert set(y.tolist()) == set(group.tolist()) == {0, 1}


def test_mnist_pairs_keep_their_labels_and_share_no_image_with_the_held_out_ones(folder):
    task = TASKS["mnist"](folder, 0)
    seen = []
    for images, labels in (task.data.dataset.tensors, task.held_out):
        sources = (images[:, 0, [0, -1], [0, -1]] * 255).round().long() - 1
        assert torch.equal(sources % 10, labels)
        seen.append(set(sources.flatten().tolist()))
    assert [len(sources) for sources in seen] == [40, 10]
    assert seen[0].isdisjoint(seen[1])


def test_minibatches_serve_every_row_once_in_a_new_order():
    torch.manual_seed(0)
    loader = data.minibatches((torch.arange(50),), 16)
    first, second = ([rows for (rows,) in loader] for _ in range(2))
    assert [len(rows) for rows in first] == [16, 16, 16, 2]
    assert len(loader) == 4
    assert sorted(torch.cat(first).tolist()) == list(range(50))
    assert not torch.equal(torch.cat(first), torch.cat(second))


def test_the_score_ignores_diverged_members_and_those_beyond_the_reference():
    reference = {"a": 2.0, "b": 10.0}
    values = np.array([[1.0, 5.0], [0.0, 7.5], [3.0, 0.0], [math.nan, 0.0]])
    assert hypervolume(values, reference) == pytest.approx(0.5 * 0.5 + 0.5 * 0.25)
    assert hypervolume(values[2:], reference) == 0


def test_held_out_rows_are_scored_where_there_are_some():
    assert start_values(parabolas()).tolist() == [[4, 100]]
    assert start_values(parabolas(held_out=(torch.tensor(4.0),))).tolist() == [[4, 400]]


@pytest.mark.parametrize("objectives", [2, 3])
def test_ten_weightings_are_evenly_spaced_inside_the_simplex(objectives):
    weights = even_weights(objectives)
    nearest = torch.cdist(weights, weights).fill_diagonal_(math.inf).amin(1)
    assert weights.shape == (10, objectives)
    assert weights.min() > 0
    assert torch.allclose(weights.sum(1), torch.ones(10))
    assert nearest.min() > 0
    assert torch.allclose(nearest, nearest[0])


@pytest.mark.parametrize("name", BASELINES)
def test_each_run_of_a_sweep_finds_the_minimum_for_its_weights(name):
    # Each reading of this clock is one tick, so every run takes the same number of steps.
    members = sweep(parabolas(seconds=1500), BASELINES[name], 0.1, itertools.count().__next__)
    grid = torch.linspace(0, 1, 1001)
    scaled = torch.stack([grid**2, (grid - 1) ** 2], dim=1)
    for member, weight in zip(members, even_weights(2), strict=True):
        best = grid[torch.vmap(BASELINES[name])(weight * scaled).argmin()]
        assert member["x"].item() == pytest.approx(best.item(), abs=0.02)


def test_the_stopwatch_counts_a_derivative_inside_forward_once():
    task = TASKS["physics"](None, 0)
    stopwatch = Stopwatch(itertools.count().__next__)
    module = Observed(task.objectives, 1000.0, stopwatch)
    with stopwatch.timing_backward():
        values = module(*task.data)
        assert stopwatch.seconds == 1
        torch.autograd.grad(values["misfit"], list(module.parameters()))
    assert stopwatch.seconds == 2
    assert [value.item() for value in values.values()] == pytest.approx(
        start_values(task)[0] * [1, 1000]
    )


@pytest.mark.parametrize("name", VARIANTS)
def test_every_torchfront_column_is_scored_in_the_tasks_own_units(name):
    result = train_front(parabolas(seconds=600), VARIANTS[name], seed=0, steps=4)
    # The true front, sqrt(a) + sqrt(b) = 1, dominates five sixths of the unit square.
    assert 0 < result["hypervolume"] < 5 / 6
    assert result["history"][-1][1] == pytest.approx(result["hypervolume"], abs=1e-5)
    assert 0 < result["model_share"] < 1


def test_the_tables_hold_medians_and_their_ratios():
    scores = {
        "sum": [0.1, 0.4, 0.9],
        "tchebycheff": [0.5, 0.5, 0.5],
        "default": [0.6, 0.6, 0.7],
        "rescaled": [0.3, 0.3, 0.3],
    }
    run = {"task": "toy", "budget": 10, "seconds": 10.2, "model_share": 0.8}
    history = [(1, 0.45), (2, 0.55), (9, 0.6)]
    results = [
        {**run, "method": method, "seed": seed, "hypervolume": score, "history": history}
        for method, by_seed in scores.items()
        for seed, score in enumerate(by_seed)
    ]
    lines = tables(results).splitlines()
    assert "| toy | 0.4000 | 0.5000 | 0.6000 | – | 0.3000 | – |" in lines
    assert "| toy | 1.200 | 0.20 | – | 0.500 | 80% | 10.2 / 10 |" in lines
    assert "not reached" in tables([result for result in results if result["seed"] == 2])


def test_the_command_saves_each_job_and_prints_its_score(folder, tmp_path, capsys):
    threads = torch.get_num_threads()
    narrow = "--tasks adult_minibatch --methods sum default --seeds 0 --seconds 0.1"
    main([*narrow.split(), "--data", str(folder), "--out", str(tmp_path)])
    torch.set_num_threads(threads)
    baseline, ours = (
        json.loads((tmp_path / f"adult_minibatch-{method}-0.json").read_text())
        for method in ("sum", "default")
    )
    assert len(baseline["values"]) == 10
    assert len(baseline["tuning"]) == 3
    assert baseline["hypervolume"] == max(score for _, score in baseline["tuning"])
    row = f"| adult_minibatch | {baseline['hypervolume']:.4f} | – | {ours['hypervolume']:.4f} |"
    assert row in capsys.readouterr().out


def test_a_missing_file_is_named_before_any_job_runs(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--tasks", "digits", "adult", "--out", str(tmp_path)])
    assert f"holds {data.ADULT}" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
