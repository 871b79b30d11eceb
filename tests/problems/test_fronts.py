"""The true fronts against the Pareto sets and against an independent sample."""

import csv
from math import pi
from pathlib import Path

import moocore
import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from torchfront import problems

with (Path(__file__).parents[2] / "benchmarks" / "data" / "baselines.csv").open() as file:
    BASELINES = list(csv.DictReader(file))

POSITIONS = {
    "CEC09_5": [0, 0.05, 0.4, 1],
    "CEC09_6": [0, 0.25, 0.41, 0.5, 0.83, 1],
    "CEC09_9": [0, 0.13, 0.25, 0.75, 0.9, 1],
    "ZDT_3": [0, 0.05, 0.2, 0.43, 0.63, 0.84],
}


def pareto_point(name, n, x1):
    """A member of the Pareto set, as the problems' sources give it."""
    j = np.arange(1, n + 1)
    angle = 6 * pi * x1 + j * pi / n
    if name == "JOS_1":
        return np.full(n, 2.0 * x1)
    if name == "MAN":

        def slope(x, i):
            return x1 * 2 * (x - i) / n**2 + (1 - x1) * (1 - np.exp(-x)) / n

        return np.array([brentq(slope, -1, n + 1, args=(i,)) for i in j])
    if name.startswith("ZDT"):
        return np.r_[x1, np.zeros(n - 1)]
    if name in ("CEC09_8", "CEC09_9", "CEC09_10"):
        return np.r_[x1, 0.6, 1.2 * np.sin(2 * pi * x1 + j * pi / n)[2:]]
    if name == "CEC09_2":
        amplitude = 0.3 * x1**2 * np.cos(24 * pi * x1 + 4 * j * pi / n) + 0.6 * x1
        return np.r_[x1, (amplitude * np.where(j % 2, np.cos(angle), np.sin(angle)))[1:]]
    if name == "CEC09_3":
        return np.r_[x1, x1 ** (0.5 * (1 + 3 * (j[1:] - 2) / (n - 2)))]
    return np.r_[x1, np.sin(angle)[1:]]


@pytest.mark.parametrize("name", problems.names())
def test_pareto_set_lands_on_the_front(name):
    problem = problems.get(name, 9)
    points = [pareto_point(name, 9, x1) for x1 in POSITIONS.get(name, [0, 0.17, 0.5, 0.77, 1])]
    values, front = problem(torch.from_numpy(np.array(points))), problem.pareto_front()
    offsets = (front - values[:, None]) / (front.amax(0) - front.amin(0))
    assert offsets.abs().amax(-1).amin(-1).max() < (1e-3 if problem.m == 2 else 5e-3)
    # Near is not enough: neither side may be strictly better than the other.
    assert offsets.amax(-1).min() > -1e-9 and offsets.amin(-1).max() < 1e-9
    assert moocore.is_nondominated(front.numpy()).all()


@pytest.mark.parametrize("row", BASELINES, ids=lambda row: f"{row['problem']}-{row['n']}")
def test_front_agrees_with_the_baselines(row):
    front = problems.get(row["problem"], int(row["n"])).pareto_front().numpy()
    ideal, nadir = front.min(0), front.max(0)
    for found, column in ((ideal, "ideal"), (nadir, "nadir")):
        expected = np.array(row[column].split(), dtype=float)
        assert (abs(found - expected) < 3e-4 * (nadir - ideal)).all()
    volume = moocore.hypervolume((front - ideal) / (nadir - ideal), ref=[2] * len(ideal))
    assert volume == pytest.approx(float(row["true_hypervolume"]), rel=1e-3)


def test_man_front_at_5000_variables():
    n = 5000
    front = problems.MAN(n).pareto_front()
    assert front[0].tolist() == pytest.approx([0, n * (n + 1) / 2 + 1 / (np.e - 1)])
    assert front[-1].tolist() == pytest.approx([(n + 1) * (2 * n + 1) / (6 * n), n])
    steps = front.diff(dim=0) / (front.amax(0) - front.amin(0))
    assert (steps[:, 0] > 0).all() and (steps[:, 1] < 0).all() and steps.abs().max() < 5e-3
    slopes = steps[:, 1] / steps[:, 0]
    assert (slopes.diff() > 0).all()
