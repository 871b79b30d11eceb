"""How many scouts one step sends, and how long they are. All work is in training steps."""

import math
from typing import NamedTuple

from .costs import Costs
from .plan import Plan, Shares
from .span_steps import EVALUATIONS, OFFSPRING

# A step's work is a share of all work so far, so that early steps react soon, up to a limit that
# keeps logs and checkpoints frequent.
_LEAST_WORK, _GROWTH = 200, 0.35
_MOST_WORK, _MOST_EPOCHS = 800, 30
# A race takes this long to tell two rates apart, and a branch to reach its aim.
_SHORTEST_TRUNK, _SHORTEST_BRANCH = 100, 30
# Each step visits two ends and a gap at least. Beyond the most, branches grow longer instead.
_FEWEST_BRANCHES, _MOST_BRANCHES = 3, 6
# While the trunk has a larger share it gains so fast that a second run would only halve its pace.
_RACING_SHARE = 0.55


class Schedule(NamedTuple):
    racers: int
    trunk_steps: float
    branches: int
    wave: int
    """How many of them set out together."""
    branch_steps: float
    member_steps: float
    """What one iteration of the paper's steps costs for each member."""
    work: Shares
    """Of each part, with its checks."""

    @classmethod
    def of(cls, plan: Plan, costs: Costs, parallel: int) -> "Schedule":
        shares, stretch = plan.shares, costs.shortest_stretch
        most = max(_MOST_WORK, _MOST_EPOCHS * costs.epoch_steps)
        total = max(min(max(_GROWTH * plan.steps, _LEAST_WORK), most), _FEWEST_BRANCHES * stretch)
        racers = max(parallel, 2 if shares.trunk < _RACING_SHARE else 1)
        trunk = max(shares.trunk * total / min(racers, 2), _SHORTEST_TRUNK, stretch)
        branch = max(shares.branches * total / _MOST_BRANCHES, _SHORTEST_BRANCH, stretch)
        branches = round(max(shares.branches * total / branch, _FEWEST_BRANCHES))
        # Of the ends and a gap, a wave leaves out at least the goal that promises least.
        wave = parallel * math.ceil(min(costs.lockstep, len(plan.units), branches) / parallel)
        branches = wave * max(1, round(branches / wave))

        def checked(steps: float) -> float:
            return steps + costs.checks(int(steps)) * costs.check_steps

        member = (1 + EVALUATIONS) * costs.sample_steps + OFFSPRING * costs.check_steps
        paper = max(shares.paper * total, member + costs.iteration_steps)
        work = Shares(
            racers * checked(trunk), branches * checked(branch), paper, shares.blends * total
        )
        return cls(racers, trunk, branches, wave, branch, member, work)
