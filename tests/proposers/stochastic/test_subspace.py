"""The paper's steps move members in every kind of run, where need be in a subspace."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.cases import TwoTargets, loader, regression
from tests.conftest import needs_qpth
from torchfront import FPD_NMT, Objectives
from torchfront.base.box import Box
from torchfront.base.kinds import Kind
from torchfront.directions import simplex
from torchfront.evaluation.problem import CountedProblem
from torchfront.evaluation.subspace import Subspace
from torchfront.loading.data import Data
from torchfront.models.function import Function
from torchfront.models.layout import Layout
from torchfront.sets.member import Member

pytestmark = pytest.mark.usefixtures("short_steps")


def network(*middle):
    return nn.Sequential(nn.Linear(3, 6), *middle, nn.Tanh(), nn.Linear(6, 1))


def with_mean(net, x, y):
    errors = ((out := net(x)) - y).square().mean(0)
    return {"a": errors[0], "b": errors[1], "mean": out.mean()}


LIMITED = {"constraints": {"mean": (0.2, None)}, "max_points": 10}
KINDS = {
    "early stopping": lambda: (TwoTargets(network()), {"early_stopping": True}),
    "dropout": lambda: (TwoTargets(network(nn.Dropout(0.1))), {}),
    "batch norm": lambda: (TwoTargets(network(nn.BatchNorm1d(6))), {"max_points": 10}),
    "batch size": lambda: (TwoTargets(network()), {"batch_size": 8}),
    "loader": lambda: (TwoTargets(network()), {"data": loader(100, batch_size=34, shuffle=True)}),
    "constraints": lambda: (Objectives(network(), with_mean), LIMITED),
    "both": lambda: (Objectives(network(), with_mean), LIMITED | {"early_stopping": True}),
}


@needs_qpth
@pytest.mark.parametrize("kind", KINDS)
def test_every_step_moves_members_along_qpths_directions(kind, monkeypatch, tmp_path):
    calls, solve, reports = [], simplex.qpth_step, []
    monkeypatch.setattr(simplex, "qpth_step", lambda *x, **y: calls.append(None) or solve(*x, **y))
    model, options = KINDS[kind]()
    optimizer = FPD_NMT(model, **{"data": regression(100), **options}, log_dir=tmp_path)
    optimizer.run(3, callback=reports.append)
    assert all(report.processed > 0 and -np.inf < report.stationarity <= 0 for report in reports)
    assert sum(report.line_searches for report in reports) > 0 < len(calls)
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("front/stationarity")
    assert [x.value for x in logged] == pytest.approx([x.stationarity for x in reports])


@pytest.mark.parametrize("kind", ["early stopping", "dropout"])
@pytest.mark.parametrize("budget", [300, 500])
def test_a_last_step_keeps_evaluations_for_them(kind, budget):
    (model, options), reports = KINDS[kind](), []
    optimizer = FPD_NMT(model, data=regression(100), **options)
    optimizer.run(max_evals=budget, callback=reports.append)
    assert all(report.processed > 0 >= report.stationarity for report in reports)
    assert 0.8 * budget < reports[-1].evaluations <= budget + 1


def test_their_members_join_the_front_with_true_values_and_fitting_buffers():
    model, (x, y) = TwoTargets(network(nn.BatchNorm1d(6))), regression(100)
    optimizer = FPD_NMT(model, data=(x + 2, y), search=list(set(Kind) - {Kind.INTERPOLATION}))
    front = optimizer.run(1)
    trained = [
        one["point"] for one in optimizer.state_dict()["search"]["training"]["parents"]["members"]
    ]
    moved = [i for i, at in enumerate(front.points) if not any(map(at.equal, trained))]
    assert moved
    torch.testing.assert_close(front.evaluate(model, (x + 2, y)).values, front.values)
    for member in moved:
        hidden = front.load_into(model, member).net[0](x + 2)
        torch.testing.assert_close(model.net[1].running_mean, hidden.mean(0))


@pytest.mark.parametrize("count", [1, 3, 9])
def test_a_subspace_holds_its_members_and_has_the_slopes_of_its_values(count):
    model = TwoTargets(network(nn.BatchNorm1d(6), nn.Dropout())).double()
    layout, cpu = Layout.of(model), torch.device("cpu")
    function, data = Function(model, layout, cpu), Data([x.double() for x in regression()], cpu)
    weights = torch.randn(count, sum(layout.sizes), dtype=torch.float64)
    problem = CountedProblem.plain(function, data, Box.parse(None, weights[0]))
    subspace = Subspace(
        problem, [Member(point, {}) for point in weights], units=np.array([1.0, 10.0])
    )
    points = subspace.points
    assert points.abs().max() <= 1
    torch.testing.assert_close(torch.stack([subspace.member(z, {}).point for z in points]), weights)
    steps = 1e-6 * torch.eye(points.shape[1], dtype=torch.float64)
    with function.open():
        ahead, behind = (subspace.values(points[0] + x, data.first()) for x in (steps, -steps))
        slopes = subspace.jacobians(points[:1], data.first())[0]
    torch.testing.assert_close(slopes, (ahead - behind).T / 2e-6, rtol=1e-5, atol=1e-7)


def test_on_long_data_gradients_are_taken_on_a_sample():
    sizes = set()

    def losses(net, x, y):
        if (out := net(x)).requires_grad and not net.training:
            out.register_hook(lambda gradient: sizes.add(len(gradient)))
        return (out - y).square().mean(0)

    optimizer = FPD_NMT(Objectives(network(), losses), data=regression(9000), batch_size=64)
    sizes.clear()
    assert optimizer.step().processed > 0
    assert 64 <= max(sizes) <= 1024


def test_a_model_without_a_backward_pass_in_eval_mode_still_trains():
    def losses(net, x, y):
        return ((net(x) if net.training else (100 * net(x)) // 1 / 100) - y).square().mean(0)

    with pytest.warns(UserWarning, match="no backward pass in eval mode") as caught:
        front = FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=regression(), batch_size=20).run(
            3
        )
    assert len(caught) == 1
    assert front.values.amin(0).max() < 0.1
