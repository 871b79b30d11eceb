"""Objectives with known fronts, and checks that several test files share."""

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, problems


def bowls(x):
    """The Pareto set is the segment from (-1, ..., -1) to (1, ..., 1)."""
    return {"left": (x + 1).square().mean(), "right": (x - 1).square().mean()}


def distance_from_bowls_front(values):
    """On the front, the objectives' square roots add up to 2."""
    return (values.sqrt().sum(1) - 2).abs().max().item()


def corners(m):
    """The squared distances from m unit vectors; the Pareto set is their simplex."""
    return lambda x: (x - torch.eye(m, len(x), dtype=x.dtype, device=x.device)).square().sum(1)


def mean_gradient(jacobians, points):
    """A user's direction, which is sometimes no descent direction at all."""
    return -0.3 * jacobians.mean(1)


def on_problem(name, n, build=FPD_NMT, **options):
    problem = problems.get(name, n=n)
    return build(problem, **{"x0": problem.x0, "bounds": problem.bounds, **options})


class TwoTargets(nn.Module):
    """One output that two targets pull in opposite ways."""

    def __init__(self, net=None):
        super().__init__()
        self.net = net or nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x, y):
        errors = (self.net(x) - y).square().mean(0)
        return {"a": errors[0], "b": errors[1]}


def regression(rows=50, seed=0):
    x = torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed))
    return x, torch.stack([x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]], dim=1)


def loader(rows=50, **options):
    return DataLoader(TensorDataset(*regression(rows)), **{"batch_size": 16, **options})


def seeded_run(case, **options):
    """Build the same optimizer in any process."""
    torch.manual_seed(0)
    if case == "problem":
        return on_problem("CEC09_4", 6, max_points=20, **options)
    if case == "published":
        return on_problem("CEC09_1", 5, FPD_NMT.as_published, **options)
    net = nn.Sequential(
        nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(), nn.Linear(4, 1)
    ).train(case in ("stochastic", "early stopping"))
    data = loader(shuffle=True, batch_size=25) if case == "minibatch" else regression()
    options["early_stopping"] = case == "early stopping"
    return FPD_NMT(TwoTargets(net), data=data, max_points=20, **{"solver": "native", **options})


def is_stochastic(optimizer):
    """Make a step, and say whether minibatch training took it."""
    optimizer.step()
    return "training" in optimizer.state_dict()["search"]


def weakly_dominates(a, b):
    """Return the table whose entry i, j says that a[i] <= b[j] in every objective."""
    return (np.asarray(a)[:, None] <= np.asarray(b)[None]).all(2)


def assert_nondominated(values):
    assert (weakly_dominates(values, values) == np.eye(len(values), dtype=bool)).all()


def assert_reference_set(reference_set, front):
    """Definition 3."""
    assert_nondominated(reference_set)
    table = weakly_dominates(front, reference_set)
    assert table.any(0).all(), "(b): a reference point is not covered by the front"
    assert table.any(1).all(), "(c): a member covers no reference point"


def assert_same_bits(a, b):
    assert torch.equal(a.points, b.points)
    assert torch.equal(a.values, b.values)


def assert_no_worse(front, earlier):
    assert_nondominated(front.values)
    assert (front.values.min(0).values <= earlier.values.min(0).values).all()
