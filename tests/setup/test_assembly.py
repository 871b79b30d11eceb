"""What people get wrong is named before the first step; what is merely unusual works."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from tests.cases import TwoTargets, bowls, distance_from_bowls_front, loader, regression
from torchfront import FPD, FPD_NMT
from torchfront.base import capacity

X0 = [0.5, 0.25]
NAN = float("nan")


@pytest.mark.parametrize(
    ("objectives", "message"),
    [
        (lambda x: x.sum(), "at least two objectives, got 1"),
        (lambda x: {"loss": x.sum()}, "at least two objectives, got 1"),
        (lambda x: x.repeat(11), "at most 20 objectives"),
        (lambda x: {"a": x.sum(), "b": x}, r"'b' must be a scalar, got shape \[2\]"),
        (lambda x: x.outer(x), r"got shape \[2, 2\]"),
        (lambda x: None, "got NoneType"),
        (lambda x: (x.sum(), "low"), "'f2' must be a scalar tensor, got str"),
        (
            lambda x: {"a": x.sum(), "b": x.prod().detach()},
            "'b' is cut off from the autograd graph",
        ),
        (lambda x: {"a": x.sum(), "b": x.prod().item()}, "'b' is cut off"),
        (lambda x: torch.stack([x.sum().detach(), x.prod()]), "'f1' is cut off"),
        (lambda x: {"a": x.sum(), "b": (-x).log().sum()}, r"no start point has finite.*'b'"),
        (lambda x: x.half(), "float32 or float64, got torch.float16"),
        ("bowls", "must be a module or a function"),
    ],
)
def test_bad_objectives(objectives, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD(objectives, x0=X0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed: variable 0"),
        ({"bounds": (0, [1, NAN])}, "upper side of bounds holds NaN"),
        ({"bounds": ([0, 0, 0], 1)}, r"have shape \[2\], got shape \[3\]"),
        ({"bounds": [(0, 1)] * 3}, "must be a pair"),
        ({"bounds": {"x": (0, 1)}}, "must be a pair"),
        ({"bounds": ("low", 1)}, "lower side of bounds must be None, a number"),
        ({"bounds": (0.3, 1)}, "outside the bounds: variable 1 of point 0 is 0.25"),
        ({"x0": [NAN, 0]}, "x0 must be finite"),
        ({"x0": []}, r"x0 must have shape \[n\] or \[N, n\]"),
        ({"x0": [[1, 2], [3]]}, "x0 must be numbers"),
        ({"x0": torch.zeros(2, dtype=torch.bfloat16)}, "half precision"),
        ({"x0": None}, "a plain function needs x0="),
        ({"init": [X0]}, "not both"),
        ({"reference": {"left": 1, "middle": 1}}, "unknown objective 'middle'"),
        ({"reference": {"left": 1}}, r"no value for the objectives \['right'\]"),
        ({"reference": (1, 2, 3)}, "must hold 2 finite numbers"),
        ({"reference": (1, np.inf)}, "must hold 2 finite numbers"),
        ({"reference": 3}, "one number per objective"),
        *(
            ({name: value}, f"^{name}.* must be")
            for name, values in {
                "memory": [-1, 1.5],
                "alpha0": [0, 2],
                "delta": [1, NAN],
                "gamma": [0, "small"],
                "sigma": [-1, np.inf, lambda step: -1],
                "crowding_quantile": [95],
                "wave_size": [0],
                "max_points": [1, True],
                "search": ["on", True],
                "solver": ["osqp"],
                "evaluator": ["jit"],
                "seed": [-1, None],
            }.items()
            for value in values
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD_NMT(bowls, **{"x0": X0, **options})


@pytest.mark.parametrize(
    "options", [{"max_steps": -1}, {"max_seconds": NAN}, {"max_evals": "9"}, {"callback": 3}]
)
def test_bad_budgets(options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))} must be"):
        FPD(bowls, x0=X0).run(**options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda m: m.requires_grad_(False), {}, "TwoTargets has no trainable parameters"),
        (lambda m: m.half(), {}, "half precision"),
        (lambda m: m.net[0].double(), {}, "share one dtype"),
        (lambda m: m.net.append(nn.LazyLinear(1)), {}, "call the lazy module once"),
        (None, {"bounds": {"net.weight": (0, 1)}}, r"unknown .*\['net.weight'\].*'net.0.weight'"),
        (None, {"bounds": {"net.0.bias": (1, 0)}}, "the bounds of 'net.0.bias' are crossed"),
        (None, {"init": torch.zeros(2, 5)}, "41 columns"),
        (
            None,
            {"init": [TwoTargets(nn.Linear(3, 1)).state_dict()]},
            r"init\[0\] belongs to a model",
        ),
        (None, {"data": loader(0)}, "data is an empty loader"),
        (None, {"data": loader(5, drop_last=True)}, "drop_last=True"),
        (None, {"data": iter(loader())}, "one-shot iterator"),
        (None, {"data": TensorDataset(*regression())}, "wrap it in a DataLoader"),
        (None, {"validation": (batch for batch in loader())}, "validation is a one-shot iterator"),
    ],
)
def test_bad_modules_and_data(change, options, message):
    model = TwoTargets()
    if change:
        change(model)
    with pytest.raises((TypeError, ValueError), match=message):
        FPD(model, **{"data": regression(), **options})


def test_a_changing_number_of_objectives():
    count = 2
    optimizer = FPD(lambda x: x[:count].square(), x0=[1.0, 2.0, 3.0])
    count = 3
    with pytest.raises(ValueError, match="number of objectives changed from 2 to 3"):
        optimizer.step()


def test_a_front_that_cannot_fit_is_refused(monkeypatch):
    with pytest.raises(MemoryError, match="lower max_points"):
        FPD(bowls, x0=torch.zeros(1000), max_points=10**10)
    optimizer = FPD(bowls, x0=torch.zeros(1000), max_points=None)
    monkeypatch.setattr(capacity, "device_memory", lambda device: 200_000)
    with pytest.raises(MemoryError, match="lower max_points"):
        optimizer.run(20)
    assert len(optimizer.front) > 0


@pytest.mark.parametrize(
    "x0",
    [[3, -2], np.array([3, -2]), torch.tensor([3, -2]), np.float32([3, -2])[::-1], [X0] * 5],
)
def test_unusual_starts_work(x0):
    optimizer = FPD_NMT(bowls, x0=x0)
    assert len(optimizer.front) == 1
    assert distance_from_bowls_front(optimizer.run(6).values) < 1e-2


def test_starts_without_finite_values_are_dropped_with_a_warning():
    with pytest.warns(UserWarning, match=r"dropped 1 start points at which \['f2'\]"):
        optimizer = FPD(lambda x: (x.sum(), -x.log().sum()), x0=[[-1.0], [1.0], [2.0]])
    assert optimizer.front.points.tolist() == [[1], [2]]


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize(
    "constant", [lambda x: 3.0, lambda x: torch.tensor(0.0), lambda x: 0 * x[0]]
)
def test_a_constant_objective_works(constant, search):
    front = FPD_NMT(lambda x: {**bowls(x), "flat": constant(x)}, x0=[3.0, -2.0], search=search).run(
        7
    )
    assert len(front) > 10
    assert distance_from_bowls_front(front.values[:, :2]) < 1e-2
    pair = FPD_NMT(lambda x: (constant(x), bowls(x)["left"]), x0=[3.0, -2.0], search=search).run(7)
    np.testing.assert_allclose(pair.points, [[-1, -1]], atol=1e-3)


@pytest.mark.parametrize("search", [None, "auto"])
def test_objectives_that_do_not_conflict_give_their_common_minimum(search):
    def agreeing(x):
        return (x - 1).square().sum(), (x - 1).square().sum().add(1).log()

    optimizer = FPD_NMT(agreeing, x0=[3.0, -2.0], search=search)
    np.testing.assert_allclose(optimizer.run().points, [[1, 1]], atol=1e-3)
    assert optimizer.stop_reason == "converged"


def test_fixed_variables_stay_fixed():
    front = FPD_NMT(bowls, x0=[0.0, 0.5], bounds=([None, 0.5], [None, 0.5])).run(4)
    assert (front.points[:, 1] == 0.5).all()
    assert front.points[[0, -1], 0].tolist() == pytest.approx([-1, 1], abs=1e-3)


def test_a_start_outside_the_bounds_is_named_before_the_objectives_fail_on_it():
    def objectives(x):
        return torch.distributions.Exponential(x).log_prob(torch.ones(2))

    with pytest.raises(ValueError, match="the start is outside the bounds"):
        FPD(objectives, x0=[-1.0, 1.0], bounds=(0.1, 2))
