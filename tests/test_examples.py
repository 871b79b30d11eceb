"""Run each example for a few steps. The time limit is never what stops them."""

import re

import pandas as pd
import pytest
import torch

from examples import (
    constrained_design,
    design,
    digits,
    distributed,
    fair_tasks,
    fairness,
    forgetting,
    merging,
    physics,
    seeds,
)
from torchfront.loading.holdout import hold_out


@pytest.fixture
def run(tmp_path, capsys):
    """Run an example; return its saved front and what it printed."""

    def run(example, steps):
        example.main(["--steps", str(steps), "--seconds", "600", "--out", str(tmp_path)])
        assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
        return pd.read_csv(tmp_path / "front.csv"), capsys.readouterr().out

    return run


def numbers_after(title, printed):
    (line,) = re.findall(rf"^{title}(.*)$", printed, re.MULTILINE)
    return [float(number) for number in re.findall(r"\d+\.\d+", line)]


def test_digits_reads_both_held_out_digits(run, tmp_path):
    front, printed = run(digits, steps=3)
    assert front[list(digits.NAMES)].max(axis=1).min() < 1
    assert "Test accuracy" in printed
    assert min(numbers_after("knee", printed)) > 85
    assert list(tmp_path.rglob("events.out.tfevents.*"))
    assert f'tensorboard" --logdir "{tmp_path.parent}" ' in printed


def test_the_demo_offers_a_real_choice_in_accuracy(run, tmp_path):
    front, printed = run(forgetting, steps=3)
    old, new = (numbers_after(f"best on {name}", printed) for name in ("digits", "rotated"))
    assert old[0] > new[0] + 15 and new[2] > old[2] + 15
    assert front[forgetting.OLD].max() > 85
    for j, task in enumerate(("digits", "rotated")):
        accuracy, error = numbers_after(f"certified: 80 % on {task}", printed)[2 * j : 2 * j + 2]
        assert accuracy - 1.645 * error > forgetting.FLOOR
    assert "Plotly" in (tmp_path / "front.html").read_text("utf-8")


def test_overlay_puts_each_digit_where_its_label_says():
    labels = torch.arange(1, 10)
    canvases, pairs = digits.overlay(labels.view(9, 1, 1).expand(9, 8, 8), labels)
    assert canvases.shape == (9, 10, 10)
    assert torch.equal(canvases[:, 0, 0], pairs[:, 0])
    assert torch.equal(canvases[:, 9, 9], pairs[:, 1])
    assert not canvases[:, 0, 9].any()


def test_fairness_saves_a_model_that_meets_the_constraint(run, tmp_path):
    run(fairness, steps=4)
    model = fairness.FairLoss(features=6, hidden=4)
    model.load_state_dict(torch.load(tmp_path / "fair.pt", weights_only=True))
    train = tuple(column[:4000] for column in fairness.read_arrests())
    x, y, group = hold_out(train, 0.25, seed=0)[1]
    released = model.net(x).squeeze(1).sigmoid()
    assert abs(released[group == 1].mean() - released[group == 0].mean()) < 0.0101
    assert (
        model(x, y, group)["loss"] < torch.special.entr(torch.stack([y.mean(), 1 - y.mean()])).sum()
    )


def test_the_residual_vanishes_only_on_solutions_of_the_equation():
    t = torch.linspace(0, 1, 5)
    assert physics.residual(torch.sin, t).item() == pytest.approx(0, abs=1e-12)
    assert physics.residual(torch.exp, t).item() == pytest.approx((2 * t.exp()).square().mean())


def test_physics_finds_a_network_nearer_the_truth_than_zero_is(run):
    front, printed = run(physics, steps=4)
    size = physics.true_motion(torch.linspace(0, physics.DURATION, 128)).square().mean().sqrt()
    assert len(front) > 1
    assert numbers_after("least misfit", printed)[0] < 0.7 * size


def test_design_finds_the_taper_that_theory_gives(run):
    front, printed = run(design, steps=12)
    assert front["mass_kg"].between(25.1, 94.3).all()
    heights = torch.tensor(numbers_after("Heights", printed))
    # Off the bounds, Lagrange's condition makes height^4 proportional to a segment's leverage.
    taper = torch.tensor([61.0, 37.0, 19.0, 7.0, 1.0]) ** 0.25
    assert heights[:4] / heights[0] == pytest.approx(taper[:4] / taper[0], rel=0.1)
    assert numbers_after("Lightest", printed)[1] <= 10


def test_a_uniform_beam_sinks_as_the_textbook_formula_says():
    inertia = design.WIDTH * 0.1**3 / 12
    expected = design.LOAD * design.LENGTH**3 / (3 * design.YOUNGS_MODULUS * inertia)
    assert design.beam(torch.full((5,), 10.0))["deflection_mm"] == pytest.approx(1000 * expected)


def test_distributed_runs_alone_without_torchrun(run, monkeypatch):
    for name in ("RANK", "WORLD_SIZE"):
        monkeypatch.delenv(name, raising=False)
    front, _ = run(distributed, steps=3)
    assert ((front["first"] < 0.5) & (front["second"] < 0.5)).any()


def test_the_lightest_beam_under_a_stress_limit_is_fully_stressed(run):
    front, printed = run(constrained_design, steps=3)
    assert front.filter(like="stress").max(axis=None) <= constrained_design.ALLOWED_STRESS
    assert numbers_after("Stress", printed) == pytest.approx([100] * 5, abs=0.5)


def test_two_tasks_are_learnt_within_the_fairness_limit(run):
    front, _ = run(fair_tasks, steps=2)
    assert front["gap"].abs().max() <= fair_tasks.LARGEST_GAP + 1e-6
    assert front["records"].min() < fair_tasks.read_arrests()[1][:, 1].var()


def test_merging_beats_the_plain_average_and_reaches_both_checkpoints(run, tmp_path):
    _, printed = run(merging, steps=3)
    assert sum(numbers_after("knee", printed)) > sum(numbers_after("plain average", printed))
    assert all(numbers_after(f"best, {x}", printed)[j] > 90 for j, x in enumerate(merging.TASKS))
    assert torch.load(tmp_path / "merged.pt")["1.weight"].shape == (64, 64)


def test_seeds_and_a_sweep_share_a_table_and_a_figure(tmp_path, capsys):
    seeds.main(["--steps", "0", "--seconds", "600", "--epochs", "5", "--out", str(tmp_path)])
    table, printed = pd.read_csv(tmp_path / "front.csv"), capsys.readouterr().out
    assert list(table["label"].unique()) == ["seed 0", "seed 1", "seed 2", "Adam sweep"]
    assert numbers_after("Adam sweep", printed)[0] > numbers_after("seed 0", printed)[0]
    assert (tmp_path / "front.pdf").read_bytes().startswith(b"%PDF")
