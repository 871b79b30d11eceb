import math

import pytest

from torchfront.base.kinds import Kind
from torchfront.proposers.proposer import Proposer
from torchfront.proposers.scheduler import Scheduler, Share, divide

A, B, C = list(Kind)[:3]


class Needing(Proposer):
    def __init__(self, kind, least=0):
        self.kinds, self._least = (kind,), least

    def wants(self, work, share):
        return max(work, self._least)

    def __call__(self, context):
        return iter(())


def test_what_the_floors_leave_goes_by_credited_gains():
    shares = {A: Share(0.3, credit=1), B: Share(0.1, credit=0.5), C: Share(0.1)}
    assert divide(shares, {A: 1, B: 8, C: 99}) == pytest.approx({A: 0.4, B: 0.5, C: 0.1})
    assert divide(shares, {}) == pytest.approx({A: 0.6, B: 0.2, C: 0.2})
    assert divide({}, {}) == {}


def test_a_step_grows_with_the_run_between_its_limits():
    works = [Scheduler({A: 1}, done, 100, 900).allotment(A).work for done in (0, 500, 1000, 1e9)]
    assert (works[0], works[2] / works[1], works[3]) == (100, 2, 900)


def spend(budget, overruns=(1, 1)):
    """Return what each of two proposers spends, and whether the step was the last."""
    scheduler, spent = Scheduler({A: 0.9, B: 0.1}, 0, 100, 100), []
    turns = scheduler.turns([Needing(A), Needing(B, least=30)], lambda: budget - sum(spent))
    for (_, allotment), factor in zip(turns, overruns, strict=True):
        spent.append(factor * allotment.work)
    return spent, scheduler.last


@pytest.mark.parametrize("budget", [181, math.inf])
def test_each_proposer_gets_its_share_or_the_least_that_it_can_use(budget):
    assert spend(budget) == ([90, 30], False)


@pytest.mark.parametrize("budget", [0, 12, 120, 179])
def test_a_last_step_divides_all_that_is_left_by_the_shares(budget):
    assert spend(budget) == (pytest.approx([0.9 * budget, 0.1 * budget]), True)


def test_an_overrun_is_taken_from_those_that_follow():
    assert spend(100, overruns=(1.1, 1)) == (pytest.approx([99, 1]), True)
