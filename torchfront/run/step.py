"""One step of a run: from a state to the next state and its report."""

import math
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Indices
from ..base.settings import Settings
from ..front import Front
from ..method.algorithm import iterate
from ..method.descent import Counts, Descent, Guidance
from ..method.history import History
from ..optim.trainer import Trainer
from ..proposers.exact.restoration import Restoration
from ..proposers.exact.search import ExactSearch
from ..proposers.search import Iteration, Search
from ..proposers.stochastic.search import StochasticSearch
from ..proposers.user import UsersCall
from ..report import StepReport
from ..sets.population import Population
from .export import as_front
from .limits import Stall
from .parts import Parts
from .scored import Scored
from .state import Indicator, State
from .validation import validated, with_training_front

# Where losses fall together, the hypervolume hides their progress. A step then also counts as an
# improvement if it multiplies their weighted sum by less than this.
_DEEPER = 0.99
# The same for the violation, while nothing is feasible.
_CLOSER = 0.999
# Scoring new members on the validation rows may take this share of the time left.
_VALIDATION_SHARE = 0.5


class Step:
    def __init__(self, parts: Parts, settings: Settings, reference: Floats | None) -> None:
        problem = self._problem = parts.problem
        if problem.redraw and not parts.stochastic and settings.direction == "auto":
            # The paper's steps see only the points that score the members, and would overfit them.
            settings = replace(settings, direction="steepest")
        self._parts, self._settings, self._reference = parts, settings, reference
        self._on_validation = parts.stochastic and settings.early_stopping
        """Whether X^k is the front on the validation rows."""
        self._on_result = parts.stochastic or not settings.early_stopping
        """Whether X^k is scored on the rows of the run's result."""
        self.stall = Stall.of(parts.stochastic, settings.early_stopping, len(problem.names))
        self._trainer = None
        # On a loader, even the payoff table of ``search=None`` is cheaper by minibatches.
        if parts.stochastic or (problem.data.in_batches and reference is None):
            scorer = parts.scorer(self._on_validation)
            self._trainer = Trainer(problem, scorer, parts.start, settings)

    def __call__(self, scored: Scored) -> tuple[State, StepReport]:
        """Step from ``scored.last``, and note there what is found on the way."""
        last = scored.last
        began, problem, validation = time.perf_counter(), self._problem, self._parts.validation
        if problem.redraw:
            problem.redraw.begin(last.seed, last.step)
        if self._trainer and last.step.bit_count() == 1:  # In steps 1, 2, 4, 8 and so on.
            self._trainer.probe_again()
        # Workers start anew with each step, so that a resumed run sees the same augmentation.
        seed = hash((last.seed, last.step)) % 2**31
        with ExitStack() as stack:
            sources = [
                problem.data,
                problem.data.all_rows,
                *([validation.data] if validation else []),
            ]
            for data in dict.fromkeys(sources):
                stack.enter_context(data.workers(seed))
            if self._trainer and self._on_result:
                stack.enter_context(self._trainer.reporting(scored.add))
            state, counts = self._advance(last, self._users_calls(last), scored)
            # No remembered front may be infeasible.
            if state.population.violation.any():
                front = state.population.rows(state.history.front)
                state = replace(state, population=front, history=History.start(front))
            if validation and not self._on_validation:
                most = problem.budget.fits(validation.pace.seconds / _VALIDATION_SHARE, True)
                state = validated(state, validation, self._settings.max_points, most)
        state = self._after_interruption(state)
        if state.violation:
            closer = state.violation < _CLOSER * last.violation
            state = replace(state, idle=0 if closer else state.idle + 1)
        else:
            state = self._judged(state, first=bool(last.violation))
        seconds, used = state.seconds + time.perf_counter() - began, float(problem.budget.used)
        state = replace(state, step=state.step + 1, evaluations=used, seconds=seconds)
        return state, self._report(state, counts)

    def _advance(self, last: State, users: list[UsersCall], scored: Scored) -> tuple[State, Counts]:
        """Make one iteration, of any kind of run."""
        problem, settings, state, rng = self._problem, self._settings, last, last.rng()
        if last.violation and not self._parts.stochastic:
            state = self._restored(self._iteration(last, rng, users), last)
            if state.violation:
                return state, Counts()
        iteration = self._iteration(state, rng, users if state is last else [])
        population, known = iteration.population, len(iteration.population)
        if self._on_result and not problem.needs_confirming:
            scored.follow(population)
        search = self._search(iteration, first=state.step == 0)
        descent = Descent(problem, population, settings, iteration.sigma, search.guidance)
        # The reference set acts only in line searches, which a stochastic run makes in a subspace.
        memory = 0 if self._parts.stochastic else settings.memory
        history = iterate(iteration.history, population, descent, search, memory)

        if not self._confirmed(population, history.live[history.live >= known], search):
            problem.budget.take_back_to(last.evaluations)
            return self._advance(last, users, scored)
        indicator = None if search.tabulated else state.indicator
        state = replace(state, search=search.state, indicator=indicator)
        if self._on_validation:
            assert isinstance(search, StochasticSearch)
            state = replace(state, validation=population.rows(history.front))
            state = with_training_front(state, problem, search, settings.max_points)
        else:
            history, population = history.compacted(population)
            state = replace(state, population=population, history=history)
        return state, search.counts or descent.counts

    def _after_interruption(self, state: State) -> State:
        """A whole step has found again what an interrupted one had, but a shorter one has not."""
        budget, earlier = self._problem.budget, state.interrupted
        state = replace(state, interrupted=None)
        if not (earlier and (budget.late() or budget.out_of_evaluations)):
            return state
        (scored := Scored(state)).add(earlier)
        return scored.interrupted(self._settings.max_points)

    def _iteration(
        self, state: State, rng: np.random.Generator, users: list[UsersCall]
    ) -> Iteration:
        """Work on a copy of the table, so that a fault leaves the ``state`` as it is."""
        population, history = state.population, state.history
        if self._on_validation:
            population, history = state.result, History.start(state.result)
        settings, sigma = self._settings, self._settings.sigma_at(state.step)
        given = state.search, settings, self._reference, sigma, rng, users
        return Iteration(population.copy(), history, *given)

    def _search(self, iteration: Iteration, first: bool) -> Search:
        if self._trainer and self._parts.stochastic:
            # However short the run, one pass is left to give the training front a trained member.
            reserve = self._problem.data.share * (self._on_validation and first)
            return StochasticSearch(self._trainer, iteration, reserve)
        return ExactSearch(self._problem, iteration, self._trainer)

    def _restored(self, iteration: Iteration, state: State) -> State:
        """Look for feasible points, in an iteration in which no member takes the paper's steps."""
        problem, population = self._problem, iteration.population
        descent = Descent(problem, population, self._settings, iteration.sigma, Guidance())
        history = History((front := iteration.history.front,), front, iteration.history.nadir)
        history = iterate(history, population, descent, Restoration(problem, iteration), memory=0)
        return state.restarted(population.rows(history.front))

    def _users_calls(self, state: State) -> list[UsersCall]:
        parts, calls = self._parts, []

        def export(front: Population) -> Front:
            return as_front(front, parts, state.early_stopping, state.loss_weights)

        for i, function in enumerate(self._settings.proposers, start=1):
            key, front = (state.seed, state.step, i), state.result
            calls.append(UsersCall(function, parts.problem, front, export, key, parts.stochastic))
        return calls

    def _confirmed(self, population: Population, new: Indices, search: Search) -> bool:
        """Complete the new members' outputs, and say whether they hold.

        If batches of points gave wrong values, the step has to be made again without them.
        """
        problem, lacking = self._problem, new[np.isnan(population.constraints[new]).any(1)]
        if len(lacking) and not self._parts.stochastic:
            scored = problem.score(population.rows(lacking).members, counted=False)
            population.constraints[lacking] = scored.constraints
        if not problem.needs_confirming:
            return True
        outputs = population.rows(new).outputs
        return problem.confirms(population.points(new), outputs, search.normalization.unit)

    def _judged(self, state: State, first: bool) -> State:
        """Note whether the front has improved, as the ``first`` feasible one has.

        That is judged in the search's normalization, which follows the front, and not by the
        reported hypervolume, whose reference point is fixed and may lie where no member is.
        """
        assert state.normalization is not None
        values, exact = state.result_values, self.stall.exact
        normalization = (
            state.normalization.fitted(values) if state.early_stopping else state.normalization
        )
        now, then = normalization.volume(values), normalization.volume(state.record)
        size = min(now, (normalization.scale / normalization.width).prod()) if exact else now
        improved = first or now - then > self.stall.gain * size
        if (weights := state.loss_weights) is not None:
            improved |= (values @ weights).min() < _DEEPER * (state.record @ weights).min()
        # A noisy first front says little about where later ones will lie.
        close = len(values) > 1 and exact
        return replace(
            state,
            indicator=state.indicator or Indicator.of(normalization, close),
            record=values if improved else state.record,
            idle=0 if improved else state.idle + 1,
        )

    def _report(self, state: State, counts: Counts) -> StepReport:
        values, violation, indicator = state.result_values, state.violation, state.indicator
        held_out = (
            values if state.early_stopping else state.population.held_out[state.history.front]
        )
        validating = self._parts.validation is not None
        volume = indicator.volume(values) if indicator else 0.0
        held_out_volume = indicator.volume(held_out) if indicator and validating else 0.0
        return StepReport(
            step=state.step,
            hypervolume=volume,
            size=0 if violation else len(values),
            stationarity=counts.theta,
            evaluations=math.ceil(round(state.evaluations, 6)),
            processed=counts.processed,
            evaluations_per_point=_mean(counts.trials, counts.processed),
            line_searches=counts.searches,
            mean_step_size=_mean(counts.step_sum, counts.searches),
            seconds=state.seconds,
            validation_hypervolume=held_out_volume if validating else None,
            violation=violation,
        )


def _mean(total: float, count: int) -> float:
    return total / count if count else math.nan
