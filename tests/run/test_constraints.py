"""Runs under constraints, against closed forms and other solvers."""

import numpy as np
import pytest
import torch
from pymoo.problems import get_problem
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import constrained
from tests.cases import assert_nondominated, assert_same_bits, regression
from torchfront import FPD_NMT, Front, Objectives
from torchfront.run.limits import Stall


def ring(x, unit=1.0):
    """On or outside the unit circle, the front of x and y is its first quarter."""
    return {"x": x[..., 0], "radius": unit * x.square().sum(-1), "y": x[..., 1]}


def on_ring(x0=(0.1, 0.2), limits=(1, None), objectives=ring, **options):
    options = {"bounds": (0, 2), "constraints": {"radius": limits}, "max_points": 20} | options
    return FPD_NMT(objectives, x0=x0, **options)


def assert_quarter_circle(front, error=1e-5):
    assert (front.points.norm(dim=1) - 1).abs().max() < error
    angles = torch.atan2(*front.points.T).sort().values
    assert (
        angles.diff(prepend=angles.new_zeros(1), append=angles.new_ones(1) * np.pi / 2).max() < 0.4
    )


@pytest.mark.parametrize(
    ("x0", "unit", "evaluator"),
    [((0.1, 0.2), 1e9, "auto"), ((0, 0), 1.0, "vmap"), ((2, 2), 1e-9, "auto"), ((1, 1), 1, "loop")],
)
def test_an_inequality_holds_from_any_start_in_any_units(x0, unit, evaluator):
    optimizer = on_ring(x0, (unit, None), lambda x: ring(x, unit), evaluator=evaluator)
    front = optimizer.run(10 if evaluator == "loop" else 6)
    assert front.names == ("x", "y")
    torch.testing.assert_close(front.constraints["radius"], ring(front.points, unit)["radius"])
    assert (front.constraints["radius"] >= unit).all()
    assert_quarter_circle(front, error=0.02)
    assert optimizer.closest is None


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_nonlinear_equality_matches_its_closed_form(dtype):
    front = on_ring(torch.tensor([1.5, 1.9], dtype=dtype), (1, 1), maximize=["x", "y"]).run(3)
    assert_quarter_circle(front, error=1e-6)


def test_the_papers_steps_alone_follow_an_equality():
    optimizer = on_ring(limits=(1, 1), search=None)
    assert optimizer.step().stationarity == pytest.approx(0, abs=1e-7)
    assert_quarter_circle(optimizer.run(5))


def in_ball(x):
    return x[..., 0], x[..., 1], x.square().sum(-1)


def test_the_papers_steps_alone_follow_a_curved_boundary(solver):
    options = {"constraints": {"f3": (None, 1)}, "search": None, "solver": solver}
    optimizer, reports = FPD_NMT(in_ball, x0=[0.1, 0.3, 0.5, -0.2], **options), []
    front = optimizer.run(7, callback=reports.append)
    assert reports[0].stationarity < -0.1 < -1e-3 < reports[-1].stationarity
    assert (front.points.norm(dim=1) > 1 - 1e-6).sum() >= 15
    assert (front.values.norm(dim=1) - 1).abs().max() < 1e-3
    assert front.values.amin(0).max() < -0.999


@pytest.mark.parametrize("search", [None, "auto"])
def test_a_run_converges_at_a_kkt_point(search, monkeypatch):
    stall = Stall.of(False, False, 2)._replace(patience=3)
    monkeypatch.setattr(Stall, "of", lambda *run: stall)

    def outputs(x):
        """Both objectives are least at the vertex of the 40 limits, where no gradient is 0."""
        return (x - 2).square().sum(-1), -x.sum(-1), x + x**3

    options = {
        "constraints": {"f3": (None, [2] * 3 + [100] * 37)},
        "bounds": (0, [3] * 3 + [1] * 37),
    }
    optimizer = FPD_NMT(outputs, x0=np.full(40, 0.5), search=search, max_points=2, **options)
    front = optimizer.run(60)
    assert optimizer.stop_reason == "converged"
    assert (front.points - 1).abs().max() < 1e-5


def test_a_matrix_of_limits_is_met_element_by_element():
    upper = torch.linspace(-0.5, 0.5, 24, dtype=torch.float64).view(4, 6)

    def outputs(x):
        cubes = (x + x**3).unflatten(-1, (4, 6))
        return (x - 1).square().sum(-1), (x + 1).square().sum(-1), cubes

    options = {"constraints": {"f3": (None, upper + upper**3)}, "max_points": 10}
    front = FPD_NMT(outputs, x0=np.ones(24), **options).run(3)
    assert front.constraints["f3"].shape == (len(front), 4, 6)
    assert (front.points <= upper.flatten() + 1e-9).all()
    torch.testing.assert_close(front.points[0], upper.flatten(), atol=1e-3, rtol=0)
    assert list(front.to_pandas())[:4] == ["f1", "f2", "f3[0, 0]", "f3[0, 1]"]


def test_a_portfolio_has_cvxpys_risk():
    optimizer, excess = constrained.portfolio(8, seed=0)
    front = optimizer.run(12)
    assert (front.points.sum(1) - 1).abs().max() <= 1e-6
    assert excess(front[::9]) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("name", constrained.PROBLEMS)
