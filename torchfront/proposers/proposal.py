"""Reading what a user's proposer returns, with an error that names what is wrong with it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..evaluation.problem import CountedProblem
from ..models.layout import parameter_keys
from ..models.norms import rebase_norms
from ..models.swap import own_buffers
from ..sets.member import Member, members_at
from ..sets.population import Population


class Proposal(NamedTuple):
    members: list[Member]
    refit: bool
    """Whether they are bare points, whose buffers have yet to be fitted."""


def read_proposal(
    answer: Any, problem: CountedProblem, front: Population, stochastic: bool, label: str
) -> Proposal:
    """Read points or state dicts, and project them on the bounds."""
    box, module = problem.box, problem.function.module
    if isinstance(answer, list | tuple) and any(isinstance(x, Mapping) for x in answer):
        if module is None:
            raise TypeError(f"{label} returned state dicts, but the variables are x; return points")
        members = [
            _member(state, problem, front.members[0], stochastic, f"entry {i} from {label}")
            for i, state in enumerate(answer)
        ]
        return Proposal([Member(box.clamp(point), own) for point, own in members], refit=False)
    expected = f"{label} must return {'a list of state dicts or ' if module else ''}points"
    return Proposal(members_at(box.clamp(read_points(answer, box.lower, expected))), refit=True)


def read_points(given: Any, like: Tensor, expected: str) -> Tensor:
    """Return finite points ``[N, n]``, of the dtype and on the device of ``like [n]``."""
    expected = f"{expected} [N, {len(like)}]"
    if not isinstance(given, Tensor | np.ndarray | list | tuple):
        advice = "; for none, return []" if given is None else ""
        raise TypeError(f"{expected}, got {type(given).__name__}{advice}")
    if isinstance(given, list | tuple) and not given:
        return like.new_empty(0, len(like))
    try:
        if isinstance(given, list | tuple) and isinstance(given[0], Tensor):
            given = torch.stack(list(given))
        points = given.detach() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{expected}, got entries that make no such table: {error}") from error
    if points.is_complex() or points.dtype is torch.bool:
        raise TypeError(f"{expected} of real numbers, got the dtype {points.dtype}")
    if points.ndim != 2 or points.shape[1] != len(like):
        raise ValueError(f"{expected}, got the shape {list(points.shape)}")
    points = points.to_dense().to(like.dtype).to(like.device)
    if not points.isfinite().all():
        row, i = (~points.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"{expected} of finite numbers, got {points[row, i]} for variable {i} of point {row}"
        )
    return points


def _member(
    state: Any, problem: CountedProblem, first: Member, stochastic: bool, label: str
) -> Member:
    """The parameters of a loss module are in no model's state dict, and default to the first's."""
    module, layout = problem.function.module, problem.function.layout
    assert module is not None and layout is not None
    if not isinstance(state, Mapping):
        raise TypeError(f"{label} must be a state dict like the others, got {type(state).__name__}")
    pieces = zip(layout.names, layout.split(first.point), strict=True)
    loss = {keys[0]: piece for keys, piece in pieces if keys[0] in layout.loss_keys}
    layout.require_fit({key: x for key, x in state.items() if key not in loss}, label)
    state = loss | {
        key: x.to(first.point.device) for key, x in state.items() if isinstance(x, Tensor)
    }
    if layout.flatten(state).shape != first.point.shape:
        raise ValueError(f"{label} has parameters of the loss in another shape than the model's")
    for key, *tied in layout.names:
        if any(not torch.equal(state[key], state[other]) for other in tied):
            raise ValueError(f"{label} has different values for the tied weights {[key, *tied]}")
    if not stochastic and own_buffers(state, layout.fixed):
        state = rebase_norms(module, state, layout.fixed)
    point, own = layout.flatten(state).to(first.point), own_buffers(state, layout.fixed)
    frozen = parameter_keys(module) - problem.function.written
    if shared := [key for key in own if key in frozen or not stochastic]:
        raise ValueError(
            f"{label} changes {shared[0]!r}, which is not trained and all members share"
        )
    if not point.isfinite().all():
        raise ValueError(f"{label} must be finite, but its weights hold a NaN or an infinity")
    return Member(point, own)
