"""Parts of a training set-up beside the model: loss modules, hooks, surrogates and autocast."""

import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, bowls, is_stochastic, regression
from torchfront import FPD_NMT, Front, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


class Decay(nn.Module):
    """The residual of u' + k u = 0, whose coefficient is unknown."""

    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(0.1))

    def forward(self, net, t, measured):
        u = net(t.requires_grad_())
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope + self.k * u).square().mean(), (u - measured).square().mean()


def small():
    return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))


def test_a_losss_parameters_are_trained_and_the_model_still_loads_alone(tmp_path):
    t = torch.linspace(0, 1, 30)[:, None]
    objectives, data = Objectives(small(), Decay()), (t, (-2 * t).exp())
    FPD_NMT(objectives, data=data, bounds={"fn.k": (0, 5)}).run(6).save(tmp_path / "front.pt")
    front = Front.load(tmp_path / "front.pt")
    best = int(front.values.sum(1).argmin())
    assert objectives.fn.k.item() == pytest.approx(0.1)
    assert front.load_into(objectives, best).fn.k.item() == pytest.approx(2, abs=0.03)
    torch.testing.assert_close(torch.stack(objectives(*data)), front.values[best])

    model = small()
    model.load_state_dict(front.state_dict(best))
    torch.testing.assert_close(front.load_into(small(), best)(t), model(t))
    fresh = Objectives(small(), Decay())
    torch.testing.assert_close(front.evaluate(fresh, data).values, front.values)
    torch.testing.assert_close(FPD_NMT(fresh, data=data, init=front).front.values, front.values)
    misfit = Objectives(small(), lambda net, t, u: (net(t) - u).square().mean())
    torch.testing.assert_close(front.evaluate(misfit, data).values[:, 0], front.values[:, 1])


def test_starts_and_bounds_as_long_as_the_model_leave_the_loss_as_it_is():
    t, model = torch.ones(3, 1), small()
    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    for init in (weights, model.state_dict(), model):
        options = {"init": init, "bounds": (weights, weights), "data": (t, t)}
        start = FPD_NMT(Objectives(small(), Decay()), **options).front.points[0]
        assert start.tolist() == pytest.approx([*weights.tolist(), 0.1])


def test_a_parameter_from_elsewhere_gets_a_warning_unless_it_is_frozen():
    other = nn.Linear(3, 2, bias=False)
    objectives = Objectives(nn.Linear(3, 1), lambda net, x, y: (net(x) - other(x)).square().mean(0))
    with pytest.warns(UserWarning, match=r"parameters of the shapes \[\[2, 3\]\].* untrained"):
        FPD_NMT(objectives, data=regression())
    other.requires_grad_(False)
    FPD_NMT(objectives, data=regression())


@pytest.mark.parametrize(
    "options",
    [
        {"evaluator": "vmap"},
        {"evaluator": "loop"},
        {"search": None},
        {"batch_size": 16},
        {"early_stopping": True},
    ],
)
def test_weights_that_a_hook_masks_stay_as_they_are(options):
    net, mask = nn.Linear(3, 2), torch.tensor([[1.0, 0, 1], [1, 1, 0]])
    net.weight.register_hook(lambda gradient: gradient * mask)
    optimizer = FPD_NMT(TwoTargets(net), data=regression(), max_points=10, **options)
    start, front = optimizer.front.values, optimizer.run(2)
    assert front.values[:, 1].min() < 0.1 * start[0, 1]
    for member in range(len(front)):
        assert torch.equal(front.state_dict(member)["net.weight"][mask == 0], net.weight[mask == 0])


def test_a_hook_that_needs_grad_gets_a_warning():
    net = nn.Linear(3, 1)
    net.bias.register_post_accumulate_grad_hook(lambda parameter: None)
    with pytest.warns(UserWarning, match=r"post-accumulate hooks of \['net.bias'\]"):
        FPD_NMT(TwoTargets(net), data=regression())


class Bent(nn.Module):
    def __init__(self, bend):
        super().__init__()
        self.bend = bend

    def forward(self, x):
        return self.bend(x)


def bent(bend, *more):
    return TwoTargets(nn.Sequential(nn.Linear(3, 6), Bent(bend), *more, nn.Linear(6, 1)))


