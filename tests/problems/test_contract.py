"""What every problem promises."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from torchfront import problems

TRACES = json.loads((Path(__file__).parents[1] / "data" / "traces.json").read_text())
every_problem = pytest.mark.parametrize("name", problems.names())


def interior_points(problem, *shape):
    """Points of (0.05, 0.95)^n, which every box contains."""
    return torch.from_numpy(np.random.default_rng(1).uniform(0.05, 0.95, (*shape, problem.n)))


def test_names_are_the_papers_fourteen():
    expected = [f"CEC09_{k}" for k in range(1, 11)] + ["JOS_1", "MAN", "ZDT_1", "ZDT_3"]
    assert problems.names() == expected
    assert [repr(problems.get(name)) for name in expected] == [f"{e}(n=30)" for e in expected]
    assert type(problems.get("CEC09_2")) is problems.CEC09_2


@every_problem
def test_leading_dimensions_and_vmap_give_the_values_of_single_points(name):
    problem = problems.get(name, 7)
    points = interior_points(problem, 2, 3)
    expected = torch.stack([problem(point) for point in points.flatten(0, 1)]).unflatten(0, (2, 3))
    assert expected.shape == (2, 3, problem.m) and expected.dtype == torch.float64
    torch.testing.assert_close(problem(points), expected)
    torch.testing.assert_close(torch.vmap(torch.vmap(problem))(points), expected)
    assert problem(points[0, :0]).shape == (0, problem.m)


@every_problem
def test_jacobians_match_finite_differences(name):
    problem = problems.get(name, 6)
    points = interior_points(problem, 3)
    shifts = 1e-6 * torch.eye(6, dtype=torch.float64)
    slopes = (problem(points[:, None] + shifts) - problem(points[:, None] - shifts)) / 2e-6
    jacobians = torch.vmap(torch.func.jacrev(problem))(points)
    torch.testing.assert_close(jacobians, slopes.mT, atol=1e-5, rtol=1e-5)


@every_problem
def test_gradients_are_finite_at_5000_variables(name):
    # The products of CEC09_3 and CEC09_6 underflow to zero here.
    problem = problems.get(name, 5000)
    points = interior_points(problem, 2).requires_grad_()
    torch.vmap(problem)(points).sum().backward()
    assert points.grad.isfinite().all()


@every_problem
def test_constants_follow_the_module_but_are_not_state(name):
    problem = problems.get(name, 5)
    assert not problem.state_dict() and not list(problem.parameters())
    problem.to("meta", torch.float32)
    for tensor in (problem.x0, *problem.bounds, problem(problem.x0)):
        assert (tensor.device.type, tensor.dtype) == ("meta", torch.float32)


@every_problem
def test_smallest_size_starts_inside_the_box_and_smaller_is_refused(name):
    smallest = problems.get(name).min_n
    problem = problems.get(name, smallest)
    lower, upper = problem.bounds
    assert ((lower < problem.x0) & (problem.x0 < upper)).all()
    assert problem(problem.x0).isfinite().all()
    with pytest.raises(ValueError, match=f"at least {smallest} for {name}, got {smallest - 1}"):
        problems.get(name, smallest - 1)


@pytest.mark.parametrize("trace", TRACES, ids=lambda t: f"{t['problem']}-{t['memory']}")
def test_start_points_are_the_authors(trace):
    x0 = problems.get(trace["problem"], trace["n"]).x0
    np.testing.assert_allclose(x0, trace["x0"], atol=1e-15, rtol=0)


@pytest.mark.parametrize(("name", "start"), [("MAN", -10), ("ZDT_1", 0.5), ("ZDT_3", 0.5)])
def test_single_start_points(name, start):
    assert problems.get(name, 4).x0.tolist() == [[start] * 4]


def test_changing_the_returned_bounds_leaves_the_problem_alone():
    problem = problems.ZDT_1(2)
    problem.bounds[0].fill_(7)
    assert problem.bounds[0].tolist() == [0, 0]


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="unknown problem 'UF1'; choose from CEC09_1, "):
        problems.get("UF1")
    for n in (2.5, "30", True):
        with pytest.raises(TypeError, match="n must be an integer"):
            problems.JOS_1(n)
    with pytest.raises(ValueError, match=r"shape \[\.\.\., 3\], got \[2, 4\]"):
        problems.JOS_1(3)(torch.zeros(2, 4))
    with pytest.raises(TypeError, match="x must be a tensor, got list"):
        problems.JOS_1(1)([0.0])
