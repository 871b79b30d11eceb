"""Going on from a checkpoint: it must belong to these objectives, and the new settings apply."""

import reprlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base.arrays import Floats
from ..base.settings import Settings
from ..base.warn import warn
from ..evaluation.problem import CountedProblem
from ..evaluation.samples import on_rows
from ..models.function import Function
from ..models.layout import Layout, loss_parameters, require_same_shapes
from ..models.recurrent import is_stock
from ..run.audit import differing, rescored, with_proven_shortcuts
from ..run.checkpoint import decode
from ..run.parts import Parts
from ..run.state import State
from ..run.users import UsersStates
from ..run.validation import first_validated
from ..sets.member import Member
from ..sets.population import Population
from .sources import Sources


def resume(
    content: Any,
    label: str,
    parts: Parts,
    sources: Sources,
    settings: Settings,
    reference: Floats | None,
    users: UsersStates,
) -> tuple[Parts, State]:
    """Return what goes on from ``content``, or raise a ValueError and change nothing."""
    function, box = parts.problem.function, parts.problem.box
    saved = decode(content, label, box.lower.device)
    state, layout, names, version, roles, proposers, samples = saved
    if version == 1 and layout and function.layout and function.layout.loss_keys:
        state, layout = _with_loss_parameters(state, layout, function)
    points = state.population.points(state.history.live)
    _require_same_variables(layout, points, function.layout, box.lower, label)
    if names != function.names:
        raise ValueError(f"{label} has the objectives {list(names)}, not {list(function.names)}")
    _require_same_roles(roles, function.outputs.describe(), label)
    box.require_inside(points, f"a member of {label}")
    for member in (
        x for held in (state.validation, state.interrupted) if held for x in held.members
    ):
        box.require_inside(member.point[None], f"a member of {label}")
    if any(member.buffers for member in state.population.members):
        if not settings.kinds:
            raise ValueError(
                f"the members of {label} have their own buffers, which "
                f"{settings.without_auto} cannot train"
            )
        parts = replace(parts, stochastic=True)
    if (current := function.layout) and layout and function.module is not None:
        layout = replace(layout.with_frozen(current.fixed, label), left_out={})
        if not settings.save_frozen:
            layout = layout.leaving_out_frozen(function.module, function.written)
    try:
        function.adopt(layout)
        parts = _on_saved_rows(parts, sources, state, samples)
        unproven, parts = parts, with_proven_shortcuts(parts, state, whole_passes=True)
        otherwise = _measured_otherwise(version, parts, sources)
        state = _with_true_values(state, parts, unproven, settings, label, otherwise)
        users.load(proposers, label)
    except BaseException:
        function.adopt(current)
        raise
    return parts, _with_settings(state, settings.memory, reference)


def _require_same_roles(saved: dict[str, Any], roles: dict[str, Any], label: str) -> None:
    """Members were kept or dropped by these, so other ones need a new run."""
    for key in (key for key in roles if saved.get(key) != roles[key]):
        raise ValueError(
            f"{label} was saved with another {key}=, namely {reprlib.repr(saved.get(key))}; to "
            "start from its members, pass them as init= or x0="
        )


def _on_saved_rows(parts: Parts, sources: Sources, state: State, samples: list[int]) -> Parts:
    """The rows that the checkpoint's seed held out must stay held out, and its samples the same."""
    problem, validation = parts.problem, parts.validation
    data, held_out, seed = problem.data, validation and validation.data, parts.split_seed
    if split := sources.share is not None and state.seed != seed:
        data, held_out = sources.split(seed := state.seed, problem.box.lower.device)
    (member,) = state.population.rows(state.history.front[:1]).members
    if split or samples[0] != data.sample_size:
        chunks = bool(parts.stochastic and (data.all_rows.batch_size or problem.data.in_chunks))
        problem = on_rows(problem, data.sample(samples[0]), member, chunks)
    if validation and held_out and (split or samples[1] != held_out.sample_size):
        validation = on_rows(validation, held_out.sample(samples[1]), member)
    return replace(parts, problem=problem, validation=validation, split_seed=seed)


def _require_same_variables(
    saved: Layout | None, points: Tensor, layout: Layout | None, like: Tensor, label: str
) -> None:
    if (saved is None) != (layout is None):
        kind = "a function of x" if saved is None else "a module's weights"
        raise ValueError(f"{label} belongs to a model of another shape: it optimizes {kind}")
    if saved and layout:
        require_same_shapes(layout.shape_by_key(), saved.shape_by_key(), label)
        if saved.names != layout.names:
            raise ValueError(f"{label} trains the parameters {saved.names}, not {layout.names}")
    if points.shape[1] != len(like):
        raise ValueError(
            f"{label} belongs to a model of another shape: "
            f"it has {points.shape[1]} variables, not {len(like)}"
        )
    if points.dtype != like.dtype:
        raise ValueError(f"{label} holds {points.dtype} points, not {like.dtype}")


