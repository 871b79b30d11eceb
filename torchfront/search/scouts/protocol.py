"""What full-batch scouts with and without constraints have in common."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from ...base.arrays import Floats, Indices
from ..aim import Aim
from .points import ScoutPoints


class Carryover(NamedTuple):
    """What one launch of scouts hands to the next."""

    notes: dict[str, Floats]
    tensors: list[Tensor]


class Goal(Protocol):
    """An ``Aim``, alone or with constraints."""

    def rows(self, rows: slice | Indices) -> Self: ...

    def anchored(self, values: Floats, /) -> Self: ...

    def __call__(self, values: Floats, /) -> tuple[Floats, Floats]: ...


class Launch(NamedTuple):
    """Where scouts start and what they descend, one row each."""

    starts: Tensor
    values: Floats
    """The values at the starts; NaN for a mutated start."""
    aim: Aim


class Outcome(NamedTuple):
    found: ScoutPoints
    path: Floats
    """The values along the scouts' ways, ``[T, S, m]``."""
    costs: Floats
    carryover: Carryover


class Scouts(Protocol):
    """Both methods return None when the budget allows no launch."""

    pilot_cost: float
    """The evaluations of a whole pilot, per scout."""

    def allowance(self, wish: float) -> float:
        """Return the evaluations that one scout gets, as near to ``wish`` as makes sense."""

    def pilot(self, launch: Launch, limit: float, seed: int) -> Outcome | None:
        """Make a short first run, on at most ``limit`` evaluations a scout."""

    def scout(
        self, launch: Launch, allowance: float, carryover: Carryover, seed: int
    ) -> Outcome | None:
        """Make a run of the search."""


def side_by_side(paths: Sequence[Floats]) -> Floats:
    """Join the ranks' paths ``[T, S, m]``; a scout that stopped early stays where it was."""
    rounds = np.arange(max(map(len, paths)))
    return np.concatenate([path[rounds.clip(max=len(path) - 1)] for path in paths], axis=1)
