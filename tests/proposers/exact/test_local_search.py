import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, bowls, regression
from torchfront import FPD_NMT
from torchfront.base.kinds import Kind
from torchfront.optim.local import BoxSolver
from torchfront.optim.scan import SCAN_COST
from torchfront.proposers.exact.local_search import LocalSearch
from torchfront.proposers.exact.search import shares_for

SHARES = {Kind.ENDS: 0.3, Kind.GAPS: 0, Kind.MUTATION: 0.1, Kind.SCAN: 0.2}


def local_search(left):
    problem = FPD_NMT(bowls, x0=[1.0, 2.0])._parts.problem
    problem.budget.renew(used=50_000, limit=50_000 + left)
    return LocalSearch(problem, BoxSolver(problem), SHARES, None)


@pytest.mark.parametrize("place", [0, 0.1, 0.5, 1])
def test_each_kind_gets_its_share_of_the_work(place):
    search, rng = local_search(np.inf), np.random.default_rng(0)
    work = np.interp(place, [0, 1], search.limits)
    count, allowance = search.size(work)
    counts = np.mean(
        [list(search.draw(count, allowance, rng).values()) for _ in range(200)], axis=0
    )
    costs = counts * (allowance + SCAN_COST * np.array([x is Kind.SCAN for x in SHARES]))
    assert costs / costs.sum() == pytest.approx(np.array(list(SHARES.values())) / 0.6, abs=0.01)
    assert 0.8 * work < costs.sum() < 1.05 * work


@pytest.mark.parametrize("left", [1000, 6500, 7000])
def test_scans_fit_in_what_is_left_of_the_budget(left):
    search = local_search(left)
    count, allowance = search.size(search.limits[1])
    drawn = search.draw(count, allowance, np.random.default_rng(0))
    assert sum(drawn.values()) == count
    assert count * allowance + drawn[Kind.SCAN] * SCAN_COST <= left


class Variables(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.ones(3))

    def forward(self):
        return bowls(self.x)


@pytest.mark.parametrize("on_data", [False, True])
def test_only_a_module_that_just_holds_variables_is_mutated(on_data):
    module, data = (TwoTargets(nn.Linear(3, 1)), regression(10)) if on_data else (Variables(), None)
    shares = shares_for(FPD_NMT(module, data=data)._parts.problem, curved=True)
    assert (shares[Kind.MUTATION] == 0) == (shares[Kind.SCAN] == 0) == on_data
