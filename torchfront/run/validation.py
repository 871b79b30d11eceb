"""The front on the validation data, and the warning that training has left it behind."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..evaluation.evaluator import Evaluator
from .state import State

_TOLERATED_LOSS = 0.05


def validated(state: State, validator: Evaluator, max_points: int | None) -> State:
    """Score the front's new members on the validation data, and keep the best of all so far."""
    pool, front = state.pool, state.history.front
    new = front[np.isnan(pool.held_out[front]).all(1)]
    best = validator.score(pool.rows(new).members)
    pool.held_out[new] = best.values
    if state.early_stopping:
        pool.violation[new] = best.violation
    best = state.validation.merge(best) if state.validation else best.front()
    if state.region and len(best):
        best = best.capped(max_points, state.region.fitted(best.values).cap_reference)
    return replace(state, validation=best)


def first_validated(state: State, validator: Evaluator | None, max_points: int | None) -> State:
    """Score the start members, one of which early stopping must be able to judge."""
    if validator is None:
        return state
    state = validated(state, validator, max_points)
    if state.early_stopping and not state.validation:
        finite = np.isfinite(state.pool.held_out[state.history.front]).all(0)
        culprits = list(compress(validator.names, ~finite))
        raise ValueError(
            f"early_stopping cannot judge members: {culprits} gave NaN or infinity on the "
            "validation data; it may lack a group or a label, so hold out more rows, or pass "
            "validation= data of your own"
        )
    return state


def overfitting(state: State) -> str | None:
    """Return a warning if the front is much worse on the validation data than the best there."""
    if not (state.validation and state.validation.feasible) or state.region is None:
        return None
    # The logged reference may lie so close to the training front that no held-out value is inside.
    region = state.region.fitted(state.validation.values)
    best = region.volume(state.validation.values)
    now = region.volume(state.pool.held_out[state.history.front])
    if now >= (1 - _TOLERATED_LOSS) * best:
        return None
    return (
        f"the front is overfitting: by step {state.step} it has lost {1 - now / best:.0%} of the "
        "best hypervolume on the validation data; take optimizer.validation_front, or pass "
        "early_stopping=True"
    )
