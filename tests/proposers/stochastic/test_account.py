import time

import pytest
from torch import nn

from tests.cases import TwoTargets, regression
from torchfront import FPD_NMT
from torchfront.optim.costs import Costs
from torchfront.proposers.stochastic.account import Account


@pytest.fixture
def problem():
    """A training step on a tenth of the rows costs a fifth of an evaluation."""
    return FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression(100), batch_size=10)._parts.problem


def test_evaluations_are_shared_by_runs_after_their_scores_and_the_reserve(problem):
    problem.budget.renew(used=0, limit=31)
    account = Account(costs := Costs(problem, problem), problem.budget, reserve=1)
    assert account.affordable_steps(runs=2, scores=3) == pytest.approx((15 - 3) * 5)
    account.pay(costs.training_step, 50)
    assert (account.work, account.affordable_steps()) == pytest.approx((50, 100))
    account.end_run(150)
    assert not problem.budget.out_of_evaluations
    account.end_run(250)
    assert problem.budget.out_of_evaluations


def test_a_deadline_is_met_at_the_measured_pace(problem, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    problem.budget.renew(used=0, deadline=10)
    account = Account(costs := Costs(problem, problem), problem.budget, reserve=0)
    with account.timing():
        assert problem.budget.deadline < 1  # Nothing is known of the pace yet.
        now[0] += 0.5
        account.pay(costs.training_step, 20)
    assert account.affordable_steps() == pytest.approx(9.5 * 40)


@pytest.mark.parametrize("steps", [20, 30, 100, 1000])
def test_the_length_of_a_run_follows_from_its_work(problem, steps):
    costs = Costs(problem, problem)
    assert costs.steps_within(costs.of_run(steps)) == pytest.approx(steps, abs=costs.score.work)
