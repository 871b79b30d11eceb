import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, regression
from torchfront import FPD_NMT, Objectives
from torchfront.loading.batch import Batch
from torchfront.models.ensemble import Ensemble
from torchfront.models.function import Function
from torchfront.models.layout import Layout

both_ways = pytest.mark.parametrize("vectorized", [False, True])


def step(models, weights, vectorized, data=None, **options):
    """Return the gradients and the buffers of members like ``models`` after one training step."""
    layout = Layout.of(models[0])
    function = Function(models[0], layout, torch.device("cpu"))
    stacked = [torch.stack(same) for same in zip(*(x.parameters() for x in models), strict=True)]
    with function.open(noise=1, training=True):
        ensemble = Ensemble(function, stacked, [{}] * len(models), vectorized)
        gradients = ensemble.gradients(Batch(data or regression(), 1), lambda _: weights, **options)
        return list(gradients.values()), ensemble.own_buffers()


@both_ways
def test_each_member_gets_the_gradients_and_buffers_of_plain_training(vectorized):
    models = [TwoTargets(nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1))) for _ in range(3)]
    gradients, buffers = step(models, weights := torch.rand(3, 2), vectorized)
    for i, model in enumerate(models):
        (torch.stack(list(model(*regression()).values())) @ weights[i]).backward()
        torch.testing.assert_close([x[i] for x in gradients], [x.grad for x in model.parameters()])
        torch.testing.assert_close(buffers[i], dict(model.named_buffers()))


@both_ways
def test_equal_members_draw_their_own_noise(vectorized):
    model = TwoTargets(nn.Sequential(nn.Dropout(), nn.Linear(3, 1)))
    (gradient, _), _ = step([model, model], torch.ones(2, 2), vectorized)
    assert not torch.allclose(gradient[0], gradient[1])


def test_what_one_member_writes_to_its_batch_or_its_weights_reaches_no_other():
    def outputs(net, ids, y):
        return (net(ids) - y.add_(1)).square().mean(0)

    model = Objectives(nn.Embedding(5, 2, max_norm=0.5), outputs)
    (gradient,), _ = step([model] * 3, torch.ones(3, 2), False, (torch.arange(5), torch.ones(5, 2)))
    assert torch.equal(gradient[0], gradient[2])


@both_ways
def test_an_undefined_output_leaves_the_others_gradient_alone(vectorized):
    def outputs(net, x, y):
        losses, none = (net(x) - y).square()[:, 0], torch.zeros(len(x))
        return losses.mean(), (losses * none).sum() / none.sum()

    model = Objectives(nn.Linear(3, 1), outputs)
    (gradient, _), _ = step([model] * 2, torch.eye(2)[[0, 0]], vectorized, skip_undefined=True)
    model(*regression())[0].backward()
    torch.testing.assert_close(gradient[1], model.model.weight.grad)


def test_a_run_under_vmap_repeats_and_is_as_good_as_the_loop(short_steps):
    model = TwoTargets(nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.1), nn.Linear(8, 1)))
    first, again, loop = (
        FPD_NMT(model, data=regression(), evaluator=name).run(2)
        for name in ("vmap", "vmap", "loop")
    )
    assert_same_bits(first, again)
    assert first.hypervolume((5, 5)) == pytest.approx(loop.hypervolume((5, 5)), rel=0.03)


def test_a_batch_that_vmap_refuses_is_left_to_the_loop(short_steps):
    def outputs(net, x, y):
        batched.append(torch.func.debug_unwrap(net.weight) is not net.weight and net.training)
        if net.training and sum(batched) > 5:
            net.bias.item()
        return (net(x) - y).square().mean(0)

    batched, net = [], nn.Linear(3, 1)
    front = FPD_NMT(
        Objectives(net, outputs), data=regression(), batch_size=10, evaluator="vmap"
    ).run(2)
    assert sum(batched) > 5
    assert front.values.min(0).values.max() < 0.1
