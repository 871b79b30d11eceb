"""A ``LinAlgError`` at a trial point is the same as a NaN there."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import assert_same_bits, bowls, regression
from torchfront import FPD_NMT, Objectives


def barrier(x, raises):
    """Return -log(1 - |x|² / 4), by the factorisation of a matrix that is definite for |x| < 2."""
    matrix = torch.eye(len(x), dtype=x.dtype) - x.outer(x) / 4
    if raises:
        return -2 * torch.linalg.cholesky(matrix).diagonal().log().sum()
    root, failed = torch.linalg.cholesky_ex(matrix)
    return -2 * root.diagonal().log().sum() * torch.where(failed > 0, torch.nan, 1)


def within_barrier(raises):
    return lambda x: [10 * value + barrier(x, raises) for value in bowls(x).values()]


@pytest.mark.parametrize("evaluator", ["loop", "vmap"])
@pytest.mark.parametrize("search", [None, "auto"])
def test_the_front_is_that_of_a_nan(search, evaluator):
    options = {"x0": [1.4, -1.4], "search": search, "evaluator": evaluator}
    raising, silent = (FPD_NMT(within_barrier(x), **options).run(3) for x in (True, False))
    assert raising.points.norm(dim=1).max() < 2
    assert raising.hypervolume([50, 50]) == pytest.approx(silent.hypervolume([50, 50]), rel=1e-3)
    if search is None and evaluator == "loop":
        assert_same_bits(raising, silent)


@pytest.mark.parametrize("evaluator", ["loop", "vmap"])
def test_minibatch_training_goes_on_after_one(evaluator):
    failures = []

    def losses(net, x, y):
        try:
            return (net(x) - 2 * y).square().mean(0) + barrier(net.weight[0], True) / 100
        except torch.linalg.LinAlgError:
            failures.append(None)
            raise

    objectives = Objectives(nn.Linear(3, 1), losses)
    optimizer = FPD_NMT(objectives, data=regression(), batch_size=10, evaluator=evaluator)
    start, front = optimizer.front.values, optimizer.run(1)
    assert failures
    assert (front.values.amin(0) < 0.6 * start).all()
    torch.testing.assert_close(front.evaluate(objectives, regression()).values, front.values)


def test_numpys_error_counts_too():
    def objectives(x):
        np.linalg.cholesky(4 - x.detach().square().sum().view(1, 1).numpy())
        return [10 * value for value in bowls(x).values()]

    assert FPD_NMT(objectives, x0=[1.4, -1.4]).run(4).values.amin(0).max() < 1e-3


def test_at_the_start_and_in_evaluate_it_reaches_the_user():
    with pytest.raises(torch.linalg.LinAlgError):
        FPD_NMT(within_barrier(True), x0=[2.0, 2.0])
    with pytest.raises(torch.linalg.LinAlgError):
        FPD_NMT(bowls, x0=[2.0, 2.0]).front.evaluate(within_barrier(True))
