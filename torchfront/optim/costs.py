"""What training and scoring cost: in evaluations for the budget, and in work for planning.

Work is time in units of one training step. It is estimated without a clock, so that runs repeat.
"""

import math
from typing import NamedTuple

import torch

from ..base.capacity import width
from ..base.pace import Pace
from ..evaluation.backend_choice import VMAP_WORK
from ..evaluation.gradients import GRADIENT_COST
from ..evaluation.problem import CountedProblem

# One call of a model takes about as long as arithmetic on this many elements; see ``work_of``.
_CALL_WORK = 100_000
# A training step takes about as long as this many forward passes.
_PASSES_PER_STEP = 3
# Scoring a run more often, or at shorter intervals, would mostly pick out luck on the scoring rows.
_MOST_SCORES, _SHORTEST_INTERVAL = 5, 20
# Training between two scores takes at least this many times the work of a score.
_TRAINING_PER_SCORE = 6
# The sample for the paper's steps has about this many rows, but in at most this many batches.
_SAMPLE_ROWS, _SAMPLE_BATCHES = 512, 4
# The direction problems and sets of one of the paper's iterations take about this many calls' time.
_ITERATION_CALLS = 40
# Runs that train together hold all their activations at once. Beyond this many elements, the
# arithmetic outweighs the calls that they save.
_BATCHED_WORK = 2**20
# On the CPU, a call under vmap takes as long as two plain ones.
_FEWEST_UNDER_VMAP = 3
# Members are scored in groups of about this many elements, between which a deadline may stop them.
_GROUP_WORK = 2**23
# The clock corrects the estimate of a cost that the time left would pay fewer times than this.
_FEW = 500


class Cost(NamedTuple):
    work: float
    evaluations: float


class Paces(NamedTuple):
    step: Pace
    score: Pace
    opening: Pace


class Costs:
    def __init__(self, problem: CountedProblem, scorer: CountedProblem) -> None:
        """Members train on the ``problem``, and are scored by it or on validation data."""
        data, elements, like = problem.data, problem.choice.work, problem.box.lower
        self.pace = Pace()
        """Of a unit of work of any kind."""
        self.paces = Paces(Pace(), Pace(), Pace())
        self.epoch_steps, rows = data.all_rows.epoch_size
        share = (data.all_rows.batch_size or rows / self.epoch_steps) / rows
        batch_elements = elements * data.calls * share / data.share
        step = _PASSES_PER_STEP * (batch_elements + _CALL_WORK)

        def work(calls: int, each: float) -> float:
            return calls * (each + _CALL_WORK) / step

        load = (batch_elements + len(like)) / width(like.device)
        self.together = max(int(_BATCHED_WORK / load), 1)
        """How many runs may train as one batch."""
        fewest = _FEWEST_UNDER_VMAP if width(like.device) == 1 else 2
        self.vmap_from = fewest if load <= VMAP_WORK else math.inf
        """From how many runs on such a batch is faster under vmap."""
        self.training_step = Cost(1.0, GRADIENT_COST * share)
        self.training_pass = Cost(work(data.calls, elements), data.share)
        passes = problem.refit.passes(problem.function.written)
        self.score = self._estimated_score = Cost(
            passes / _PASSES_PER_STEP + work(scorer.data.calls, scorer.choice.work),
            passes * share + (scorer is problem) * data.share,
        )
        """That of fitting a member's buffers and scoring it."""
        self.opening = Cost(0.0, 0.0)
        """That of an interval's set-up and first batch, which only the clock can tell."""
        self.scored_together = math.ceil(_GROUP_WORK / (self.score.work * step))
        count = min(math.ceil(_SAMPLE_ROWS / (share * rows)), _SAMPLE_BATCHES)
        self.sample, sampled = (data if data.loader else data.all_rows).few_batches(count)
        """The training rows on which the paper's steps and projections take their Jacobians."""
        each = elements * data.calls * sampled / data.share / self.sample.calls
        # One in four is a Jacobian, with a backward pass of two passes' time for each objective.
        self.sample_pass = Cost(
            work(self.sample.calls, each) * (1 + len(problem.names) / 2), sampled
        )
        self.iteration = Cost(work(_ITERATION_CALLS, 0), 0.0)
        # Sorted rows take an epoch to be fair.
        self._shortest = max(_SHORTEST_INTERVAL, 1 if data.all_rows.shuffles else self.epoch_steps)

    @property
    def pause(self) -> float:
        """The work of an interval beside its training steps."""
        return self.score.work + self.opening.work

    @property
    def interval(self) -> int:
        """The fewest training steps between two scores."""
        return max(self._shortest, math.ceil(_TRAINING_PER_SCORE * self.pause))

    def follow_clock(self, problem: CountedProblem) -> None:
        """Near a deadline, take the measured costs where they are higher. Every rank must call."""
        budget, step = problem.budget, self.paces.step.seconds

        def measured() -> list[float]:
            each = self.paces.score.seconds, self.paces.opening.seconds
            return [x / step if step and x * _FEW > budget.seconds_left() else 0.0 for x in each]

        timed = math.isfinite(budget.deadline)
        score, opening = problem.ranks.lead(measured, torch.device("cpu")) if timed else (0.0, 0.0)
        estimate = self._estimated_score
        self.score = estimate._replace(work=max(estimate.work, score))
        self.opening = Cost(opening, 0.0)
        if problem.data.loader:  # The wait for a first batch recurs at each epoch.
            self.training_step = self.training_step._replace(work=1 + opening / self.epoch_steps)

    def scores(self, steps: float) -> int:
        """Return how often a run of this length is scored."""
        return min(max(int(steps) // self.interval, 1), _MOST_SCORES)

    def of_run(self, steps: float) -> float:
        """Return the work of a run, with its scores."""
        return steps * self.training_step.work + self.scores(steps) * self.pause

    def steps_within(self, work: float) -> float:
        """Return the length of a run that takes about this ``work``, and at least one step."""
        steps = work - self.scores(work - self.scores(work) * self.pause) * self.pause
        return max(max(steps, work / 2) / self.training_step.work, 1)
