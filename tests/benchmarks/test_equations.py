import pytest
import torch
from torch import nn

from benchmarks.equations import __main__ as equations
from benchmarks.equations.tasks import TASKS


@pytest.mark.parametrize("name", TASKS)
def test_the_known_solution_leaves_only_the_noise(name):
    task = TASKS[name]()

    class Exact(nn.Module):
        k = 0.1

        def forward(self, z):
            return task.solution(z)[:, None]

    losses = task.objectives.fn(Exact(), *task.data)
    if name == "shock":  # Its solution is a quadrature.
        assert losses.pop("residual") < 1e-10
    assert losses.pop("readings", torch.tensor(4e-4)).item() == pytest.approx(4e-4, rel=0.3)
    assert max(losses.values()) < 1e-20


def test_the_table_has_the_knee_and_three_weights(capsys):
    equations.main(["--tasks", "oscillator", "--seconds", "0.05", "--seeds", "1"])
    assert capsys.readouterr().out.splitlines()[-1].count("e") == 4
