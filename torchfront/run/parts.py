"""What set-up hands to a run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from ..base.arrays import Indices
from ..base.box import Box
from ..base.budget import Budget
from ..base.ranks import Ranks
from ..evaluation.backend_choice import Choice
from ..evaluation.evaluator import Evaluator
from ..evaluation.meter import Meter
from ..evaluation.redraw import Redraw
from ..loading.data import Data
from ..models.function import Function


@dataclass(frozen=True)
class Parts:
    """Only code that puts other objects together reads this; those get the parts that they need."""

    function: Function
    box: Box
    start: Tensor
    """A point at which the objectives are known to run."""
    ranks: Ranks
    budget: Budget
    data: Data
    choice: Choice
    validation: tuple[Data, Choice] | None
    split_seed: int
    """By which any share of the rows was held out."""
    stochastic: bool
    """Whether the scouts are stochastic ones, in whose span the paper's steps are taken."""
    repeatable: bool
    """Whether two evaluations of the start agreed."""
    flat: Indices
    """The objectives that had no gradient, and were constant, around the start."""
    resample: Callable[[Any], Any] | None

    @cached_property
    def redraw(self) -> Redraw | None:
        return self.resample and Redraw(self.resample, self.function, self.data)

    def meter(self, held_out: bool) -> Meter:
        """Return what measures metrics on the validation rows, or else on the training rows."""
        return self._meters[-1 if held_out else 0]

    @cached_property
    def _meters(self) -> list[Meter]:
        return [Meter(self.function, x) for x in (self.data, *(self.validation or ())[:1])]

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(
            self.function, self.data, self.choice.backend, self.box, self.ranks, self.budget
        )

    @cached_property
    def validator(self) -> Evaluator | None:
        """The evaluator on the validation data, which the run's budget does not count."""
        if self.validation is None:
            return None
        data, choice = self.validation
        return Evaluator(
            self.function, data, choice.backend, self.box, self.ranks, Budget(self.ranks)
        )
