"""Algorithm 5 of the paper, FPD_NMT. Without memory it is Algorithm 1, FPD."""

from typing import Protocol

import numpy as np

from ..base.arrays import Floats, Indices
from ..sets.population import Population
from .candidates import Candidates
from .descent import Descent
from .history import Cap, History, least_volume, next_reference_set


class Search(Protocol):
    """All that we add to the paper. For ``as_published`` each of these changes nothing."""

    @property
    def reach(self) -> Floats:
        """The worst values to which a member may explore."""

    @property
    def steps(self) -> int:
        """How many steps in a row a refinement may take."""

    def choose(self, front: Indices) -> Indices:
        """Return the members that step beside the least stationary one."""

    def extend(self, candidates: Indices) -> Indices:
        """Return X̂ with what the search has found."""

    def cap(self, members: Indices) -> Indices:
        """Return at most ``max_points`` of a set."""


def iterate(
    history: History, pool: Population, descent: Descent, search: Search, memory: int
) -> History:
    """Make one pass of the while loop, from X^k and C^k to X^(k+1) and C^(k+1).

    The numbers are the paper's lines.
    """
    front = history.front
    candidates = Candidates(history.reference_set, pool)  # 8
    for wave in descent.waves(front, search.choose(front)):  # 9
        if len(wave := wave[~candidates.dominate(wave)]):  # 10
            iterates = descent.refine(wave, candidates, search.steps)  # 11 to 19, with Procedure 3
            candidates.insert(np.append(descent.passed_over(front), iterates))  # 20
            refined = iterates[-1]
            descent.explore(refined[descent.isolated(wave)], candidates, search.reach)  # 21 to 24
    candidates.insert(descent.left_out(front))

    found = search.extend(candidates.members)  # Our search joins here.
    return advance(history, found, pool, search.cap, memory)


def advance(history: History, found: Indices, pool: Population, cap: Cap, memory: int) -> History:
    """End the pass, with X̂ as ``found``. Lines 5 to 7 come last here, for the next k."""
    nadir = history.nadir_with(found, pool)
    if memory == 0:
        return History((front := cap(found),), front, nadir)
    worst = least_volume([*history.fronts, found], pool, nadir)  # 28, Procedure 4
    front = cap(pool.best(worst, found))  # 29
    worst = front if worst is found else worst  # 5, Procedure 2, by Assumption 2
    reference_set = next_reference_set(history.reference_set, worst, front, pool, cap)  # 6, 7
    return History((*history.fronts, front)[-memory:], reference_set, nadir)
