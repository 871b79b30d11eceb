"""Minibatch training of members, with the model as it is written, and their scores on the way."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.settings import Settings
from ..evaluation.problem import CountedProblem
from ..loading.batch import Batch, Place
from ..models.ensemble import Ensemble
from ..sets.dominance import covered, nondominated
from ..sets.member import Member
from ..sets.population import Population
from .costs import Costs
from .hyperparameters import Hyperparameters
from .lost_gradients import TrainingStep, warn_of_lost_gradients
from .minibatch import FRESH, MinibatchOptimizer, OptimizerState
from .origin import Origin
from .scalarization import Scalarization
from .secant import Secant
from .users_optimizer import UsersOptimizer
from .weighting import Units, Weighting

T = TypeVar("T")
Optimizer = MinibatchOptimizer | UsersOptimizer

REFIT_SEED = 2**31
"""All members' buffers are fitted on one draw, so that equal weights have equal values.

Calibration counts its seeds from 1, and training runs draw theirs below this.
"""


class TrainingRun(NamedTuple):
    """Where a run starts, what it minimises, and how."""

    start: Population
    scalarization: Scalarization
    hyperparameters: Hyperparameters
    steps: int
    seed: int
    origin: Origin
    units: Units
    multipliers: Floats | None
    """None for a run that ignores the constraints."""
    place: Place
    """Where it takes up the data."""
    moving: Sequence[int] | None = None
    """The places of the only tensors that it trains."""
    state: OptimizerState | None = None
    """With one, it goes on from that, and returns its own."""


class Trained(NamedTuple):
    scored: Population
    """The run's averaged weights after each interval."""
    steps: int = 0
    multipliers: Floats | None = None
    place: Place | None = None
    """Where it left the data."""
    state: OptimizerState = FRESH
    trials: int = 0
    """Further scores, which projections took."""
    jacobians: int = 0
    """Those that projections took on the sample."""


