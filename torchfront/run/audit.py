"""Keeping stored values true: a few members are measured again, and all of them if those differ."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..base.arrays import Floats, Mask
from ..base.attempts import attempt
from ..base.warn import warn
from ..evaluation.measuring import UNREPEATABLE
from ..evaluation.problem import CountedProblem
from ..evaluation.samples import require_finite
from ..evaluation.scoring import doubted_at, resettled
from ..method.history import History
from ..proposers.search import SearchState
from ..sets.cap import reference_for
from ..sets.member import Member
from ..sets.normalization import Normalization
from ..sets.population import Population
from .parts import Parts
from .state import State
from .validation import first_validated

# An audit is due each time that the evaluations have grown by this factor, from this many on.
_GROWTH, _FIRST_DUE = 4, 32
# Values that move by this share of their size or range need new ranges, and so a new payoff table.
_FAR = 0.25
# Shortcuts for many points are probed near this many ends of the front.
_MOST_ENDS = 3


class Audit:
    def __init__(self, parts: Parts, state: State, max_points: int | None) -> None:
        self._max_points, self._warned = max_points, not parts.repeatable
        self._remember(state)

    def is_due(self, state: State) -> bool:
        return state.evaluations >= max(_GROWTH * self._evaluations, _FIRST_DUE)

    def __call__(
        self, parts: Parts, state: State, thorough: bool, after_user: bool
    ) -> tuple[Parts, State]:
        """Return the arguments themselves if the values hold, and else ones that are true again.

        One member shows a change that the user made since the last step. A ``thorough`` audit also
        looks for a drift since the last such one, and probes the shortcuts again.
        """
        settled = with_proven_shortcuts(parts, state) if thorough else parts
        seen = _witness(state)
        if thorough and not np.array_equal(self._old.values, seen.values):
            seen = Population.join([seen, self._old])
        changed = settled is parts and self._changed(seen, parts, state)
        # The user may have changed them between steps, or let training calls warm up a weight.
        if changed and not (after_user or parts.stochastic):
            self._warn(parts, changed)
        if settled is not parts or changed:
            parts, state, thorough = settled, rescored(state, settled, self._max_points), True
            self.warn_if_changed(parts, state, state.result_rows(np.array([0, -1])))
        if thorough:
            self._remember(state)
        return parts, state

    def warn_if_changed(self, parts: Parts, state: State, seen: Population | None = None) -> None:
        """Measure members of ``state`` again, when nothing but our own calls has happened since."""
        if not self._warned:
            scorer = parts.scorer(state.early_stopping)
            self._warn(parts, _changes(scorer, seen or _witness(state), state))

    def _warn(self, parts: Parts, names: list[str]) -> None:
        if names and not self._warned and parts.problem.ranks.rank == 0:
            warn(f"{names} have changed during the run, and {UNREPEATABLE}")
        self._warned |= bool(names)

    def _remember(self, state: State) -> None:
        self._old, self._evaluations = _witness(state), state.evaluations

    def _changed(self, seen: Population, parts: Parts, state: State) -> list[str]:
        """Name the outputs that are now other functions than they were, but still functions."""
        scorer, first = parts.scorer(state.early_stopping), seen.members[0]
        if not (names := _changes(scorer, seen, state)):
            return []
        # An average over past calls moves only after a call elsewhere.
        end = state.result_rows(state.result_values[:, 0].argmin(keepdims=True))
        for found in _on_each_rank(scorer, [first, *end.members, first]):
            before = scorer.tabulate([first], found[:1])
            if (unsteady := differing(before, found[2:], state.normalization)[0]).any():
                self._warn(parts, scorer.function.outputs.named(unsteady))
                return []
        require_same_on_ranks(parts, first)
        return names


def _changes(scorer: CountedProblem, seen: Population, state: State) -> list[str]:
    """Measure members again, and name the outputs that differ on any rank."""
    each = [differing(seen, x, state.normalization) for x in _on_each_rank(scorer, seen.members)]
    return scorer.function.outputs.named(np.any(each, axis=(0, 1)))


def _on_each_rank(scorer: CountedProblem, members: Sequence[Member]) -> list[Floats]:
    return scorer.ranks.gather(
        lambda: np.vstack([scorer.measure([one]) for one in members]), members[0].point.device
    )


def differing(stored: Population, found: Floats, normalization: Normalization | None) -> Mask:
    """Say which outputs differ by more than the rounding of another kernel explains."""
    rounding, m = 1000 * torch.finfo(stored.members[0].point.dtype).eps, stored.values.shape[1]
    outputs = stored.outputs
    unit, scale = np.ones_like(outputs), np.abs(outputs)
    if normalization:
        unit[:, :m], scale[:, :m] = normalization.unit, normalization.scale
    with np.errstate(invalid="ignore"):
        close = np.abs(found - outputs) <= rounding * (np.abs(outputs) + unit) + 1e-4 * scale
    return ~(close | (found == outputs) | (np.isnan(found) & np.isnan(outputs)))


def with_proven_shortcuts(parts: Parts, state: State, whole_passes: bool = False) -> Parts:
    """Probe the shortcuts again at some members, and return other parts if one of them fails.

    Without ``whole_passes``, a loader that does not steer the run is only sampled.
    """
    early, trained = state.early_stopping, state.population.rows(state.history.front)
    problem = _rechecked(parts.problem, trained, whole_passes or not early)
    validation = parts.validation
    if validation and state.validation:
        validation = _rechecked(validation, state.validation, whole_passes or early)
    ends = state.result_rows(np.unique(state.result_values.argmin(0))[:_MOST_ENDS]).members
    if parts.scorer(early).backend_fails_near(ends):
        problem, validation = problem.on_plain_path(), validation and validation.on_plain_path()
    same = problem is parts.problem and validation is parts.validation
    return parts if same else replace(parts, problem=problem, validation=validation)


def _rechecked(problem: CountedProblem, front: Population, whole_pass: bool) -> CountedProblem:
    function, data, box = problem.function, problem.data, problem.box
    search = partial(doubted_at, function, data, box, front.members, front.outputs, whole_pass)
    if (member := problem.ranks.lead(search, box.lower.device)) is None:
        return problem
    return replace(problem, data=resettled(function, data, member, box))


def rescored(state: State, parts: Parts, max_points: int | None) -> State:
    """Measure all members again, and go on from those that are still the best."""
    old, validator, early = state.result, parts.validation, state.early_stopping
    new = (scorer := parts.scorer(early)).score(old.members, counted=False)
    require_finite(new, scorer)
    if kept := state.interrupted:  # Each rank has its own.
        kept = scorer.tabulate(kept.members, scorer.measure(kept.members)).merge(new)
        # The run's own reference point is from the old values, and may not suit the new ones.
        state = replace(state, interrupted=kept.capped(max_points, reference_for(kept.values)))
    front, best = new, state.validation
    if early:
        trained = state.population.rows(state.history.front)
        front, best = parts.problem.score(trained.members, counted=False), new.front()
        # Only the validation rows say what is feasible.
        front = replace(front, violation=np.zeros(len(front))).front() or trained
    elif best and validator:
        best = validator.score(best.members).front()
    state = replace(state, validation=best).restarted(front.front())
    state = first_validated(state, validator, max_points)
    front = state.population.front()
    state = replace(state, population=front, history=History.start(front))
    state = replace(state, record=state.result_values)
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(old.values), np.abs(new.values)).max(0)
        size = np.minimum(size, state.normalization.width) if state.normalization else size
        near = (np.abs(new.values - old.values) <= _FAR * size).all()
    if not (near and state.normalization):
        return state.afresh()
    normalization = replace(state.normalization, ideal=state.record.min(0)).fitted(state.record)
    search = _rescored_search(state.search, scorer)
    return replace(state, search=search).with_normalization(normalization)


def _rescored_search(search: SearchState, scorer: CountedProblem) -> SearchState:
    """Score the members that proposers hold. If one is left with none, all of them start afresh."""
    parts = []
    for part in search.parts:
        held = {key: x for key, x in part._asdict().items() if isinstance(x, Population) and x}
        held = {key: scorer.score(x.members, counted=False).front() for key, x in held.items()}
        if not all(held.values()):
            return search._replace(parts=())
        parts.append(part._replace(**held))
    return search._replace(parts=tuple(parts))


def require_same_on_ranks(parts: Parts, member: Member) -> None:
    """Each member is scored by one rank, which must stand for all."""
    ranks, problems = parts.problem.ranks, {"data": parts.problem, "validation": parts.validation}
    for label, problem in problems.items():
        if ranks.size == 1 or problem is None:
            continue
        seen = ranks.gather(partial(_here_and_nearby, problem, member, parts), member.point.device)
        if not all(np.allclose(values, seen[0], rtol=1e-4, equal_nan=True) for values in seen):
            raise ValueError(
                f"all ranks need the same objectives and {label}, but at the same points they "
                f"gave {[values.tolist() for values in seen]}"
            )


def _here_and_nearby(problem: CountedProblem, member: Member, parts: Parts) -> Floats:
    """At the start, a last layer of zeros gives the same loss on any rows."""
    values, nearby = problem.measure([member]), parts.problem.box.nearby(member.point)
    there = attempt(partial(problem.measure, [member._replace(point=nearby)]))
    return np.vstack([values, values if isinstance(there, Exception) else there])


def _witness(state: State) -> Population:
    """Return the most central of the members with the fewest zeros, which no factor changes."""
    values = state.result_values
    places = values.argsort(0).argsort(0).max(1)
    return state.result_rows(np.lexsort([places, (values == 0).sum(1)])[:1])