def _with_loss_parameters(state: State, saved: Layout, function: Function) -> tuple[State, Layout]:
    """Version 1 left a loss's parameters untrained, so every member has those of the module."""
    assert function.module is not None
    loss, old = loss_parameters(function.module), state.population.rows(state.history.front)
    tail = [x.detach().flatten().to(old.members[0].point) for x in loss.values()]
    members = [Member(torch.cat([point, *tail]), own) for point, own in old.members]
    names = saved.names + [[key] for key in loss]
    shapes = saved.shapes + [list(x.shape) for x in loss.values()]
    layout = Layout(names, shapes, saved.fixed, tuple(loss))
    return _restarted(state, replace(old, members=members)), layout


def _restarted(state: State, front: Population) -> State:
    return replace(state.restarted(front), record=front.values)


def _with_true_values(
    state: State,
    parts: Parts,
    unproven: Parts,
    settings: Settings,
    label: str,
    measured_otherwise: bool,
) -> State:
    """Check the stored values, and measure the members again where that is what they need.

    They may be those of the ``unproven`` parts, whose shortcut the saved run had yet to refute.
    """
    front, best = state.population.rows(state.history.front), state.validation
    change, validator = _change(front, parts.problem, state, parts), parts.validation
    if change and not measured_otherwise and _change(front, unproven.problem, state, parts):
        raise ValueError(
            f"{label} belongs to other objectives or other data: {change}; to start from its "
            "members, pass them as init= or x0="
        )
    held_out_change = _change(best, validator, state, parts) if best and validator else None
    if measured_otherwise and (change or held_out_change):
        warn(
            f"the members of {label} were scored again, since {change or held_out_change}; the "
            "release that saved it drew other numbers, held out other rows or measured otherwise"
        )
    switched = state.early_stopping != settings.early_stopping
    if validator and not best:
        state = first_validated(
            replace(state, early_stopping=False), validator, settings.max_points
        )
    state = replace(state, early_stopping=settings.early_stopping)
    if change or held_out_change or switched or (parts is not unproven and _stale(state, parts)):
        state = rescored(state, parts, settings.max_points)
    return state.afresh() if switched or (held_out_change and state.early_stopping) else state


def _stale(state: State, parts: Parts) -> bool:
    """Whether any member's values differ now. A failed shortcut may be wrong for only a few."""
    sides = (state.population.rows(state.history.front), state.validation)
    pairs = zip(sides, (parts.problem, parts.validation), strict=True)
    return parts.problem.ranks.any(
        any(
            differing(members, problem.measure(members.members), state.normalization).any()
            for members, problem in pairs
            if members and problem
        )
    )


def _measured_otherwise(version: int, parts: Parts, sources: Sources) -> bool:
    """Whether the release that wrote this version may have found other values for these parts."""
    function, validation = parts.problem.function, parts.validation
    layers = function.module.modules() if function.module is not None else ()
    if version == 1 and any(isinstance(x, nn.RNNBase) and not is_stock(x) for x in layers):
        return True
    loaders = parts.problem.data.loader or (validation and validation.data.loader)
    return bool((version <= 4 and (loaders or sources.share)) or (version <= 2 and function.noisy))


def _change(members: Population, problem: CountedProblem, state: State, parts: Parts) -> str | None:
    """Measure one member again, and describe the change in its values if there is any."""
    middle = members.rows(np.array([len(members) // 2]))
    found = problem.measure(middle.members)
    if not parts.problem.ranks.any(bool(differing(middle, found, state.normalization).any())):
        return None
    signs = np.r_[problem.signs, np.ones(len(problem.constraints))]
    stored, now = (signs * middle.outputs[0]).tolist(), (signs * found[0]).tolist()
    return f"a member saved with the values {stored} now has {now}"


def _with_settings(state: State, memory: int, reference: Floats | None) -> State:
    """Let the resuming optimizer's memory and reference take over where they differ."""
    history, normalization = state.history, state.normalization
    history = replace(history, fronts=history.fronts[-max(memory, 1) :])
    if memory == 0:
        history = replace(history, reference_set=history.front)
    if normalization and reference is not None:
        saved = normalization.nadir if normalization.given else normalization.goal
        if saved is None or (reference != saved).any():
            guides = normalization.goal is not None
            normalization = (
                normalization.towards(reference)
                if guides
                else replace(normalization, nadir=reference)
            )
            normalization = replace(normalization, given=not guides).fitted(state.result_values)
            state = replace(state.with_normalization(normalization), indicator=None)
    return replace(state, history=history)