class Trainer:
    """All of it works on this rank, and leaves the counting to its caller."""

    def __init__(
        self, problem: CountedProblem, scorer: CountedProblem, start: Tensor, settings: Settings
    ) -> None:
        """It trains on the ``problem``, and the ``scorer`` is that or one on validation data."""
        self.problem, self.scorer, self.costs = problem, scorer, Costs(problem, scorer)
        self._secant = Secant(problem, self.costs.sample)
        self._users = settings.optimizer
        self.is_ours = self._users is None
        """Whether the optimizer is ours, so that its start and hyperparameters are ours to set."""
        self._vmap_from = {"auto": self.costs.vmap_from, "vmap": 2}.get(
            settings.evaluator, math.inf
        )
        self._lockstep: tuple[bool, ...] | None = self._probed([Member(start, {})])
        """The proven ways for runs to train together: with vmap (True), or without."""
        if self._users is not None:  # A fault in it shows now.
            UsersOptimizer(self._users, start, problem, seed=1)
        self._skips_undefined = False
        """Set once a batch has left an output NaN. From then on, each batch is tested for that."""
        self._listener: Callable[[Population], None] | None = None

    @contextmanager
    def reporting(self, listener: Callable[[Population], None]) -> Iterator[None]:
        """Meanwhile, tell of each member as soon as it is scored."""
        try:
            self._listener = listener
            yield
        finally:
            self._listener = None

    def probe_again(self) -> None:
        """Probe again whether runs may train together, where the next ones start."""
        self._lockstep = None

    def train(self, runs: Sequence[TrainingRun]) -> list[Trained]:
        """The runs may differ only in start, scalarization and hyperparameters."""
        groups = np.array_split(range(len(runs)), math.ceil(len(runs) / self.costs.together))
        return [one for group in groups for one in self._together([runs[i] for i in group])]

    def score(self, members: list[Member], refit: bool) -> Trained:
        """Score members until the deadline. With ``refit``, their buffers are fitted first."""
        scored, budget, done = [self.scorer.score([])], self.problem.budget, 0
        while done < len(members) and not budget.late():
            each, size = self.costs.paces.score.seconds, self.costs.scored_together
            if each * size > budget.seconds_left():
                size = max(int(budget.seconds_left() / each), 1)
            scored.append(self._scored(members[done : done + size], refit))
            done += size
        return Trained(Population.join(scored))

    def project(self, trained: Trained, front: Population, scales: Tensor, seed: int) -> Trained:
        """Move onto their limits the members that would otherwise be worth a place in ``front``."""
        scored, trials, jacobians = trained.scored, 0, 0
        if scored.feasible:
            return trained

        def score(member: Member) -> Population:
            nonlocal trials
            trials += 1
            return self._scored([member])

        worthy = np.isfinite(scored.outputs).all(1)
        worthy[worthy] = nondominated(scored.values[worthy])
        if front.feasible:
            worthy &= ~covered(scored.values, by=front.values)
        found = [scored.rows(row) for row in np.arange(len(scored))[:, None]]
        for i in np.flatnonzero(worthy):
            found[i], taken = self._secant(found[i], scales, score, seed)
            jacobians += taken
        return trained._replace(scored=Population.join(found), trials=trials, jacobians=jacobians)

    def _scored(self, members: list[Member], refit: bool = True) -> Population:
        with self.costs.paces.score.timing(len(members)):
            if refit:
                members = [self.problem.refit(member, REFIT_SEED) for member in members]
            scored = self.scorer.tabulate(members, self.scorer.measure(members))
        if self._listener:
            self._listener(scored)
        self.problem.budget.tick()
        return scored

    def _together(self, runs: list[TrainingRun]) -> list[Trained]:
        if len(runs) > 1 and self._lockstep is None:
            self._lockstep = self._probed([run.start.members[0] for run in runs])
        for vectorized in self._lockstep or ():
            if len(runs) >= (self._vmap_from if vectorized else 2):
                return self._in_intervals(runs, vectorized)
        return [self._in_intervals([run], vectorized=False)[0] for run in runs]

    def _probed(self, members: list[Member]) -> tuple[bool, ...]:
        if not self.is_ours:
            return ()
        most = min(self.costs.together, len(self.problem.names))  # Groups have at most m runs.
        ways = [True] * (most >= self._vmap_from) + [False] * (most >= 2)
        return tuple(x for x in ways if self.problem.trains_together(members, vectorized=x))

    def _in_intervals(self, runs: list[TrainingRun], vectorized: bool) -> list[Trained]:
        """Each interval ends in a score. The deadline ends one early, but not before a step."""
        late, began = self.problem.budget.late(), time.perf_counter()
        problem, first, starts = self.problem, runs[0], Population.join(x.start for x in runs)
        buffers, place = [member.buffers for member in starts.members], first.place
        moving = first.moving or range(len(problem.function.split(first.origin.point)))
        optimizer, weighting = self._optimizer(runs, moving), self._weighting(runs, starts)
        weigh = weighting if self.is_ours else weighting.convex
        scored, done, count = [starts.emptied()], 0, self.costs.scores(first.steps)
        for interval in range(count):
            if late:
                break
            steps, seed = first.steps * (interval + 1) // count - done, first.seed + interval
            place = Place(place.epoch + 1) if problem.redraw else place
            data = problem.training_data((scored[-1] or starts).members[0])
            with (
                data.read_on(place, seed) as batches,
                problem.training(optimizer.weights, buffers, seed, vectorized, moving) as models,
            ):
                arrivals: list[float] = []
                timed = _noting_first(islice(batches, steps), arrivals)
                if not (taken := self._steps(models, optimizer, weigh, timed)):
                    break
                done, place, buffers = done + len(taken), taken[-1].place, models.own_buffers()
            if not self._skips_undefined and weighting.saw_undefined():
                self._skips_undefined = True
                return self._in_intervals(runs, vectorized)
            # The device has caught up by now.
            self.costs.paces.step.record(time.perf_counter() - arrivals[0], len(taken) * len(runs))
            self.costs.paces.opening.record(arrivals[0] - began, len(runs))
            means = map(problem.box.clamp, optimizer.means())
            scored.append(self._scored(list(map(Member, means, buffers))))
            weighting.correct(scored[-1].outputs)
            warn_of_lost_gradients(problem, data, taken, scored[-1].finite().members, seed)
            late, began = problem.budget.late(), time.perf_counter()
        found, multipliers = Population.join(scored), [run.multipliers for run in runs]
        if weighting.multipliers is not None:
            multipliers = list(to_host(weighting.multipliers))
        rows = np.arange(len(found)).reshape(-1, len(runs)).T
        states = [optimizer.state(i) if first.state else FRESH for i in range(len(runs))]
        ends = zip(rows, multipliers, states, strict=True)
        return [Trained(found.rows(own), done, last, place, state) for own, last, state in ends]

    def _optimizer(self, runs: list[TrainingRun], moving: Sequence[int]) -> Optimizer:
        first, starts = runs[0], torch.stack([run.start.members[0].point for run in runs])
        if self._users is not None:
            return UsersOptimizer(self._users, starts[0], self.problem, first.seed)
        each, state = [run.hyperparameters for run in runs], first.state or FRESH
        return MinibatchOptimizer(starts, each, first.origin, self.problem, moving, state)

    def _weighting(self, runs: list[TrainingRun], starts: Population) -> Weighting:
        first, merit = runs[0], Scalarization.join([run.scalarization for run in runs])
        like = first.origin.point.new_empty(0, dtype=self.problem.function.dtype)
        constraints = self.problem.constraints
        return Weighting(merit, constraints, first.units, starts.outputs, first.multipliers, like)

    def _steps(
        self,
        models: Ensemble,
        optimizer: Optimizer,
        weigh: Callable[[Tensor], Tensor],
        batches: Iterator[tuple[Batch, Place]],
    ) -> list[TrainingStep]:
        """Nothing here reads from the device, which can therefore run ahead of the host."""
        taken = []
        for batch, place in batches:
            sums = optimizer.step(models.gradients(batch, weigh, self._skips_undefined))
            taken.append(TrainingStep(place, sums))
            self.problem.budget.tick()
            if self.problem.budget.late():
                break
        return taken


def _noting_first(items: Iterator[T], arrivals: list[float]) -> Iterator[T]:
    """Append the time at which the first item arrives."""
    for item in items:
        arrivals += [] if arrivals else [time.perf_counter()]
        yield item
