"""From the start points to the state before the first step."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..base.arrays import Floats, copied_rows, to_host
from ..base.attempts import attempt
from ..base.settings import Settings
from ..base.warn import warn
from ..method.history import History
from ..models.norms import untracked
from ..models.swap import own_buffers
from ..proposers.search import SearchState
from ..run.audit import require_same_on_ranks
from ..run.parts import Parts
from ..run.state import State
from ..run.validation import first_validated
from ..sets.member import Member, members_at
from ..sets.population import Population
from .start import Start


def first_state(parts: Parts, start: Start, known: Floats | None, settings: Settings) -> State:
    """Keep the nondominated start members. ``known`` may hold the first one's values."""
    starts = _scored(parts, start, known)
    usable = _finite_rows(
        starts.outputs, parts.problem.function.outputs.labels, parts.problem.data.in_batches
    )
    front = starts.rows(usable).front()
    require_same_on_ranks(parts, front.members[0])
    state = State(
        step=0,
        evaluations=parts.problem.budget.used,
        seconds=0.0,
        seed=parts.split_seed,
        population=front,
        history=History.start(front),
        validation=None,
        early_stopping=settings.early_stopping,
        search=SearchState(),
        record=front.values,
    )
    state = first_validated(state, parts.validation, settings.max_points)
    _warn_of_absent_rows(parts, state)
    return replace(state, record=state.result_values)


def _scored(parts: Parts, start: Start, known: Floats | None) -> Population:
    problem = parts.problem
    if not parts.stochastic:
        members = members_at(start.points)
        starts = problem.tabulate(members, problem.outputs(start.points))
        if not problem.needs_confirming:
            return starts
        best = starts.front() or starts
        if problem.confirms(torch.stack([point for point, _ in best.members]), best.outputs):
            return starts
        parts.problem.budget.take_back_to(0.0)
        return problem.tabulate(members, problem.outputs(start.points))
    first, *rest = _fitted(parts, start)
    if known is None or start.buffers is None:
        return problem.score([first, *rest])
    parts.problem.budget.spend(problem.data.share)  # This spares a pass over a loader.
    rounded = to_host(torch.from_numpy(known).to(parts.problem.function.dtype))
    return Population.join([problem.tabulate([first], rounded[None]), problem.score(rest)])


def _fitted(parts: Parts, start: Start) -> list[Member]:
    """Return the start members. Buffers that have never met their weights are fitted to them."""
    module, layout = parts.problem.function.module, parts.problem.function.layout
    if module is None or layout is None or start.layout is None:
        return members_at(start.points)
    refit, members = parts.problem.refit, []
    for i, point in enumerate(copied_rows(start.points)):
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
    stored = (
        state.population.values[first],
        state.population.held_out[first],
        state.population.constraints[first],
    )
    if parts.validation is None or not any((x == x.round()).any() for x in stored):
        return
    (member,), sides = state.population.rows(first).members, [parts.problem, parts.validation]

    def on_both_sides(point: torch.Tensor, first_batch: bool = False) -> Floats:
        one = member._replace(point=point)
        return np.vstack(
            [x.values_on(x.data.first(), one) if first_batch else x.measure([one]) for x in sides]
        )

    points = [*(parts.problem.box.nearby(member.point, x) for x in (0.1, 1.0)), member.point]
    # The objectives need not be defined there, and a penalty may merely start at zero.
    glance = attempt(partial(on_both_sides, points[0], first_batch=True))
    if isinstance(glance, Exception) or not (glance == glance.round()).any():
        return
    if isinstance(found := attempt(lambda: list(map(on_both_sides, points))), Exception):
        return
    trained, held = (np.array(found) == found[0].round()).all(0)
    for rows, constant in (("training", trained & ~held), ("validation", held & ~trained)):
        if names := parts.problem.function.outputs.named(constant):
            warn(
                f"{names} do not depend on the model on the {rows} rows, so their "
                "values there say nothing: those rows may lack a class or a group; pass "
                "validation= data of your own, with such rows on both sides"
            )
