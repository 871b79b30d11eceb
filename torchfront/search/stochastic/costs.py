"""What the stochastic scouts' work costs: in evaluations for the budget, and in time for planning.

Time is estimated in training steps, without a clock, so that runs repeat.
"""

import math

from ...evaluation.evaluator import Evaluator
from ...evaluation.gradients import GRADIENT_COST
from ...loading.data import Data
from ...models.function import Function
from ...models.norms import Refit

# One call of a model takes about as long as this much work; see ``work_of``.
_CALL_WORK = 100_000
# A training step takes about as long as this many forward passes.
_PASSES_PER_STEP = 3
# More checks than this, or closer ones, would mostly pick out luck on the judge's rows.
_MOST_CHECKS, _SHORTEST_STRETCH = 5, 20
# Training steps between two checks, for each step that a check costs.
_STEPS_PER_CHECK_STEP = 6


class Costs:
    def __init__(
        self, function: Function, data: Data, evaluator: Evaluator, judge: Evaluator
    ) -> None:
        """The ``judge`` scores checks. It is the training ``evaluator``, or the validator."""
        self.epoch_steps, rows = data.epoch_size
        share = (data.batch_size or rows / self.epoch_steps) / rows
        # The evaluator's work is that of a batch that scores, which may be all rows.
        self._step_work = evaluator.work * (1 if data.in_batches else share)
        passes = Refit(function, data).passes(function.written)
        self.step_evaluations = GRADIENT_COST * share
        self.check_evaluations = passes * share + (judge is evaluator)
        self.check_steps = passes / _PASSES_PER_STEP + self.steps_to_score(judge)
        self.shortest_stretch = max(
            _SHORTEST_STRETCH,
            math.ceil(_STEPS_PER_CHECK_STEP * self.check_steps),
            1 if data.shuffles else self.epoch_steps,
        )
        """The fewest steps between two checks. Each stretch begins an epoch anew."""

    def steps_to_score(self, scorer: Evaluator) -> float:
        step = _PASSES_PER_STEP * (self._step_work + _CALL_WORK)
        return scorer.calls * (scorer.work + _CALL_WORK) / step

    def checks(self, steps: int) -> int:
        """Return how many checks a scout of this length makes."""
        return min(max(steps // self.shortest_stretch, 1), _MOST_CHECKS)
