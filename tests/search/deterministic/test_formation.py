import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, bowls, regression
from torchfront import FPD_NMT
from torchfront.run.searches import scouts_for
from torchfront.search.deterministic.formation import Formation, Kind, Shares, shares_for
from torchfront.search.scouts.sweep import SWEEP_COST

SHARES = Shares(end=0.3, gap=0, jump=0.1, sweep=0.2, paper=0.3, blend=0.1)


def formation_with(left):
    parts = FPD_NMT(bowls, x0=[1.0, 2.0])._parts
    parts.budget.renew(used=50_000, limit=50_000 + left)
    return Formation(scouts_for(parts), SHARES, parts.choice, 1, parts.budget)


def test_each_kind_of_work_gets_its_share_of_the_evaluations():
    formation, rng = formation_with(np.inf), np.random.default_rng(0)
    work = formation.next(1)
    counts = np.mean([np.bincount(formation.kinds(work, rng)) for _ in range(200)], axis=0)
    costs = [*counts * work.allowance, 2 * work.members * work.steps, 2 * work.blends]
    costs[Kind.SWEEP] += SWEEP_COST * counts[Kind.SWEEP]
    assert np.divide(costs, sum(costs)) == pytest.approx(SHARES, abs=0.01)


@pytest.mark.parametrize("left", [1000, 6500, 7000])
def test_sweeps_fit_in_what_is_left_of_the_budget(left):
    formation = formation_with(left)
    work = formation.next(1)
    sweeps = (formation.kinds(work, np.random.default_rng(0)) == Kind.SWEEP).sum()
    assert work.scouts * work.allowance + sweeps * SWEEP_COST <= left


class Variables(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.ones(3))

    def forward(self):
        return bowls(self.x)


@pytest.mark.parametrize("on_data", [False, True])
def test_only_a_module_that_just_holds_variables_is_mutated(on_data):
    module, data = (TwoTargets(nn.Linear(3, 1)), regression(10)) if on_data else (Variables(), None)
    parts = FPD_NMT(module, data=data)._parts
    shares = shares_for(parts.function, parts.data, parts.choice, parts.box, curved=True)
    assert (shares.jump == 0) == (shares.sweep == 0) == on_data
