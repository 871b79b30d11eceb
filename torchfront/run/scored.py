"""The members that a step has scored so far, for the progress bar and in case it is interrupted."""

from dataclasses import replace

import numpy as np

from ..sets.population import Population
from .state import State


class Scored:
    """Its values are on the rows of the run's result."""

    def __init__(self, last: State) -> None:
        self.last = last
        """The state before the step."""
        self._table: Population | None = None
        self._best: Population | None = None

    def follow(self, table: Population) -> None:
        """Also count the members that the step appends to this ``table``."""
        self._table = table

    def add(self, found: Population) -> None:
        self._best = (self._best or self.last.best).merge(found)

    @property
    def front(self) -> Population:
        best, table = self._best or self.last.best, self._table
        # Some proposers leave the constraints' elements for the end of the step to measure.
        return best.merge(table.where(~np.isnan(table.constraints).any(1))) if table else best

    def interrupted(self, max_points: int | None) -> State:
        """Return the state before the step, but with any better members that it has found."""
        if not (front := self.front).without(self.last.best):
            return self.last
        front = front.capped(max_points, self.last.cap_reference(front.values))
        return replace(self.last, interrupted=front)
