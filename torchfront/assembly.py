"""From the user's arguments to evaluators and a first state, with every early check."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .arrays import Floats
from .backends import Loop
from .behaviour import observe
from .box import Box
from .capacity import require_memory
from .checks import require_gradients, require_no_side_doors, warn_unless_repeatable
from .data import Data
from .dominance import nondominated
from .evaluator import Evaluator
from .function import Function
from .history import History
from .layout import parameter_keys
from .member import Archive, Member
from .norms import Refit, calibrated, untracked
from .pool import Pool
from .search.effort import Effort
from .search.scouts import Memory
from .search.step import SearchState
from .settings import Settings
from .sources import Sources
from .start import Start, on_shared_norms, own_buffers, read_start, require_shared
from .state import State
from .team import Team
from .trial import choose_backend
from .validation import first_validated


class Assembly(NamedTuple):
    evaluator: Evaluator
    validator: Evaluator | None
    stochastic: bool
    """Whether stochastic scouts do all of the training."""

    def on(self, data: Data, validation: Data | None) -> "Assembly":
        """Return the same on another split of the same rows."""
        validator = self.validator.reading(validation) if self.validator and validation else None
        return Assembly(self.evaluator.reading(data), validator, self.stochastic)


def assemble(
    objectives: Callable[..., Any],
    x0: Any,
    init: Any,
    bounds: Any,
    sources: Sources,
    settings: Settings,
    team: Team,
) -> tuple[Assembly, State]:
    start = read_start(objectives, x0, init)
    device = start.points.device
    # Ranks that did not seed their models still start from the same weights.
    start, seed = team.lead(lambda: (start, int(settings.seed)), device)
    (data, validation), layout = sources.split(seed, device), start.layout
    if x0 is not None and not (isinstance(x0, Tensor) and x0.is_floating_point()):
        start = start._replace(points=_in_accepted_dtype(start.points, objectives, data))
    function, point = Function(objectives, layout, device), start.points[0]
    box = layout.box(bounds, point) if layout else Box.parse(bounds, point)
    box.require_inside(start.points, "the start")
    require_no_side_doors(function, point, data)
    _require_room(start.points, len(function.names), settings)
    data = sources.in_minibatches(data, function, point)
    if layout and function.module:
        function.adopt(calibrated(function.module, layout, function, point, data))
    start, stochastic = _choose_training(function, start, data, box, settings)
    box.require_inside(start.points, "the start")
    warn_unless_repeatable(function, point, data)
    first = data.first()
    require_gradients(function, point, first, box, stochastic)
    backend, work = choose_backend(function, point, first, settings.evaluator, stochastic)
    evaluator = Evaluator(function, data, box, team, backend, work)
    validator = evaluator.on(validation, point) if validation else None
    if stochastic:
        starts = evaluator.score(_fitted(start, evaluator))
    else:
        members = tuple(Member(point, {}) for point in start.points)
        starts = Archive(members, evaluator.values(start.points))
    state = first_validated(_first_state(evaluator, starts, seed), validator, settings)
    state = replace(state, record=state.result(settings.early_stopping))
    return Assembly(evaluator, validator, stochastic), state


def _in_accepted_dtype(starts: Tensor, objectives: Callable[..., Any], data: Data) -> Tensor:
    """Lists and arrays become float64, unless the objectives only run in float32."""
    function, batch = Function(objectives, None, starts.device), data.first().copy()
    for points in (starts, starts.float()):
        try:
            with function.open():
                Loop(function).values(points[:1], batch)
        except RuntimeError as error:
            if "double" not in str(error).lower():
                raise
        else:
            return points
    return starts


def _choose_training(
    function: Function, start: Start, data: Data, box: Box, settings: Settings
) -> tuple[Start, bool]:
    """Say whether stochastic scouts must train; if not, leave no member buffers of its own."""
    habits = observe(function, start.points[0], data.first_of_training(), box)
    searching, module = settings.search is not None, function.module
    if module and start.buffers:
        frozen = parameter_keys(module) - function.written
        require_shared(start.buffers, frozen, "a frozen parameter, which all members share")
    if searching and (habits or settings.early_stopping):
        return start, True
    if habits:
        warnings.warn(
            f"the model {' and '.join(habits)}, but with search=None it is trained in eval mode, "
            "on one random draw and with fixed buffers; leave search at its default to train it "
            "as it is written",
            stacklevel=5,
        )
    shared = on_shared_norms(module, start) if module else start
    if not any(shared.buffers or ()):
        return shared, False
    if not searching:
        assert shared.layout is not None
        reason = "which is not trainable; with search=None all members share such tensors"
        require_shared(shared.buffers or [], shared.layout.fixed, reason)
    return start, True


def _fitted(start: Start, evaluator: Evaluator) -> list[Member]:
    """Return the start members. Buffers that have never met their weights are fitted to them."""
    function, members = evaluator.function, []
    refit, module = Refit(function, evaluator.data), function.module
    for i, point in enumerate(start.points):
        own = start.buffers[i] if start.buffers else {}
        if module and start.layout and function.layout:
            # Measuring fresh norms at the first start has changed what all members share.
            given = start.layout.fixed | own
            stale = start.buffers is None or (i > 0 and untracked(module, given))
            if stale:
                members.append(refit.apart(Member(point, own), seed=1))
                continue
            if i > 0:
                own = own_buffers(given, function.layout.fixed)
        members.append(Member(point, own))
    return members


def _first_state(evaluator: Evaluator, starts: Archive, seed: int) -> State:
    """Keep the nondominated start members."""
    usable = _finite_rows(starts.values, evaluator.function.names)
    front = starts.rows(usable[nondominated(starts.values[usable])])
    _require_same_objectives(evaluator, front.members[0])
    pool = Pool(front.members[0].point, front.values.shape[1])
    return State(
        step=0,
        evaluations=evaluator.budget.used,
        seconds=0.0,
        seed=seed,
        pool=pool,
        history=History.start(pool.store(front), pool),
        search=SearchState(Effort.start(), Memory({}, [])),
        frame=None,
        gauge=None,
        piloted=False,
        record=front.values,
        idle=0,
        validation=None,
        plan=None,
    )


def _finite_rows(values: Floats, names: tuple[str, ...]) -> np.ndarray:
    finite = np.isfinite(values)
    usable = np.flatnonzero(finite.all(1))
    if len(usable) < len(values):
        culprits = [name for name, fine in zip(names, finite.all(0), strict=True) if not fine]
        if len(usable) == 0:
            raise ValueError(f"no start point has finite values: {culprits} gave NaN or infinity")
        dropped = len(values) - len(usable)
        warnings.warn(
            f"dropped {dropped} start points at which {culprits} are not finite", stacklevel=5
        )
    return usable


def _require_room(starts: Tensor, m: int, settings: Settings) -> None:
    if settings.max_points is None:
        return
    if settings.max_points < m:
        raise ValueError(
            f"max_points must be at least {m}, to keep each objective's best member, "
            f"got {settings.max_points}"
        )
    n, size = starts.shape[1], settings.max_points
    require_memory(size * n * (settings.memory + 3 + m), starts, f"{size} members of {n} variables")


def _require_same_objectives(evaluator: Evaluator, member: Member) -> None:
    team = evaluator.team
    if team.size > 1:
        seen = team.gather(lambda: evaluator.measure([member])[0], member.point.device)
        if not all(np.allclose(values, seen[0], rtol=1e-4) for values in seen):
            raise ValueError(
                "all ranks need the same objectives and data, but at one point they gave "
                f"{[values.tolist() for values in seen]}"
            )
