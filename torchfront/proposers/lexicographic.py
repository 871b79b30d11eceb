"""Lexicographic ends: first minimise one objective alone, and then the others at no cost to it.

They are for an objective that has hardly left its start, as seen in the front's ranges. No
hypervolume then tells whether its end is good, and a run that also heeds the others never gets
there. That happens in two ways:

- A likelihood explodes at the far end, so that all it can gain is a speck of its range.
- A backbone's drift is best at the start, and does not depend on a new head. Only a run that trains
  the head alone can dominate that untrained start.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from ..base.arrays import Floats, Mask, to_host
from ..base.attempts import attempt
from ..base.kinds import Kind
from ..evaluation.problem import CountedProblem
from ..optim.scalarization import Scalarization
from ..sets.member import Member
from ..sets.normalization import Normalization
from ..sets.population import Population
from . import targets
from .proposer import Context, Proposer

# An objective has hardly left its start if it has fallen by less than this share of its range.
_HIDDEN = 0.02
# It can fall at all if it has fallen by this share of its value. A run on it alone has gained if it
# adds this share to that fall.
_FALLS, _FURTHER = 0.1, 0.05
# A run on the others has gained if it lowers them by this share of their ranges.
_LEAST_GAIN = 0.002
# Those runs have to find their learning rate, so they end only after this many failures in a row.
_PATIENCE = 2
# The factors on the learning rate after a failure, and after a run that still gained at its end.
_RETREAT, _ADVANCE = 1 / 4, 3


class Stage(NamedTuple):
    """For each objective, how its runs have gone."""

    failures: Floats
    rates: Floats
    """Factors on the learning rate."""

    @classmethod
    def start(cls, m: int) -> "Stage":
        return cls(np.zeros(m), np.ones(m))

    def after(self, j: int, gains: Floats, least: float) -> "Stage":
        """Take in what a run had gained at each of its scores."""
        failures, rates = self.failures.copy(), self.rates.copy()
        if (best := np.fmax.reduce(gains, initial=-np.inf)) > least:
            failures[j] = 0
            rates[j] *= _ADVANCE if gains[-1] == best else 1
        else:
            failures[j] += 1
            rates[j] *= _RETREAT
        return Stage(failures, rates)


class LexicographicState(NamedTuple):
    start: Floats
    """Each objective's best value among the given members."""
    alone: Stage
    others: Stage
    unused: list[list[int]] | None = None
    """For each objective, the places of the tensors that only others depend on, once needed."""

    @classmethod
    def of(cls, front: Population) -> "LexicographicState":
        stage = Stage.start(front.values.shape[1])
        return cls(front.values.min(0), stage, stage)

    def due(
        self, problem: CountedProblem, found: Population, ranges: Floats
    ) -> tuple["LexicographicState", Mask, Mask]:
        """Return a state that knows the unused tensors, and the objectives in each stage."""
        fall, unused = self.start - found.values.min(0), self.unused
        hidden = fall < _HIDDEN * ranges
        alone = hidden & (fall > _FALLS * np.abs(self.start)) & (self.alone.failures == 0)
        others = hidden & ~alone & (self.others.failures < _PATIENCE)
        if others.any() and unused is None:
            member = found.members[0]
            unused = problem.ranks.lead(lambda: _unused(problem, member), member.point.device)
        others &= [bool(own) for own in unused] if unused else False
        return self._replace(unused=unused), alone, others


class Refinement(NamedTuple):
    """A run from an end."""

    start: Population
    merit: Scalarization
    work: float
    rate: float
    tensors: list[int] | None = None
    """The places of the only ones that may move."""


class LexicographicEnds(Proposer):
    kinds = (Kind.LEXICOGRAPHIC,)
    state: LexicographicState

    def __init__(
        self,
        problem: CountedProblem,
        refine: Callable[[Refinement, Context], Population],
        work: float,
        state: LexicographicState,
        front: Population,
        normalization: Normalization,
    ) -> None:
        """Each run takes this much ``work``."""
        self._refine, self._work = refine, work
        self._fall = state.start - front.values.min(0)
        self.state, self._alone, others = state.due(problem, front, normalization.width)
        self._due = np.flatnonzero(self._alone | others).tolist()

    def wants(self, work: float, share: float) -> float:
        return len(self._due) * self._work

    def __call__(self, context: Context) -> Iterator[Population]:
        for j in self._due:
            front, normalization, state = context.front, context.normalization, self.state
            others = targets.all_but(j, normalization.ideal, normalization.width)
            end = front.rows(np.lexsort([others(front.values)[0], front.values[:, j]])[:1])
            work = context.allotment.work / len(self._due)
            if self._alone[j]:
                units = np.where(self._fall > 0, self._fall, 1)
                merit = Scalarization.each_alone(units).rows(slice(j, j + 1))
                run = Refinement(end, merit, work, state.alone.rates[j])
                found, gains = self._run(run, context)
                self.state = state._replace(alone=state.alone.after(j, gains, _FURTHER))
            else:
                assert state.unused is not None
                run = Refinement(end, others, work, state.others.rates[j], state.unused[j])
                found, gains = self._run(run, context)
                self.state = state._replace(others=state.others.after(j, gains, _LEAST_GAIN))
            yield found

    def _run(self, run: Refinement, context: Context) -> tuple[Population, Floats]:
        """Return what it finds, and how much each of those gains on its start."""
        found = self._refine(run, context).finite()
        gains = run.merit(run.start.values)[0] - run.merit(found.values[:, None])[0][:, 0]
        return found, np.where(found.violation > 0, -np.inf, gains)


def _unused(problem: CountedProblem, member: Member) -> list[list[int]]:
    """Look on one batch, and off the ``member``, where a drift is no longer flat."""
    function, nearby = problem.function, member._replace(point=problem.box.nearby(member.point))
    if function.layout is None:
        return []
    batch, columns = problem.data.first_of_training(), function.outputs.objectives
    found = attempt(lambda: problem.slopes_on(batch, nearby, training=True, columns=columns))
    if isinstance(found, Exception):  # The objectives need not be defined there.
        return []
    pieces = found[1].split(function.layout.sizes, dim=1)
    used = to_host(torch.stack([piece.any(1) for piece in pieces], dim=1)) > 0
    return [np.flatnonzero(~own & used.any(0)).tolist() if own.any() else [] for own in used]
