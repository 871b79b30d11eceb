import itertools
import json
from dataclasses import replace

import moocore
import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.held_out.__main__ import main
from benchmarks.held_out.jobs import on_test_rows
from benchmarks.held_out.peers import PEERS, hypervolume_weights, preferences
from benchmarks.held_out.table import tables
from benchmarks.held_out.tasks import TASKS, Task
from tests.cases import TwoTargets, regression


@pytest.mark.parametrize("m", [2, 3, 6])
def test_hvgrads_weights_are_the_slopes_of_moocores_hypervolume(m):
    values = 0.8 * np.random.default_rng(m).dirichlet(np.ones(m), 5)
    slopes, volume = np.zeros_like(values), moocore.hypervolume(values, ref=np.ones(m))
    for entry in np.ndindex(values.shape):
        moved = values.copy()
        moved[entry] -= 1e-7
        slopes[entry] = moocore.hypervolume(moved, ref=np.ones(m)) - volume
    expected = slopes / np.linalg.norm(slopes, axis=1, keepdims=True)
    np.testing.assert_allclose(hypervolume_weights(values), expected, atol=1e-4)


@pytest.mark.parametrize(("count", "m"), [(10, 2), (3, 2), (10, 6), (3, 6)])
def test_a_sweeps_weightings_differ_and_add_up_to_one(count, m):
    weights = preferences(count, m)
    assert len(weights.unique(dim=0)) == count
    torch.testing.assert_close(weights.sum(1), torch.ones(count))


@pytest.mark.parametrize("peer", PEERS)
def test_each_peer_spreads_over_a_known_front(peer):
    rows = [regression(400, seed) for seed in range(3)]
    task = Task(TwoTargets(nn.Linear(3, 1)), *rows, {"a": 4.0, "b": 4.0}, (0.1,))
    task = replace(task, seconds={"sweep_10": 800, "sweep_3": 240, "hvgrad": 100}[peer])
    roots = on_test_rows(task, PEERS[peer](task, 0.1, clock=itertools.count().__next__)) ** 0.5
    distance = 2 * rows[2][0][:, 1].square().mean().sqrt().item()
    assert np.median(roots.sum(1)) == pytest.approx(distance, rel=0.02)
    assert np.ptp(roots[:, 0]) > 0.3 * distance


@pytest.mark.parametrize("name", ["mlp", "mlp_dropout", "vae", "transformer"])
def test_the_digit_tasks_split_all_rows_and_name_their_objectives(name):
    task = TASKS[name](None, 0)
    train = task.train if isinstance(task.train, tuple) else task.train.dataset.tensors
    assert [len(part[0]) for part in (train, task.validation, task.test)] == [1100, 300, 397]
    assert list(task.objectives(*task.test)) == list(task.reference)


def test_the_table_gives_each_peer_its_best_rate_by_the_median():
    runs = {
        ("hvgrad", 0.1): [0.1, 0.2, 0.9],
        ("hvgrad", 0.2): [0.5, 0.5, 0.1],
        ("sweep_3", 0.1): [0.4],
        ("torchfront", None): [0.6],
        ("fourfold", None): [0.66],
    }
    results = [
        {"task": "t", "method": method, "rate": rate, "hypervolume": score}
        for (method, rate), scores in runs.items()
        for score in scores
    ]
    printed = tables(results)
    assert "| t | – | 0.4000 (0.1) | 0.5000 (0.2) | 0.6000 |" in printed
    assert "| Mean | 1.200 | – | 1.100 |" in printed


def test_the_command_writes_each_result(tmp_path, capsys):
    options = ["--tasks", "vae", "--seeds", "0", "--seconds", "0.1", "--out", str(tmp_path)]
    main([*options, "--methods", "hvgrad", "third"])
    assert len(list(tmp_path.glob("vae-hvgrad-0-*.json"))) == 3
    assert len(json.loads((tmp_path / "vae-third-0.json").read_text())["values"][0]) == 2
    assert "| vae |" in capsys.readouterr().out
