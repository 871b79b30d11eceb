import numpy as np
import pytest
import torch
from pymoo.problems import get_problem

from benchmarks.others import __main__ as others
from benchmarks.others import suite


@pytest.mark.parametrize("name", [name for name in suite.PROBLEMS if "ZDT" not in name])
def test_the_values_are_pymoos(name):
    problem = suite.PROBLEMS[name](0)
    theirs = get_problem(name.split(",")[0].lower(), n_var=problem.n, n_obj=len(problem.nadir))
    x = np.random.default_rng(0).random((50, problem.n))
    x[:10] = 0.35 + 0.002 * (x[:10] - 0.5)
    expected = theirs.evaluate(x * theirs.xu)
    assert problem.function(torch.from_numpy(x)).numpy() == pytest.approx(expected, abs=1e-9)
    assert problem.function(torch.from_numpy(x[0])).numpy() == pytest.approx(expected[0], abs=1e-9)


@pytest.mark.parametrize("number", [1, 2, 3, 4, 6])
def test_a_rotated_zdt_has_the_front_of_the_plain_one(number):
    problem, generator = suite.rotated_zdt(number, 0), torch.Generator().manual_seed(0)
    torch.randn(problem.n - 1, problem.n - 1, generator=generator)
    x = torch.linspace(0, 1, 50).double()[:, None].repeat(1, problem.n)
    x[:, 1:] = 0.2 + 0.6 * torch.rand(problem.n - 1, generator=generator).double()
    theirs = get_problem(f"zdt{number}", n_var=problem.n)
    plain = theirs.evaluate(x.numpy() * np.eye(problem.n)[0])
    assert problem.function(x).numpy() == pytest.approx(plain)


def test_every_method_gets_a_column(capsys):
    others.main(["--problems", "WFG2, m = 2", "--seconds", "0.05", "--seeds", "1"])
    assert capsys.readouterr().out.count("of 1, ahead on") == len(others.OURS)
