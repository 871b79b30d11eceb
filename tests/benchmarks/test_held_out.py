import itertools
import json

import moocore
import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.held_out.__main__ import TUNED, main
from benchmarks.held_out.jobs import on_test_rows
from benchmarks.held_out.peers import PEERS, hypervolume_weights, preferences
from benchmarks.held_out.table import best_settings, tables
from benchmarks.held_out.task import Task
from benchmarks.held_out.tasks import TASKS
from benchmarks.held_out.training import Setting, Trainer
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


@pytest.mark.parametrize(
    ("peer", "optimizer"), [*((peer, "AdamW") for peer in PEERS), ("long_centre", "SOAP")]
)
def test_each_peer_spreads_over_a_known_front(peer, optimizer):
    rows = [regression(400, seed) for seed in range(3)]
    steps = 150 if peer == "hvgrad" else 600
    task = Task(TwoTargets(nn.Linear(3, 1)), *rows, {"a": 4.0, "b": 4.0}, seconds=steps)
    members = PEERS[peer](task, Setting(optimizer, 0.1), clock=itertools.count().__next__)
    roots = on_test_rows(task, members) ** 0.5
    distance = 2 * rows[2][0][:, 1].square().mean().sqrt().item()
    assert np.median(roots.sum(1)) == pytest.approx(distance, rel=0.02)
    assert np.ptp(roots[:, 0]) > 0.3 * distance


@pytest.mark.parametrize("name", ["mlp", "mlp_dropout", "vae", "transformer"])
def test_the_digit_tasks_split_all_rows_and_name_their_objectives(name):
    task = TASKS[name](None, 0)
    train = task.train if isinstance(task.train, tuple) else task.train.dataset.tensors
    assert [len(part[0]) for part in (train, task.validation, task.test)] == [1100, 300, 397]
    assert list(task.objectives(*task.test)) == list(task.reference)


def test_a_peers_averaged_weights_get_statistics_of_their_own():
    x, y = regression(256)
    model, rows = TwoTargets(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1))), (x + 3, y)
    task = Task(model, rows, rows, rows, {"a": 4.0, "b": 4.0}, seconds=30)
    trainer = Trainer(task, Setting("AdamW", 0.1), itertools.count().__next__)
    (state,) = trainer.train([model.state_dict()], torch.sum, until=1, checks=1).states
    model.load_state_dict(state)
    torch.testing.assert_close(model.net[1].running_mean, model.net[0](rows[0]).mean(0))


def results_of(runs):
    return [
        {"task": "t", "method": method, "setting": setting, "hypervolume": score}
        | {"seconds": 2 * score, "allowed": 1.2}
        for (method, setting), scores in runs.items()
        for score in scores
    ]


def test_tuning_takes_the_best_setting_by_the_median():
    slow, fast = Setting("AdamW", 0.1), Setting("SOAP", 0.2)
    runs = {("sums", slow): [0.1, 0.2, 0.9], ("sums", fast): [0.5, 0.5, 0.1]}
    assert best_settings(results_of(runs)) == {"t": fast}


def test_the_table_compares_with_the_best_peer_by_the_median():
    setting = Setting("SOAP", 0.2)
    runs = {
        ("sums", setting): [0.1, 0.2, 0.9],
        ("hvgrad", setting): [0.5, 0.5, 0.1],
        ("torchfront", None): [0.6],
        ("fourfold", None): [0.66],
    }
    printed = tables(results_of(runs), {})
    assert "| t | SOAP 0.2 | 0.2000 | – | – | 0.5000 | 0.6000 |" in printed
    assert "| Mean | 1.200 | 1.100 |" in printed
    assert "longest run, on t, took 1.100 of its time" in printed


def test_every_task_has_a_tuned_setting():
    assert json.loads(TUNED.read_text()).keys() == TASKS.keys()


def test_the_command_tunes_and_writes_each_result(tmp_path, capsys):
    options = ["--tasks", "vae", "--seeds", "0", "--seconds", "0.05", "--out", str(tmp_path)]
    options += ["--settings", str(tmp_path / "settings.json")]
    main([*options, "--methods", "long_centre", "--tune"])
    rates = TASKS["vae"](None, 0).learning_rates
    assert len(list(tmp_path.glob("vae-long_centre-0-*.json"))) == 2 * len(rates)
    main([*options, "--methods", "hvgrad", "third"])
    name, rate, _ = json.loads((tmp_path / "settings.json").read_text())["vae"]
    assert (tmp_path / f"vae-hvgrad-0-{name}-{rate}.json").exists()
    assert len(json.loads((tmp_path / "vae-third-0.json").read_text())["values"][0]) == 2
    assert "| vae |" in capsys.readouterr().out
