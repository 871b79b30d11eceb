import numpy as np
import pytest
import torch

from torchfront.optim.lagrangian import Lagrangian, next_multipliers
from torchfront.optim.scalarization import Scalarization

LOWER, UPPER = np.array([-np.inf, 0, -1, 2]), np.array([1, np.inf, 1, 2])


def test_its_derivatives_are_those_of_the_textbooks_form():
    rng = np.random.default_rng(0)
    weights, penalty, multipliers = rng.random((9, 2)), rng.random((9, 4)), rng.normal(size=(9, 4))
    outputs = torch.tensor(2 * rng.normal(size=(9, 6)), requires_grad=True)
    shifted = outputs[:, 2:] + torch.tensor(multipliers / penalty)
    excess = shifted - shifted.clamp(torch.tensor(LOWER), torch.tensor(UPPER))
    expected = (torch.tensor(weights) * outputs[:, :2]).sum(1)
    expected = expected + (torch.tensor(penalty) * excess**2).sum(1) / 2
    lagrangian = Lagrangian(Scalarization.weighted_sum(weights), LOWER, UPPER, penalty, multipliers)
    value, slopes = lagrangian(outputs.detach().numpy())
    np.testing.assert_allclose(value, expected.detach())
    np.testing.assert_allclose(slopes, torch.autograd.grad(expected.sum(), outputs)[0], atol=1e-12)


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_the_multipliers_converge_to_those_of_the_kkt_point(array):
    """That of |x - target|² / 2 within the limits is the target's distance from them."""
    target, lower, upper = array([3.0, -2.0, 0.5, 1.0]), array(LOWER), array(UPPER)
    x, multipliers, penalty = target * 0, target * 0, target * 0 + 2
    for _ in range(30):
        for _ in range(50):
            x = x - (x - target + next_multipliers(multipliers, penalty, x - upper, x - lower)) / 4
        multipliers = next_multipliers(multipliers, penalty, x - upper, x - lower)
    np.testing.assert_allclose(multipliers, [2, -2, 0, -1], atol=1e-6)
