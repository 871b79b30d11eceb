"""The warning that a run has left an objective where it was, although it could fall."""

from itertools import islice

import numpy as np
import torch
from torch.linalg import vector_norm

from ..base.arrays import Floats, to_host
from ..base.attempts import attempt
from ..report import StopReason
from ..sets.member import Member
from .parts import Parts
from .state import State

# An objective has hardly moved if the start and all members lie within this share of its value.
_HARDLY = 0.05
# A gradient is not small if one step along it takes off this share, and twice what the run did.
_LEAST_FALL = 0.01
# The steps that are tried, by the share of the value that their slope promises.
_PROMISES = (2, 1 / 2, 1 / 8, 1 / 32)
_SEED = 2**31 + 1  # No run has trained on it.


def unmoved(parts: Parts, start: Floats, state: State, reason: StopReason) -> str | None:
    """Return a warning if the front has hardly moved an objective from its ``start`` values."""
    front = state.result
    values = np.vstack([start, front.values])
    moved, able, flat = np.ptp(values, axis=0), [], []
    for j in np.flatnonzero(moved < _HARDLY * np.abs(values).max(0)).tolist():
        falls, ignored = _try_gradient(parts, front.members[front.values[:, j].argmin()], j)
        name = parts.problem.function.names[j]
        able += [name] if falls > max(_LEAST_FALL, 2 * moved[j] / abs(values[:, j]).max()) else []
        flat += [name] if ignored else []
    if flat:
        cause = "the values do not follow that gradient; look for a detach() or a rounding"
    elif reason not in (StopReason.STALLED, StopReason.CONVERGED):
        cause = f"the run ended too soon ({reason}); give it a larger budget"
    elif state.early_stopping:
        cause = (
            "what lowers it on the training rows does not on the validation rows; the model may "
            "already be as good as these rows allow, or the two sets may differ"
        )
    else:
        cause = "reference= leaves it no room, or the inputs and targets need standardising"
    names = flat or able
    message = f"{names} hardly moved in this run, although the gradient is not small: {cause}"
    return message if names else None


def _try_gradient(parts: Parts, member: Member, j: int) -> tuple[float, bool]:
    """Step along one batch's gradient of objective ``j``, and measure on the next batch.

    Return the largest share by which it fell at a feasible point, and whether it ignored a step of
    modest length.
    """
    problem, point = parts.problem, member.point
    with problem.data.all_rows.epochs(_SEED) as batches:
        first, second = islice(batches, 2)
    noise, objectives = _SEED if parts.stochastic else None, problem.function.outputs.objectives
    how = {"noise": noise, "training": parts.stochastic, "columns": objectives}
    gradient = problem.jacobian_on([first], member, **how)[j]
    value, norm = float(problem.values_on(second, member)[j]), vector_norm(gradient)
    if not (abs(value) > 0 and norm > 0):
        return 0.0, False
    step = gradient / norm * (abs(value) / norm)
    trials = torch.stack([problem.box.clamp(point - x * step) for x in _PROMISES])
    found = attempt(
        lambda: np.array([problem.values_on(second, member._replace(point=x)) for x in trials])
    )
    if isinstance(found, Exception):  # The objectives need not be defined that far out.
        problem.values_on(second, member)  # If they also fail at the member, that is raised.
        return 0.0, False
    falls = (value - problem.constraints.admit(found)[:, j]) / abs(value)
    promised = to_host((point - trials) @ gradient) / abs(value)
    modest = to_host(vector_norm(trials - point, dim=1)) <= float(vector_norm(point))
    telling = modest & (promised > _LEAST_FALL)
    ignored = telling.any() and (np.abs(falls) < _LEAST_FALL * promised)[telling].all()
    return float(np.fmax.reduce(falls, initial=0.0)), bool(ignored)