@pytest.mark.parametrize("rows", [50, 3000])
@pytest.mark.parametrize("step", [torch.sign, torch.round])
def test_a_straight_through_estimator_is_trained_by_minibatch_steps(step, rows):
    model = bent(lambda x: x + (step(x) - x).detach())
    optimizer = FPD_NMT(model, data=regression(rows))
    assert is_stochastic(optimizer)
    assert optimizer.front.values.amin(0).max() < 0.8
    with pytest.warns(UserWarning, match="is not the slope of its values"):
        FPD_NMT(model, data=regression(rows), search=None)


@pytest.mark.parametrize("more", [(), (nn.Dropout(0.2),)])
@pytest.mark.parametrize("strength", [1.0, 0.1])
def test_a_reversed_gradient_is_named(strength, more):
    model = bent(lambda x: (1 + strength) * x.detach() - strength * x, *more)
    with pytest.warns(UserWarning, match="points downhill, as under gradient reversal"):
        FPD_NMT(model, data=regression())


@pytest.mark.parametrize(
    "bend", [torch.relu, torch.abs, lambda x: (30 * x).sin(), lambda x: x.clamp(-0.1, 0.1)]
)
def test_kinks_and_bends_are_not_taken_for_surrogates(bend):
    for seed in range(10):
        data = regression(rows=2 + 5 * seed, seed=seed)
        assert not FPD_NMT(bent(bend), data=data, evaluator="loop")._parts.stochastic


@pytest.mark.parametrize("early", [False, True])
def test_an_outer_autocast_applies_to_forward_alone(early):
    dtypes = set()

    def losses(net, x, y):
        dtypes.add((out := net(x)).dtype)
        return (out.float() - y).square().mean(0)

    objectives = Objectives(nn.Linear(3, 1), losses)
    with torch.autocast("cpu", torch.bfloat16):
        front = FPD_NMT(
            objectives, data=regression(), validation=regression(), early_stopping=early
        ).run(2)
        torch.testing.assert_close(front.evaluate(objectives, regression()).values, front.values)
        exact = FPD_NMT(bowls, x0=torch.tensor([3.0, -2.0])).run(2)
    assert dtypes == {torch.bfloat16}
    assert front.values.amin(0).max() < 0.05
    assert torch.equal(exact.points, FPD_NMT(bowls, x0=torch.tensor([3.0, -2.0])).run(2).points)


def test_a_bfloat16_base_is_refused_with_advice_that_works():
    def losses(net, x, y):
        return (net(x).float() - y).square().mean(0)

    net, (x, y) = nn.Sequential(nn.Linear(3, 8), nn.Linear(8, 1)).bfloat16(), regression()
    net[0].requires_grad_(False)
    objectives, data = Objectives(net, losses), (x.bfloat16(), y)
    with pytest.raises(
        TypeError, match=r"bfloat16 for \['1.weight', '1.bias'\]; frozen layers may"
    ):
        FPD_NMT(objectives, data=data)
    net[1].float()
    with pytest.raises(RuntimeError, match="BFloat16.*torch.autocast"):
        FPD_NMT(objectives, data=data)
    with torch.autocast("cpu", torch.bfloat16):
        front = FPD_NMT(objectives, data=data, max_points=5).run(2)
        rounded = front.evaluate(Objectives(net, lambda *call: losses(*call).bfloat16()), data)
    assert front.values.amin(0).max() < 0.2
    torch.testing.assert_close(rounded.values, front.values.bfloat16())


def test_complex_numbers_are_refused_as_such_with_advice_that_works():
    z = torch.randn(20, 3, dtype=torch.cfloat)
    with pytest.raises(TypeError, match="'weight' must be real.*view_as_complex"):
        FPD_NMT(Objectives(nn.Linear(3, 1, dtype=torch.cfloat), lambda net: 0))
    with pytest.raises(TypeError, match="x0 must be real"):
        FPD_NMT(bowls, x0=z)
    with pytest.raises(TypeError, match="objectives must be real"):
        FPD_NMT(lambda x: x * 1j, x0=[1.0, 2.0])

    def losses(net):
        return (z @ torch.view_as_complex(net.weight)[:, None] - z[:, :2]).abs().square().mean(0)

    assert (
        FPD_NMT(Objectives(nn.Linear(2, 3, bias=False), losses)).run(2).values.amin(0).max() < 1e-2
    )