def test_the_benchmarks_problems_are_pymoos(name):
    theirs = get_problem(name)
    x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (20, theirs.n_var))
    ours = constrained.PROBLEMS[name](torch.from_numpy(x))
    for found, expected in zip(ours, theirs.evaluate(x, return_values_of=["F", "G"]), strict=True):
        assert torch.stack(found, 1).numpy() == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_a_run_that_finds_nothing_says_why_and_keeps_the_closest(tmp_path, capsys):
    optimizer, reports = on_ring(limits=(9, None), log_dir=tmp_path), []
    with pytest.raises(ValueError, match=r"'radius' is 8, which misses \[9, inf\] by 1;"):
        optimizer.run(2, callback=reports.append, progress=True, checkpoint=tmp_path / "state.pt")
    assert [(r.violation, r.size, r.hypervolume) for r in reports] == [(1, 0, 0)] * 2
    assert "violation 1" in capsys.readouterr().err
    log = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in log.Scalars("front/violation")] == [1, 1]
    assert "best/x" not in log.Tags()["scalars"]
    resumed = on_ring(limits=(9, None))
    resumed.load(tmp_path / "state.pt")
    assert resumed.closest.points.tolist() == optimizer.closest.points.tolist() == [[2, 2]]
    with pytest.raises(ValueError, match="no feasible point is known"):
        _ = resumed.front


def shared_output(net, x, y):
    """The best weights are (1, w, 0) for w in [-1, 1]; a limit on the first moves them all."""
    errors = (net(x) - y).square().mean(0)
    return {
        "a": errors[0],
        "b": errors[1],
        "slope": (net(x) * x[:, :1]).mean() / x[:, 0].square().mean(),
    }


@pytest.mark.parametrize("mode", ["full batch", "loader", "early stopping"])
def test_a_network_reaches_its_limit_from_outside(mode, tmp_path):
    net, rows, held_out = nn.Linear(3, 1, bias=False), regression(400), regression(300, seed=1)
    nn.init.ones_(net.weight)
    model, options = Objectives(net, shared_output), {"data": rows, "max_points": 10}
    if mode == "loader":
        options["data"] = DataLoader(TensorDataset(*rows), 100, shuffle=True)
    if mode == "early stopping":
        options |= {"validation": held_out, "early_stopping": True}
    optimizer, resumed = (
        FPD_NMT(model, constraints={"slope": (None, 0.5)}, **options) for _ in "ab"
    )
    assert optimizer.closest is not None
    optimizer.run(2, checkpoint=tmp_path / "state.pt")
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(front := optimizer.run(1), resumed.run(1))
    again = front.evaluate(model, judged := held_out if mode == "early stopping" else rows)
    torch.testing.assert_close(again.values, front.values)
    torch.testing.assert_close(again.constraints, front.constraints)
    assert_nondominated(front.values)
    assert front.constraints["slope"].max() <= 0.5 + 1e-6
    best = shared_output(lambda x: x[:, :1] / 2, *judged)
    assert front.values.sum(1).min() < 1.1 * (best["a"] + best["b"])
    assert front.values.amin(0).max() < 0.7


def test_files_keep_constraints_and_a_checkpoint_refuses_other_limits(tmp_path):
    optimizer, resumed = on_ring(), on_ring()
    optimizer.run(1, checkpoint=tmp_path / "state.pt").save(tmp_path / "front.pt")
    torch.testing.assert_close(
        Front.load(tmp_path / "front.pt").constraints, optimizer.front.constraints
    )
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(resumed.run(1), optimizer.run(1))
    with pytest.raises(ValueError, match="saved with another constraints="):
        on_ring(limits=(2, None)).load(tmp_path / "state.pt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {"size": (0, 1)}}, r"unknown outputs \['size'\]; there are \['x', 'rad"),
        ({"maximize": ["z"]}, r"maximize names the unknown outputs \['z'\]"),
        ({"maximize": "radius"}, "both maximised and constraints"),
        ({"maximize": True}, "maximize must be the names of objectives"),
        ({"limits": (2, 1)}, r"constraints\['radius'\] are crossed"),
        ({"limits": 1}, r"must be a pair \(lower, upper\)"),
        ({"limits": (np.nan, 1)}, "holds NaN"),
        ({"limits": ([0, 1], None)}, r"has shape \[2\], but the output has shape \[\]"),
        ({"constraints": ["radius"]}, "constraints must be a dict"),
        ({"constraints": {"radius": (1, 2), "x": (0, 1)}}, "two objectives, got 1 beside the con"),
        ({"constraint_tolerance": -1}, "constraint_tolerance must be a number"),
        ({"constraint_tolerance": {"x": 1}}, r"constraint_tolerance names \['x'\]"),
        ({"objectives": lambda x: ring(x) | {"radius": x.sum() > 1}}, "rather than a comparison"),
        ({"objectives": lambda x: ring(x) | {"radius": x.sum().detach()}}, "'radius' is cut off"),
    ],
)
def test_bad_roles_are_refused_with_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        on_ring(**options)
