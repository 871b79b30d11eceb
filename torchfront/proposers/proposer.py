"""What a proposer is given, and what it gives. Ours and the user's are alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..base.kinds import Kind
from ..method.candidates import Candidates
from ..sets.member import Member
from ..sets.normalization import Normalization
from ..sets.population import Population


class Allotment(NamedTuple):
    work: float
    """In evaluations with exact gradients, and else in training steps."""
    share: float
    """Of the step's work."""


class Context(NamedTuple):
    candidates: Candidates
    normalization: Normalization
    rng: np.random.Generator
    allotment: Allotment

    @property
    def front(self) -> Population:
        """X̂ as it stands now, with whatever has been accepted of earlier proposals."""
        return self.candidates.front

    def inside(self, front: Population) -> Population:
        """Return the members within the reference point, or all if there are none."""
        return front.where((front.values <= self.normalization.reference).all(1)) or front


class Score(Protocol):
    def __call__(self, members: list[Member], front: Population, refit: bool) -> Population:
        """Score as many as the budget allows, after fitting their buffers if ``refit``.

        Those that miss a constraint, but are worth a place in ``front``, are projected.
        """


class Proposer(ABC):
    """It lasts for one step. The next step's is made from its ``state``."""

    kinds: tuple[Kind, ...] = ()
    """Those whose shares of the work it gets. A user's proposer takes what it needs."""
    state: Any = None
    """None, or a named tuple whose class is among the ``STATES`` of ``run/checkpoint.py``."""

    def wants(self, work: float, share: float) -> float:
        """Return the work that it would do if offered this much, with any overhead."""
        return work

    @abstractmethod
    def __call__(self, context: Context) -> Iterator[Population]:
        """Yield scored points, each batch of which is offered to X̂ before the next is made."""
