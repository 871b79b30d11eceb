"""The front on the validation data, and the warning that training has left it behind."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..base.capacity import most_kept
from ..evaluation.problem import CountedProblem
from ..method.history import History
from ..proposers.stochastic.search import StochasticSearch
from .state import State

_TOLERATED_LOSS = 0.05
# With early stopping the training front only informs, so it gets this share of the work.
_TRAINING_FRONT_SHARE = 0.04


def validated(
    state: State, validator: CountedProblem, max_points: int | None, most: float = np.inf
) -> State:
    """Score the front's new members, or the ``most`` of them, and keep the best of all so far."""
    population, front = state.population, state.history.front
    new = front[np.isnan(population.held_out[front]).all(1)]
    new = new[state.worthiest(population.values[new], most)]
    best = validator.score(population.rows(new).members)
    population.held_out[new] = best.values
    if state.early_stopping:
        population.violation[new] = best.violation
    best = state.validation.merge(best) if state.validation else best.front()
    if state.normalization and len(best):
        best = best.capped(max_points, state.cap_reference(best.values))
    return replace(state, validation=best)


def with_training_front(
    state: State, problem: CountedProblem, search: StochasticSearch, max_points: int | None
) -> State:
    """Score some of an early-stopped step's trained members on the training rows."""
    trained, credit = search.trained, state.credit + _TRAINING_FRONT_SHARE * search.passes
    count = max(0 if problem.budget.exhausted else credit, state.step == 0)
    count = int(max(0, min(count, len(trained), problem.budget.left / problem.data.share)))
    scored = problem.score(trained.members[:count])
    # Only the validation rows say what is feasible.
    scored.held_out, scored.violation = trained.values[:count], trained.violation[:count]
    front = state.population.rows(state.history.front).merge(scored)
    size = max_points and min(most_kept(len(problem.box.lower)), max_points)
    front = front.capped(size, search.normalization.cap_reference)
    return replace(state, population=front, history=History.start(front), credit=credit - count)


def first_validated(
    state: State, validator: CountedProblem | None, max_points: int | None
) -> State:
    """Score the start members, one of which early stopping must be able to judge."""
    if validator is None:
        return state
    state = validated(state, validator, max_points)
    if state.early_stopping and not state.validation:
        finite = np.isfinite(state.population.held_out[state.history.front]).all(0)
        culprits = list(compress(validator.names, ~finite))
        raise ValueError(
            f"early_stopping cannot judge members: {culprits} gave NaN or infinity on the "
            "validation data; it may lack a group or a label, so hold out more rows, or pass "
            "validation= data of your own"
        )
    return state


def overfitting(state: State) -> str | None:
    """Return a warning if the front is much worse on the validation data than the best there."""
    if not (state.validation and state.validation.feasible) or state.normalization is None:
        return None
    held_out = state.population.held_out[state.history.front]
    if np.isnan(held_out).all(1).any():  # The time did not suffice for all members.
        return None
    # The logged reference may lie so close to the training front that no held-out value is inside.
    normalization = state.normalization.fitted(state.validation.values)
    best = normalization.volume(state.validation.values)
    now = normalization.volume(held_out)
    if now >= (1 - _TOLERATED_LOSS) * best:
        return None
    return (
        f"the front is overfitting: by step {state.step} it has lost {1 - now / best:.0%} of the "
        "best hypervolume on the validation data; take optimizer.validation_front, or pass "
        "early_stopping=True"
    )
