import numpy as np
import pytest
import torch
from torch import nn

from torchfront.base.box import Box
from torchfront.evaluation.problem import CountedProblem
from torchfront.models.function import Function
from torchfront.models.layout import Layout
from torchfront.optim.hyperparameters import OWN_EXPONENT, WHITENING, Hyperparameters
from torchfront.optim.minibatch import FRESH, MinibatchOptimizer
from torchfront.optim.origin import Origin


class Runs:
    """An optimizer that takes and gives flat tensors ``[S, n]``."""

    def __init__(self, settings, model=None, bounds=None, state=FRESH):
        torch.manual_seed(0)
        model = model or nn.Sequential(nn.Linear(3, 3, bias=False), nn.Linear(3, 1))
        self._layout = layout = Layout.of(model.double())
        self.start = point = layout.flatten(model.state_dict())
        function, origin = Function(model, layout, point.device), Origin(point, point * 0 + 1, [])
        starts, moving = point.repeat(len(settings), 1), range(len(layout.names))
        problem = CountedProblem.plain(function, None, Box.parse(bounds, point))
        self._optimizer = MinibatchOptimizer(starts, settings, origin, problem, moving, state)
        self.state = self._optimizer.state

    def step(self, gradients):
        pieces = zip(*map(self._layout.split, gradients), strict=True)
        self._optimizer.step(dict(enumerate(map(torch.stack, pieces))))

    @property
    def points(self):
        return torch.cat([x.flatten(1) for x in self._optimizer.weights], dim=1)

    @property
    def means(self):
        return torch.stack(self._optimizer.means())


def with_embedding():
    return nn.Sequential(nn.Embedding(2**14, 4), nn.Linear(4, 1))


def test_the_first_step_of_a_matrix_is_its_orthogonalised_gradient():
    runs = Runs([Hyperparameters(learning_rate=0.1, weight_decay=0.0)])
    left, right = (torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0] for _ in range(2))
    gradient = torch.zeros_like(runs.start)
    gradient[:9] = (left * torch.tensor([3.0, 2.0, 1.0]) @ right).flatten()
    runs.step(gradient[None])
    step = (runs.start - runs.points[0])[:9].view(3, 3)
    np.testing.assert_allclose(step / torch.linalg.matrix_norm(step, 2), left @ right, atol=5e-3)


def test_whitening_waits_for_enough_gradients():
    runs = Runs([Hyperparameters(0.01, 0.0, exponent) for exponent in (OWN_EXPONENT, WHITENING)])
    left, right = (torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64))[0] for _ in range(2))
    gradient, sizes = torch.zeros_like(runs.start), torch.tensor([3.0, 2.0, 1.5]).double()
    gradient[:9] = (left * sizes @ right).flatten()
    for _ in range(119):
        runs.step(gradient.expand(2, -1))
    torch.testing.assert_close(*(before := runs.points))
    runs.step(gradient.expand(2, -1))
    # Both factors have the eigenvalues sizes², so the exponent 1/2 leaves 1 / sizes. Each row
    # then gets a length of its own.
    step, expected = (before - runs.points)[1, :9].view(3, 3), left / sizes @ right
    assert torch.cosine_similarity(step, expected).min() > 0.999


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_steps_ignore_the_gradients_scale_and_spare_what_has_no_gradient(factor):
    plain, scaled = (Runs([Hyperparameters(0.1, 0.01)]) for _ in range(2))
    gradients = torch.randn(30, 1, 13, dtype=torch.float64)
    gradients[..., 9:12] = 0
    for gradient in gradients:
        plain.step(gradient)
        scaled.step(factor * gradient)
    torch.testing.assert_close(scaled.means, plain.means)
    assert (plain.points[0] == plain.start).tolist() == [False] * 9 + [True] * 3 + [False]


def test_runs_in_a_batch_move_as_each_would_alone():
    settings = [Hyperparameters(0.1, 0.01), Hyperparameters(0.02, 0.0), Hyperparameters(0.3, 0.1)]
    together, *alone = (
        Runs(some, with_embedding()) for some in [settings, *([x] for x in settings)]
    )
    for step in range(20):
        gradients = torch.randn(3, len(together.start), dtype=torch.float64) + 1
        gradients[0] *= torch.nan if step == 7 else 1
        for runs, own in zip([together, *alone], [gradients, *gradients[:, None]], strict=True):
            runs.step(own)
    assert together.means.isfinite().all()
    torch.testing.assert_close(together.means, torch.cat([one.means for one in alone]))


def test_a_large_table_reaches_a_minimum_within_its_bounds_and_spares_unseen_rows():
    runs, seen = Runs([Hyperparameters(0.05, 1e-3)], with_embedding(), bounds=(-6, 6)), slice(400)
    target = torch.linspace(-8, 8, 400, dtype=torch.float64)
    for _ in range(250):
        gradient = torch.zeros_like(runs.points)
        gradient[:, seen] = (runs.points[:, seen] - target) * (torch.rand(100, 1) < 0.5).repeat(
            1, 4
        ).flatten()
        runs.step(gradient)
    (mean,) = runs.means
    assert (mean[seen] - target.clamp(-6, 6)).abs().mean() < 0.1
    assert 5.9 < runs.points.abs().max() <= 6
    assert torch.equal(mean[400:], runs.start[400:])


def test_a_run_goes_on_from_its_state_as_if_it_had_not_paused():
    settings = [Hyperparameters(0.1, 0.0)]
    unbroken = Runs(settings, with_embedding())
    gradients = torch.randn(135, 1, len(unbroken.start), dtype=torch.float64)
    for gradient in gradients[:119]:
        unbroken.step(gradient)
    # Both take Shampoo's roots anew in the next step.
    resumed = Runs(settings, with_embedding(), state=unbroken.state(0))
    for gradient in gradients[119:]:
        unbroken.step(gradient)
        resumed.step(gradient)
    torch.testing.assert_close(resumed.means, unbroken.means)
