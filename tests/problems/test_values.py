"""The objectives against other implementations and closed forms."""

import math

import numpy as np
import platypus
import pytest
import torch
from pymoo.problems import get_problem

from torchfront import problems

PLATYPUS = {f"CEC09_{k}": f"UF{k}" for k in range(1, 11)}


def sample(problem):
    """Random points, and both corners of the box."""
    lower, upper = problem.bounds
    along = torch.from_numpy(np.random.default_rng(0).random((20, problem.n)))
    return torch.cat([torch.lerp(lower, upper, along), lower[None], upper[None]])


def platypus_values(oracle, points):
    rows = []
    for point in points.tolist():
        solution = platypus.Solution(oracle)
        solution.variables[:] = point
        oracle.evaluate(solution)
        rows.append(solution.objectives[:])
    return np.array(rows)


@pytest.mark.parametrize("n", [5, 6, 7, 30])
@pytest.mark.parametrize("name", PLATYPUS)
def test_cec09_agrees_with_platypus(name, n):
    problem, oracle = problems.get(name, n), getattr(platypus, PLATYPUS[name])(n)
    points = sample(problem)
    np.testing.assert_allclose(problem(points), platypus_values(oracle, points), atol=1e-12, rtol=0)
    box = [[variable.min_value, variable.max_value] for variable in oracle.types]
    assert torch.stack(problem.bounds, -1).tolist() == box


@pytest.mark.parametrize("n", [2, 30, 101])
@pytest.mark.parametrize("name", ["ZDT_1", "ZDT_3"])
def test_zdt_agrees_with_pymoo(name, n):
    problem, oracle = problems.get(name, n), get_problem(name.replace("_", ""), n_var=n)
    points = sample(problem)
    np.testing.assert_allclose(problem(points), oracle.evaluate(points.numpy()), atol=1e-12, rtol=0)
    np.testing.assert_array_equal(torch.stack(problem.bounds), oracle.bounds())


@pytest.mark.parametrize("name", ["ZDT_1", "ZDT_3"])
def test_zdt_agrees_with_platypus(name):
    problem, oracle = problems.get(name, 30), getattr(platypus, name.replace("_", ""))()
    points = sample(problem)
    np.testing.assert_allclose(problem(points), platypus_values(oracle, points), atol=1e-12, rtol=0)


def test_jos_closed_form():
    problem = problems.JOS_1(3)
    assert problem(torch.tensor([0.0, 1.0, 5.0])).tolist() == pytest.approx([26 / 3, 14 / 3])
    assert torch.stack(problem.bounds).tolist() == [[0] * 3, [100] * 3]


def test_man_closed_form():
    problem = problems.MAN(3)
    expected = [(4 + 4 + 1) / 9, math.e + 1 + math.exp(-2) + 1]
    assert problem(torch.tensor([-1.0, 0.0, 2.0])).tolist() == pytest.approx(expected)
    assert torch.stack(problem.bounds).tolist() == [[-1e4] * 3, [1e4] * 3]


def test_man_overflows_to_infinity_in_one_objective_only():
    problem = problems.MAN(1)
    assert problem(problem.bounds[0]).tolist() == [10_001**2, math.inf]
