import numpy as np
import pytest
import torch
from torch import nn

from torchfront.base.box import Box
from torchfront.models.function import Function
from torchfront.models.layout import Layout
from torchfront.search.stochastic.optimizer import Optimizer, large_tables
from torchfront.search.stochastic.origin import Origin
from torchfront.search.stochastic.steps import Rates


class Scouts:
    """An optimizer that takes and gives flat tensors ``[S, n]``."""

    def __init__(self, rates, model=None, bounds=None):
        torch.manual_seed(0)
        model = model or nn.Sequential(nn.Linear(3, 3, bias=False), nn.Linear(3, 1))
        self._layout = layout = Layout.of(model.double())
        self.start = point = layout.flatten(model.state_dict())
        function, origin = Function(model, layout, point.device), Origin(point, point * 0 + 1)
        starts, box = point.repeat(len(rates), 1), Box.parse(bounds, point)
        self._optimizer = Optimizer(starts, rates, origin, function, box, large_tables(function))

    def step(self, gradients):
        pieces = zip(*map(self._layout.split, gradients), strict=True)
        self._optimizer.step([torch.stack(same) for same in pieces])

    @property
    def points(self):
        return torch.cat([x.flatten(1) for x in self._optimizer.weights], dim=1)

    @property
    def means(self):
        return torch.stack(self._optimizer.means())


def with_table():
    return nn.Sequential(nn.Embedding(2**14, 4), nn.Linear(4, 1))


def test_the_first_step_of_a_matrix_is_its_orthogonalised_gradient():
    scouts = Scouts([Rates(step=0.1, decay=0.0)])
    left, right = (torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0] for _ in range(2))
    gradient = torch.zeros_like(scouts.start)
    gradient[:9] = (left * torch.tensor([3.0, 2.0, 1.0]) @ right).flatten()
    scouts.step(gradient[None])
    step = (scouts.start - scouts.points[0])[:9].view(3, 3)
    np.testing.assert_allclose(step / torch.linalg.matrix_norm(step, 2), left @ right, atol=5e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_steps_ignore_the_gradients_scale_and_spare_what_has_no_gradient(factor):
    plain, scaled = (Scouts([Rates(0.1, 0.01)]) for _ in range(2))
    gradients = torch.randn(30, 1, 13, dtype=torch.float64)
    gradients[..., 9:12] = 0
    for gradient in gradients:
        plain.step(gradient)
        scaled.step(factor * gradient)
    torch.testing.assert_close(scaled.means, plain.means)
    assert (plain.points[0] == plain.start).tolist() == [False] * 9 + [True] * 3 + [False]


def test_scouts_in_a_batch_move_as_each_would_alone():
    rates = [Rates(0.1, 0.01), Rates(0.02, 0.0), Rates(0.3, 0.1)]
    together, *alone = (Scouts(some, with_table()) for some in [rates, *([x] for x in rates)])
    for step in range(20):
        gradients = torch.randn(3, len(together.start), dtype=torch.float64) + 1
        gradients[0] *= torch.nan if step == 7 else 1
        for scouts, own in zip([together, *alone], [gradients, *gradients[:, None]], strict=True):
            scouts.step(own)
    assert together.means.isfinite().all()
    torch.testing.assert_close(together.means, torch.cat([one.means for one in alone]))


def test_a_large_table_reaches_a_minimum_within_its_bounds_and_spares_unseen_rows():
    scouts, seen = Scouts([Rates(0.05, 1e-3)], with_table(), bounds=(-6, 6)), slice(400)
    target = torch.linspace(-8, 8, 400, dtype=torch.float64)
    for _ in range(250):
        gradient = torch.zeros_like(scouts.points)
        gradient[:, seen] = (scouts.points[:, seen] - target) * (torch.rand(100, 1) < 0.5).repeat(
            1, 4
        ).flatten()
        scouts.step(gradient)
    (mean,) = scouts.means
    assert (mean[seen] - target.clamp(-6, 6)).abs().mean() < 0.1
    assert 5.9 < scouts.points.abs().max() <= 6
    assert torch.equal(mean[400:], scouts.start[400:])
