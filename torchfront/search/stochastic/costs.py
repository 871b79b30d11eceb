"""What the stochastic scouts' work costs: in evaluations for the budget, and in time for planning.

Time is estimated in training steps, without a clock, so that runs repeat.
"""

import math

from torch import Tensor

from ...base.capacity import width
from ...evaluation.backend_choice import VMAP_WORK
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
# The sample for the paper's steps has about this many rows, but in at most this many batches.
_SAMPLE_ROWS, _SAMPLE_BATCHES = 512, 4
# The direction problems and sets of one of the paper's iterations take about this many calls' time.
_ITERATION_CALLS = 40
# Scouts in lockstep hold all their activations at once. Beyond this, the arithmetic outweighs the
# calls that they save.
_LOCKSTEP_WORK = 2**20
# On the CPU, a call under vmap takes as long as two plain ones.
_FEWEST_UNDER_VMAP = 3
_CHECKS_WORK = 2**23


class Costs:
    def __init__(
        self,
        function: Function,
        data: Data,
        work: int,
        validation: tuple[Data, int] | None,
        like: Tensor,
    ) -> None:
        """``work`` is that of a call that scores a point ``like`` this one.

        Checks are on any ``validation`` data.
        """
        self.epoch_steps, rows = data.epoch_size
        share = (data.batch_size or rows / self.epoch_steps) / rows
        step_work = work * data.calls * share
        step = _PASSES_PER_STEP * (step_work + _CALL_WORK)

        def steps(calls: int, each: float) -> float:
            return calls * (each + _CALL_WORK) / step

        load = (step_work + len(like)) / width(like.device)
        self.lockstep = max(int(_LOCKSTEP_WORK / load), 1)
        """How many scouts may train as one batch."""
        fewest = _FEWEST_UNDER_VMAP if width(like.device) == 1 else 2
        self.vmap_from = fewest if load <= VMAP_WORK else math.inf
        """From how many scouts on such a batch is faster under vmap."""
        self.training_score_steps = steps(data.calls, work)
        passes = Refit(function, data).passes(function.written)
        self.step_evaluations = GRADIENT_COST * share
        self.check_evaluations = passes * share + (validation is None)
        self.check_steps = passes / _PASSES_PER_STEP + (
            steps(validation[0].calls, validation[1]) if validation else self.training_score_steps
        )
        self.checked_together = math.ceil(_CHECKS_WORK / (self.check_steps * step))
        """How many members are scored between two looks at the clock."""
        count = min(math.ceil(_SAMPLE_ROWS / (share * rows)), _SAMPLE_BATCHES)
        self.sample, self.sample_evaluations = data.sample(count)
        """The training rows on which the paper's steps and projections take their Jacobians."""
        each = work * data.calls * self.sample_evaluations / self.sample.calls
        # One in four is a Jacobian, with a backward pass of two passes' time for each objective.
        self.sample_steps = steps(self.sample.calls, each) * (1 + len(function.names) / 2)
        self.iteration_steps = steps(_ITERATION_CALLS, 0)
        self.shortest_stretch = max(
            _SHORTEST_STRETCH,
            math.ceil(_STEPS_PER_CHECK_STEP * self.check_steps),
            1 if data.shuffles else self.epoch_steps,
        )
        """The fewest steps between two checks. Each stretch begins an epoch anew."""

    def checks(self, steps: int) -> int:
        """Return how many checks a scout of this length makes."""
        return min(max(steps // self.shortest_stretch, 1), _MOST_CHECKS)
