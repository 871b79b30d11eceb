import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, regression
from torchfront import FPD
from torchfront.search.stochastic.origin import Origin
from torchfront.search.stochastic.shampoo import Rates, Shampoo


def start(rates):
    model = TwoTargets(nn.Sequential(nn.Linear(3, 3, bias=False), nn.Linear(3, 1))).double()
    optimizer = FPD(model, data=tuple(column.double() for column in regression()))
    inner, point = optimizer._parts, optimizer.front.points[0]
    return Shampoo(
        point, Origin(point, torch.ones_like(point)), inner.function, inner.box, rates
    ), point


def test_the_first_step_of_a_matrix_is_its_orthogonalised_gradient():
    shampoo, point = start(Rates(step=0.1, decay=0.0))
    left, right = (torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0] for _ in range(2))
    gradient = torch.zeros_like(point)
    gradient[:9] = (left * torch.tensor([3.0, 2.0, 1.0]) @ right).flatten()
    shampoo.step(gradient)
    step = (point - shampoo.point)[:9].view(3, 3)
    np.testing.assert_allclose(step / torch.linalg.matrix_norm(step, 2), left @ right, atol=5e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_steps_ignore_the_gradients_scale_and_spare_what_has_no_gradient(factor):
    (plain, point), gradients = start(Rates(0.1, 0.01)), torch.randn(30, 13, dtype=torch.float64)
    torch.manual_seed(0)
    scaled, _ = start(Rates(0.1, 0.01))
    gradients[:, 9:12] = 0
    for gradient in gradients:
        plain.step(gradient)
        scaled.step(factor * gradient)
    torch.testing.assert_close(scaled.mean, plain.mean)
    assert (plain.point == point).tolist() == [False] * 9 + [True] * 3 + [False]
