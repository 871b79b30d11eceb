"""Keeping stored values true: a few members are measured again, and all of them if those differ."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import torch

from ..base.arrays import Floats, Mask
from ..base.warn import warn
from ..evaluation.batching import no_mean_at, resettled
from ..evaluation.evaluator import Evaluator
from ..evaluation.measuring import UNREPEATABLE
from ..method.history import History
from ..search.stochastic.plan import Plan
from ..sets.member import Member
from ..sets.population import Population
from ..sets.region import Region
from .parts import Parts
from .state import State
from .validation import first_validated

# An audit is due each time that the evaluations have grown by this factor, from this many on.
_GROWTH, _FIRST_DUE = 4, 32
# Values that move by this share of their size or range need new ranges, and so a new pilot.
_FAR = 0.25


class Audit:
    def __init__(self, parts: Parts, state: State, max_points: int | None) -> None:
        self._max_points, self._warned = max_points, not parts.repeatable
        self._remember(state)

    def is_due(self, state: State) -> bool:
        return state.evaluations >= max(_GROWTH * self._evaluations, _FIRST_DUE)

    def __call__(self, parts: Parts, state: State, thorough: bool) -> tuple[Parts, State]:
        """Return the arguments themselves if the values hold, and else ones that are true again.

        One member shows a change that the user made since the last step. A ``thorough`` audit also
        looks for a drift since the last such one, and for objectives that only passed for means.
        """
        settled = with_true_scoring(parts, state) if thorough else parts
        seen = _witness(state)
        if thorough and not np.array_equal(self._old.values, seen.values):
            seen = Population.join([seen, self._old])
        if settled is not parts or self._has_changed(seen, parts, state):
            parts, state, thorough = settled, rescored(state, settled, self._max_points), True
        if thorough:
            self._remember(state)
        return parts, state

    def _remember(self, state: State) -> None:
        self._old, self._evaluations = _witness(state), state.evaluations

    def _has_changed(self, seen: Population, parts: Parts, state: State) -> bool:
        """Whether the objectives are now other functions than they were, but still functions."""
        judge, first = judge_of(parts, state), seen.members[0]

        def measured(members: Sequence[Member]) -> list[Floats]:
            """Return each rank's outputs."""
            return parts.ranks.gather(
                lambda: np.vstack([judge.measure([one]) for one in members]), first.point.device
            )

        if not any(differing(seen, found, state.region).any() for found in measured(seen.members)):
            return False
        # An average over past calls moves only after a call elsewhere.
        end = state.result_rows(state.result_values[:, 0].argmin(keepdims=True))
        for found in measured([first, *end.members, first]):
            unsteady = differing(judge.tabulate([first], found[:1]), found[2:], state.region)[0]
            if names := list(compress(parts.function.outputs.labels, unsteady)):
                if not self._warned and parts.ranks.rank == 0:
                    warn(f"{names} have changed during the run, and {UNREPEATABLE}")
                self._warned = True
                return False
        require_same_on_ranks(parts, first)
        return True


def judge_of(parts: Parts, state: State) -> Evaluator:
    """Return the evaluator whose values the result has."""
    return parts.validator if state.early_stopping and parts.validator else parts.evaluator


def differing(stored: Population, found: Floats, region: Region | None) -> Mask:
    """Say which outputs differ by more than the rounding of another kernel explains."""
    rounding, m = 1000 * torch.finfo(stored.members[0].point.dtype).eps, stored.values.shape[1]
    outputs = stored.outputs
    unit, scale = np.ones_like(outputs), np.abs(outputs)
    if region:
        unit[:, :m], scale[:, :m] = region.unit, region.scale
    with np.errstate(invalid="ignore"):
        close = np.abs(found - outputs) <= rounding * (np.abs(outputs) + unit) + 1e-4 * scale
    return ~(close | (found == outputs) | (np.isnan(found) & np.isnan(outputs)))


def with_true_scoring(parts: Parts, state: State) -> Parts:
    """Return other parts if objectives that are averaged over batches turn out to be no means."""
    function, validation = parts.function, parts.validation
    judged = validation[0] if validation and state.early_stopping else parts.data
    judged = parts.data if parts.data.in_chunks and not judged.taken_for_means else judged
    if not judged.taken_for_means:
        return parts
    result = state.result
    search = partial(no_mean_at, function, judged, result.members, result.outputs)
    if (i := parts.ranks.lead(search, parts.box.lower.device)) is None:
        return parts
    member = result.members[i]
    if validation:
        validation = resettled(function, validation[0], member), validation[1]
    return replace(parts, data=resettled(function, parts.data, member), validation=validation)


def rescored(state: State, parts: Parts, max_points: int | None) -> State:
    """Measure all members again, and go on from those that are still the best."""
    old, validator, early = state.result, parts.validator, state.early_stopping
    new = judge_of(parts, state).score(old.members, counted=False)
    if not new.front():
        raise ValueError("the objectives have changed, and no member has finite values any more")
    front, best = new, state.validation
    if early:
        trained = state.pool.rows(state.history.front)
        front, best = parts.evaluator.score(trained.members, counted=False), new.front()
        # Only the validation rows say what is feasible.
        front = replace(front, violation=np.zeros(len(front))).front() or trained
    elif best and validator:
        best = validator.score(best.members).front()
    state = replace(state, validation=best).restarted(front.front())
    state = first_validated(state, validator, max_points)
    pool, members = state.pool, state.history.front
    history = History.start(pool.best(members), pool)
    state = replace(state, history=history, record=state.result_values)
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(old.values), np.abs(new.values)).max(0)
        size = np.minimum(size, state.region.width) if state.region else size
        near = (np.abs(new.values - old.values) <= _FAR * size).all()
    if not (near and state.region):
        return state.unpiloted()
    region = replace(state.region, ideal=state.record.min(0)).fitted(state.record)
    return replace(state, region=region, plan=_rescored_plan(state, judge_of(parts, state)))


def _rescored_plan(state: State, judge: Evaluator) -> Plan | None:
    if (plan := state.plan) is None:
        return None
    trunk, parents = (judge.score(x.members, False).front() for x in (plan.trunk, plan.parents))
    return replace(plan, trunk=trunk, parents=parents) if trunk and parents else None


def require_same_on_ranks(parts: Parts, member: Member) -> None:
    """Each member is scored by one rank, which must stand for all."""
    ranks, evaluators = parts.ranks, {"data": parts.evaluator, "validation": parts.validator}
    for label, evaluator in evaluators.items():
        if ranks.size == 1 or evaluator is None:
            continue
        seen = ranks.gather(
            partial(_here_and_nearby, evaluator, member, parts), member.point.device
        )
        if not all(np.allclose(values, seen[0], rtol=1e-4, equal_nan=True) for values in seen):
            raise ValueError(
                f"all ranks need the same objectives and {label}, but at the same points they "
                f"gave {[values.tolist() for values in seen]}"
            )


def _here_and_nearby(evaluator: Evaluator, member: Member, parts: Parts) -> Floats:
    """At the start, a last layer of zeros gives the same loss on any rows."""
    values = np.repeat(evaluator.measure([member]), 2, axis=0)
    with suppress(Exception):  # The objectives need not be defined there.
        values[1:] = evaluator.measure([member._replace(point=parts.box.nearby(member.point))])
    return values


def _witness(state: State) -> Population:
    """Return the most central of the members with the fewest zeros, which no factor changes."""
    values = state.result_values
    places = values.argsort(0).argsort(0).max(1)
    return state.result_rows(np.lexsort([places, (values == 0).sum(1)])[:1])
