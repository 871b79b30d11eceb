"""Objectives that take many points at once, and those that only seem to."""

import pytest
import torch

from tests.cases import TwoTargets, distance_from_bowls_front, regression
from torchfront import FPD_NMT


def rowwise(x):
    return {"left": (x + 1).square().mean(-1), "right": (x - 1).square().mean(-1)}


def assert_true_values(front, objectives):
    expected = torch.stack([torch.stack(list(objectives(x).values())) for x in front.points])
    torch.testing.assert_close(front.values, expected)


def test_a_function_that_checks_its_input_gets_batches():
    rows = []

    def checked(x):
        if not x.isfinite().all():
            raise ValueError("not finite")
        rows.append(len(x) if x.ndim == 2 else 0)
        return rowwise(x)

    optimizer = FPD_NMT(checked, x0=[3.0, -2.0])
    report = optimizer.step()
    assert len(rows) < report.evaluations / 3 < sum(rows)
    assert distance_from_bowls_front(optimizer.run(3).values) < 1e-2


@pytest.mark.parametrize("checks_input", [False, True])
@pytest.mark.parametrize("starts", [[[3.0, 2.0]], [[3.0, 2.0], [-1.0, -1.0], [1.0, 1.0]]])
def test_rows_that_mix_only_far_from_the_start_leave_no_wrong_value(checks_input, starts):
    def mixing(x):
        assert not checks_input or x.isfinite().all()
        penalty = (0.5 - x.min()).relu()  # In a batch this is the least of all rows.
        return {name: value + penalty for name, value in rowwise(x).items()}

    optimizer = FPD_NMT(mixing, x0=starts, max_points=10)
    assert_true_values(optimizer.front, mixing)
    front = optimizer.run(2)
    assert_true_values(front, mixing)
    assert (front.points < 0.5).any()


def test_a_branch_that_fails_on_some_batches_is_taken_point_by_point():
    def branching(x):
        return rowwise(x) if x.min() > 0 or x[..., 0] > -9 else None

    front = FPD_NMT(branching, x0=[3.0, 2.0], bounds=(-5, 5), max_points=10).run(2)
    assert_true_values(front, branching)
    assert front.values[:, 0].min() < 0.1


@pytest.mark.parametrize("form", [dict, lambda named: torch.stack(list(named.values()), 1)])
def test_a_function_of_batches_alone_works_when_it_is_named_so(form):
    def columns(x):
        return form(rowwise(x[:, :2]))

    front = FPD_NMT(columns, x0=[3.0, -2.0], evaluator="batched").run(4)
    assert distance_from_bowls_front(front.values) < 1e-2
    torch.testing.assert_close(front.evaluate(columns).values, front.values)


@pytest.mark.parametrize(
    ("objectives", "message"),
    [
        (lambda x: torch.stack([x.sum(), x.square().sum()]), r"must map \[N, n\] to \[N, m\]"),
        (lambda x: [x.sum(), x.square().sum()], r"must return a tensor \[3, 2\]"),
        (lambda x: x / x.norm(), "reduction that lacks dim=-1"),
    ],
)
def test_a_function_that_takes_no_batches_is_refused_with_the_cause(objectives, message):
    with pytest.raises(ValueError, match=message):
        FPD_NMT(objectives, x0=[3.0, -2.0], evaluator="batched")


def test_weights_cannot_be_batched():
    with pytest.raises(ValueError, match="is for a function of x"):
        FPD_NMT(TwoTargets(), data=regression(), evaluator="batched")


def test_a_constraint_that_mixes_rows_admits_no_infeasible_member():
    def mixing(x):
        return rowwise(x) | {"low": x.sum(-1).clamp(min=(x.sum(-1).max().clamp(max=1)))}

    def alone(x):
        return mixing(x)["low"]

    optimizer = FPD_NMT(mixing, x0=[3.0, 2.0], constraints={"low": (0, None)}, max_points=5)
    assert min(map(alone, optimizer.run(1).points)) >= -1e-6
