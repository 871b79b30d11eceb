"""The warning that an objective has not been learnt. Any other warning fails these tests."""

import itertools
import time

import pytest
from torch import nn

from tests.cases import TwoTargets, bowls, regression
from torchfront import FPD_NMT, Objectives


def test_a_run_that_ends_too_soon_says_so_once(monkeypatch):
    optimizer = FPD_NMT(TwoTargets(), data=regression(200), early_stopping=True)
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)
    with pytest.warns(UserWarning, match=r"\['a', 'b'\] hardly moved.*too soon") as caught:
        optimizer.run(max_seconds=3)
        optimizer.run(max_seconds=3)
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_validation_rows_that_differ_from_the_training_rows_are_named():
    (x, y), net = regression(200), nn.Linear(3, 2, bias=False)
    nn.init.zeros_(net.weight)
    objectives = Objectives(net, lambda net, x, y: (net(x) - y).square().mean(0))
    optimizer = FPD_NMT(objectives, data=(x, y), validation=(x, -y), early_stopping=True)
    with pytest.warns(UserWarning, match="hardly moved.*does not on the validation rows"):
        optimizer.run()


def test_an_objective_that_ignores_its_gradient_is_named_alone():
    def losses(net, x, y):
        error, other = (net(x) - y)[:, 0].square().mean(), net.bias[1]
        return {"learns": error, "stuck": 1 + (other - other.detach())}

    optimizer = FPD_NMT(Objectives(nn.Linear(3, 2), losses), data=regression(200), batch_size=50)
    with pytest.warns(UserWarning, match=r"^\['stuck'\] hardly moved.*do not follow that gradient"):
        optimizer.run(1)


@pytest.mark.parametrize(
    ("objectives", "options"),
    [
        (lambda x: [1e6 + value for value in bowls(x).values()], {"x0": [3.0]}),
        (lambda x: (1 + x @ x, 2 + x.abs().sum()), {"x0": [0.0]}),
        (lambda x: (x[0], 2 * x[0]), {"x0": [1.0], "bounds": (1, 2)}),
        (lambda x: (x[0], 2 * x[0], x[0]), {"x0": [1.0], "constraints": {"f3": (1, None)}}),
        (lambda x: (x @ x, 1 + 0 * x[0]), {"x0": [1.0]}),
    ],
    ids=["an offset", "at the minimum", "on a bound", "on a limit", "constant"],
)
def test_an_objective_that_cannot_fall_far_gets_no_warning(objectives, options, recwarn):
    FPD_NMT(objectives, **options).run(2)
    assert len(recwarn) == 0
