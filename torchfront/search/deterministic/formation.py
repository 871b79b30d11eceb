"""How large a step is, and how its evaluations are divided.

The shares are fixed, and nothing here looks at a clock, so that runs repeat.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...base.arrays import Indices
from ...base.box import Box
from ...base.budget import Budget
from ...evaluation.backend_choice import LIGHT_WORK, VMAP_WORK, Choice
from ...evaluation.gradients import GRADIENT_COST
from ...loading.data import Data
from ...models.function import Function
from ..scouts.protocol import Scouts
from ..scouts.sweep import SWEEP_COST

# A step's scouts get this share of all evaluations so far: early steps are quick to react, and
# late ones are wide enough to hide the cost of a call.
_GROWTH = 0.25
# Scouts in lockstep beyond this much work gain nothing from sharing their calls.
_LOCKSTEP_WORK = 2**19
# Under vmap a dozen scouts cost little more than two. Memory sets the other limit.
_FIRST_UNDER_VMAP, _FIRST_CHEAP, _MOST = 12, 32, 64
_FEWEST = 2
# The members that take the paper's steps: enough for the knee and both sides of it, or else a few
# for all scouts, since many steps of few members gain more than few steps of many.
_FEWEST_MEMBERS, _SCOUTS_PER_MEMBER = 4, 4


class Kind(IntEnum):
    """The kinds of scout."""

    END = 0
    """Descend some objectives at the expense of the others."""
    GAP = 1
    """Descend towards a hole in the front."""
    JUMP = 2
    """Descend from a mutated or recombined member."""
    SWEEP = 3
    """Scan every variable's range, then descend."""


class Shares(NamedTuple):
    """Of a step's evaluations. ``benchmarks.ablation`` shows what is lost without each."""

    end: float
    gap: float
    jump: float
    sweep: float
    paper: float
    blend: float


# A network's weights interact too much for a mutation to pay, and its front has no holes.
_NETWORK = Shares(end=0.6, gap=0, jump=0, sweep=0, paper=0.25, blend=0.15)
# A jump changes a few variables, which does little among many. A sweep searches them all at once.
_LARGE = Shares(end=0.25, gap=0.1, jump=0, sweep=0.5, paper=0.05, blend=0.1)
_SMALL = Shares(end=0.25, gap=0.2, jump=0.15, sweep=0.15, paper=0.1, blend=0.15)
# One direction problem takes as long as several calls of a cheap function, on many points each.
_CHEAP = Shares(end=0.2, gap=0.12, jump=0.28, sweep=0.15, paper=0.02, blend=0.23)


def shares_for(function: Function, data: Data, choice: Choice, box: Box, curved: bool) -> Shares:
    small = choice.work <= LIGHT_WORK
    if function.layout is None:
        # A costly function without bounds is most likely a model too.
        is_network = choice.work > VMAP_WORK and not box.is_closed
    else:
        # A small module without data may just hold the variables of a function like ZDT4. But a
        # mutation would undo what a gradient hook does, such as keeping pruned weights at zero.
        is_network = not small or bool(data.first().content) or function.has_hooks
    shares = _NETWORK if is_network else _CHEAP if choice.cheap else _SMALL if small else _LARGE
    # Without curvature the paper's steps are too slow to keep up the middle of a front.
    return shares if curved else shares._replace(gap=shares.gap + shares.paper)


class Work(NamedTuple):
    """What one step does."""

    members: int
    steps: int
    """So many members take so many of the paper's refinement steps in a row."""
    scouts: int
    allowance: float
    """The evaluations of each scout."""
    blends: int


class Formation:
    def __init__(
        self, scouts: Scouts, shares: Shares, choice: Choice, ranks: int, budget: Budget
    ) -> None:
        self._scouts, self._shares, self._ranks, self._budget = scouts, shares, ranks, budget
        self._fewest = max(_FEWEST, ranks)
        self._most = max(self._fewest, min(_MOST, _LOCKSTEP_WORK // choice.work))
        self._cheap, self._first = choice.cheap, _FIRST_UNDER_VMAP if choice.vectorized else 0

    def next(self, share: float) -> Work:
        """Scouts lengthen first, and then multiply, by whole multiples of the ranks.

        ``share`` is what the deep scout leaves of a step.
        """
        first = _FIRST_CHEAP if self._cheap and not self._budget.scarce else self._first
        first = max(self._fewest, min(first, self._most))
        wish = share * _GROWTH * self._budget.used
        allowance = self._scouts.allowance(wish / first)
        count = min(max(first, wish / allowance), self._most, self._budget.left / allowance)
        count = max(self._fewest, int(count) // self._ranks * self._ranks)
        # A member's step and a blend that survives each cost a value and a Jacobian.
        total = count / self._scouts_per_evaluation(allowance).sum() / GRADIENT_COST
        members = max(count // _SCOUTS_PER_MEMBER, _FEWEST_MEMBERS) if self._shares.paper else 0
        # Direction problems cost time that no evaluation counts, and the deep scout would lack it.
        steps = math.ceil(self._shares.paper * total / members) if members and share == 1 else 1
        return Work(members, steps, count, allowance, int(self._shares.blend * total))

    def kinds(self, work: Work, rng: np.random.Generator) -> Indices:
        """Draw the scouts' kinds, in rising order, each as near to its share as can be."""
        edges = self._scouts_per_evaluation(work.allowance).cumsum()
        marks = (rng.random() + np.arange(work.scouts)) / work.scouts * edges[-1]
        kinds = np.searchsorted(edges, marks)
        # A sweep cannot be cut short, so those that the budget does not cover become jumps.
        spare = self._budget.left - work.scouts * work.allowance
        too_dear = SWEEP_COST * (kinds == Kind.SWEEP).cumsum() > max(spare, 0)
        return np.sort(np.where(too_dear, Kind.JUMP, kinds))

    def _scouts_per_evaluation(self, allowance: float) -> np.ndarray:
        prices = allowance + SWEEP_COST * (np.arange(len(Kind)) == Kind.SWEEP)
        return np.array(self._shares[: len(Kind)]) / prices
