"""How many scouts a step sends, and how long they are. They lengthen first, then multiply."""

from ...base.budget import Budget
from ...evaluation.backend_choice import Choice
from ..scouts.protocol import Scouts

# A step's scouts get this share of all evaluations so far: early steps are quick to react, and
# late ones are wide enough to hide the cost of a call.
_GROWTH = 0.25
# Scouts in lockstep beyond this much work gain nothing from sharing their calls.
_LOCKSTEP_WORK = 2**19
# Under vmap a dozen scouts cost little more than two. Memory sets the other limit.
_FIRST_UNDER_VMAP, _FIRST_CHEAP, _MOST = 12, 32, 64
_FEWEST = 2


class Formation:
    def __init__(self, scouts: Scouts, choice: Choice, ranks: int, budget: Budget) -> None:
        self._scouts, self._ranks, self._budget = scouts, ranks, budget
        self._fewest = max(_FEWEST, ranks)
        self._most = max(self._fewest, min(_MOST, _LOCKSTEP_WORK // choice.work))
        self._cheap, self._first = choice.cheap, _FIRST_UNDER_VMAP if choice.vectorized else 0

    def next(self, share: float) -> tuple[int, float]:
        """Return the number of scouts, a multiple of the ranks, and the evaluations for each.

        ``share`` is what the deep scout leaves of a step.
        """
        first = _FIRST_CHEAP if self._cheap and not self._budget.scarce else self._first
        first = max(self._fewest, min(first, self._most))
        wish = share * _GROWTH * self._budget.used
        allowance = self._scouts.allowance(wish / first)
        count = min(max(first, wish / allowance), self._most, self._budget.left / allowance)
        return max(self._fewest, int(count) // self._ranks * self._ranks), allowance
