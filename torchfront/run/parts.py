"""What set-up hands to a run."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..base.box import Box
from ..base.budget import Budget
from ..base.ranks import Ranks
from ..evaluation.backend_choice import Choice
from ..evaluation.evaluator import Evaluator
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
