"""What one iteration adds to the paper's steps: proposers in their turns, and the cap."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..method.candidates import Candidates
from ..method.descent import Counts, Guidance
from ..method.history import History
from ..sets.cap import thin
from ..sets.member import Member
from ..sets.normalization import Normalization
from ..sets.population import Population
from .proposer import Context, Proposer
from .scheduler import Scheduler
from .user import UsersCall, UsersProposer

T = TypeVar("T")


class SearchState(NamedTuple):
    """What a search hands to that of the next step."""

    normalization: Normalization | None = None
    """None until a payoff table has been made."""
    complete: bool = False
    """Whether the budget allowed a whole payoff table. If not, it is made again when it does."""
    parts: tuple[Any, ...] = ()
    """The states of the proposers, and any of the search itself, each of a class of its own."""

    def part(self, kind: type[T]) -> T | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)


class Iteration(NamedTuple):
    """What a search is given."""

    population: Population
    history: History
    saved: SearchState
    settings: Settings
    reference: Floats | None
    """The user's."""
    sigma: float
    rng: np.random.Generator
    users: Sequence[UsersCall] = ()

    @property
    def front(self) -> Population:
        return self.population.rows(self.history.front)


class Search(ABC):
    """The ``method.algorithm.Additions`` of one iteration. A subclass says what they are."""

    elitist = True
    guidance = Guidance()
    tabulated = False
    """Whether this step began with a payoff table, and so has a new normalization."""
    counts: Counts | None = None
    """Those of the paper's steps, if a proposer took them."""

    def __init__(
        self,
        iteration: Iteration,
        normalization: Normalization,
        found: Sequence[Population],
        scheduler: Scheduler,
        proposers: Sequence[Proposer],
    ) -> None:
        """The payoff table has ``found`` some points already."""
        self._iteration, self.normalization, self._found = iteration, normalization, found
        # The user's go first, so that a short budget leaves them some, and ours build on theirs.
        users = [UsersProposer(call, self.score) for call in iteration.users]
        self._scheduler, self._proposers = scheduler, [*users, *proposers]

    def proposals(self, candidates: Candidates) -> Iterator[Population]:
        # Some refer back to us, and that cycle would keep the step's members alive after it.
        proposers, self._proposers = self._proposers, []
        yield from self._found
        for proposer, allotment in self._scheduler.turns(proposers, self._affordable):
            context = Context(candidates, self._for_proposers(), self._iteration.rng, allotment)
            yield from self._turn(proposer, context)
        self._finish(candidates.values)

    def cap(self, members: Indices) -> Indices:
        values, size = (
            self._iteration.population.values[members],
            self._iteration.settings.max_points,
        )
        return members[thin(values, size, self.normalization.cap_reference, self._loss_weights())]

    @property
    @abstractmethod
    def state(self) -> SearchState:
        """To be read after the iteration."""

    @abstractmethod
    def score(self, members: list[Member], front: Population, refit: bool) -> Population:
        """See ``Score``."""

    def _turn(self, proposer: Proposer, context: Context) -> Iterator[Population]:
        return proposer(context)

    def _finish(self, front: Floats) -> None:
        self.normalization = self.normalization.follow(front)

    def _affordable(self) -> float:
        """Return the work that a last step may divide. Anytime proposers need no such plan."""
        return math.inf

    def _for_proposers(self) -> Normalization:
        return self.normalization

    def _loss_weights(self) -> Floats | None:
        return None
