"""From the start points to the state before the first step."""

from dataclasses import replace

import numpy as np
import torch

from ..base.arrays import Floats, to_host
from ..base.settings import Settings
from ..base.warn import warn
from ..method.history import History
from ..models.norms import Refit, untracked
from ..run.audit import require_same_on_ranks
from ..run.parts import Parts
from ..run.state import State
from ..run.validation import first_validated
from ..search.deterministic.planner import SearchState
from ..search.scouts.protocol import Carryover
from ..sets.member import Member, members_at
from ..sets.population import Population
from .start import Start, own_buffers


def first_state(parts: Parts, start: Start, known: Floats | None, settings: Settings) -> State:
    """Keep the nondominated start members. ``known`` may hold the first one's values."""
    starts = _scored(parts, start, known)
    usable = _finite_rows(starts.outputs, parts.function.outputs.labels, parts.data.in_batches)
    front = starts.rows(usable).front()
    require_same_on_ranks(parts, front.members[0])
    state = State(
        step=0,
        evaluations=parts.budget.used,
        seconds=0.0,
        seed=parts.split_seed,
        pool=front,
        history=History.start(np.arange(len(front)), front),
        search=SearchState(Carryover({}, [])),
        region=None,
        indicator=None,
        piloted=False,
        record=front.values,
        idle=0,
        validation=None,
        plan=None,
        early_stopping=settings.early_stopping,
    )
    state = first_validated(state, parts.validator, settings.max_points)
    _warn_of_absent_rows(parts, state)
    return replace(state, record=state.result_values)


def _scored(parts: Parts, start: Start, known: Floats | None) -> Population:
    evaluator = parts.evaluator
    if not parts.stochastic:
        members = members_at(start.points)
        starts = evaluator.tabulate(members, evaluator.outputs(start.points))
        if not evaluator.needs_confirming:
            return starts
        best = starts.front() or starts
        if evaluator.confirms(torch.stack([point for point, _ in best.members]), best.outputs):
            return starts
        parts.budget.take_back_to(0.0)
        return evaluator.tabulate(members, evaluator.outputs(start.points))
    first, *rest = _fitted(parts, start)
    if known is None or start.buffers is None:
        return evaluator.score([first, *rest])
    parts.budget.spend(1)  # This spares a pass over a loader.
    rounded = to_host(torch.from_numpy(known).to(parts.function.dtype))
    return Population.join([evaluator.tabulate([first], rounded[None]), evaluator.score(rest)])


def _fitted(parts: Parts, start: Start) -> list[Member]:
    """Return the start members. Buffers that have never met their weights are fitted to them."""
    module, layout = parts.function.module, parts.function.layout
    if module is None or layout is None or start.layout is None:
        return members_at(start.points)
    refit, members = Refit(parts.function, parts.data), []
    for i, point in enumerate(torch.unbind_copy(start.points)):
        own = start.buffers[i] if start.buffers else {}
        given = start.layout.fixed | own
        if start.buffers is None or (i > 0 and untracked(module, given)):
            members.append(refit(Member(point, own), seed=1))
        else:
            # Measuring fresh norms at the first start may have changed what all members share.
            members.append(Member(point, own_buffers(given, layout.fixed) if i else own))
    return members


def _finite_rows(values: Floats, names: list[str], in_batches: bool) -> np.ndarray:
    finite = np.isfinite(values)
    usable = np.flatnonzero(finite.all(1))
    if len(usable) < len(values):
        culprits = [name for name, fine in zip(names, finite.all(0), strict=True) if not fine]
        if len(usable) == 0:
            raise ValueError(
                f"no start point has finite values: {culprits} gave NaN or infinity"
                + (" on some of the batches" if in_batches else "")
            )
        dropped = len(values) - len(usable)
        warn(f"dropped {dropped} start points at which {culprits} are not finite")
    return usable


def _warn_of_absent_rows(parts: Parts, state: State) -> None:
    """Name the outputs that ignore the model on one side of a hold-out, but not on the other.

    A loss on a class that has no rows there is a constant, and at the start a whole number.
    """
    first = state.history.front[:1]
    stored = state.pool.values[first], state.pool.held_out[first], state.pool.constraints[first]
    if parts.validator is None or not any((x == x.round()).any() for x in stored):
        return
    (member,), sides = state.pool.rows(first).members, [parts.evaluator, parts.validator]
    found = []
    for point in (*(parts.box.nearby(member.point, x) for x in (0.1, 1.0)), member.point):
        try:
            found.append(np.vstack([x.measure([member._replace(point=point)]) for x in sides]))
        except Exception:  # The objectives need not be defined there.
            return
        if not (found[0] == found[0].round()).any():  # A penalty that merely starts at zero.
            return
    trained, held = (np.array(found) == found[0]).all(0)
    for rows, constant in (("training", trained & ~held), ("validation", held & ~trained)):
        if names := parts.function.outputs.named(constant):
            warn(
                f"{names} do not depend on the model on the {rows} rows, so their "
                "values there say nothing: those rows may lack a class or a group; pass "
                "validation= data of your own, with such rows on both sides"
            )
