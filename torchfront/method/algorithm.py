"""Algorithm 5 of the paper, FPD_NMT. Without memory it is Algorithm 1, FPD."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..base.arrays import Indices
from ..sets.population import Population
from .candidates import Candidates
from .descent import Descent
from .history import History, least_volume, next_reference_set


class Additions(Protocol):
    """All that we add to the paper's iteration. For ``as_published`` none changes anything."""

    @property
    def elitist(self) -> bool:
        """Whether all of X^k is offered again, so that only the cap can make a front worse."""

    def proposals(self, candidates: Candidates) -> Iterator[Population]:
        """Yield scored points. Each batch is in X̂, if it earns a place, before the next is made."""

    def cap(self, members: Indices) -> Indices:
        """Return at most ``max_points`` of a set."""


def iterate(
    history: History, population: Population, descent: Descent, search: Additions, memory: int
) -> History:
    """Make one pass of the while loop, from X^k and C^k to X^(k+1) and C^(k+1).

    The numbers are the paper's lines. Its lines 5 to 7 come last here, for the next k.
    """
    front = history.front
    candidates = Candidates(history.reference_set, population)  # 8
    for wave in descent.waves(front):  # 9
        if len(wave := wave[~candidates.dominate(wave)]):  # 10
            iterates = descent.refine(wave, candidates)  # 11 to 19, with Procedure 3
            candidates.insert(np.append(descent.passed_over(front), iterates))  # 20
            descent.explore(iterates[-1][descent.isolated(wave)], candidates)  # 21 to 24
    candidates.insert(front if search.elitist else descent.left_out(front))

    for proposal in search.proposals(candidates):  # Ours and the user's join here.
        candidates.offer(proposal)

    found, cap = candidates.members, search.cap
    nadir = history.nadir_with(found, population)
    if memory == 0:
        return History((front := cap(found),), front, nadir)
    worst = least_volume([*history.fronts, found], population, nadir)  # 28, Procedure 4
    front = cap(population.best(worst, found))  # 29
    worst = front if worst is found else worst  # 5, Procedure 2, by Assumption 2
    reference_set = next_reference_set(history.reference_set, worst, front, population, cap)  # 6, 7
    return History((*history.fronts, front)[-memory:], reference_set, nadir)
