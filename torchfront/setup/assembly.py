"""From the user's arguments to evaluators and a first state, with every early check."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, to_host
from ..base.box import Box
from ..base.capacity import require_memory
from ..base.ranks import Ranks
from ..base.settings import Settings
from ..base.warn import warn
from ..evaluation.backend_choice import choose_backend
from ..evaluation.batching import settle_scoring
from ..evaluation.evaluator import Evaluator
from ..loading.data import Data
from ..method.history import History
from ..models.backends import Loop
from ..models.function import Function
from ..models.layout import parameter_keys
from ..models.norms import Refit, calibrated, untracked
from ..run.state import State
from ..run.validation import first_validated
from ..search.deterministic.effort import Effort
from ..search.deterministic.planner import SearchState
from ..search.scouts.protocol import Carryover
from ..sets.dominance import nondominated
from ..sets.member import Archive, Member
from ..sets.pool import Pool
from .behaviour import observe
from .checks import require_clean_forward, require_gradients, warn_unless_repeatable
from .slopes import compare_slopes
from .sources import Sources
from .start import Start, on_shared_norms, own_buffers, read_start, require_shared


class Parts(NamedTuple):
    evaluator: Evaluator
    validator: Evaluator | None
    stochastic: bool
    """Whether stochastic scouts do all of the training."""
    seed: int
    """By which any share of the rows was held out."""

    def split_anew(self, sources: Sources, seed: int, member: Member) -> "Parts":
        """Return the same with the rows that another seed holds out."""
        if sources.share is None or seed == self.seed:
            return self
        function, box = self.evaluator.function, self.evaluator.box
        data, validation = sources.split(seed, box.lower.device)
        assert self.validator is not None and validation is not None
        for part in (data, validation):
            settle_scoring(function, part, member, box)
        evaluator, validator = self.evaluator.reading(data), self.validator.reading(validation)
        return Parts(evaluator, validator, self.stochastic, seed)


def assemble(
    objectives: Callable[..., Any],
    x0: Any,
    init: Any,
    bounds: Any,
    sources: Sources,
    settings: Settings,
    ranks: Ranks,
) -> tuple[Parts, State]:
    start = read_start(objectives, x0, init)
    device = start.points.device
    # Ranks that did not seed their models still start from the same weights.
    start, seed = ranks.lead(lambda: (start, int(settings.seed)), device)
    (data, validation), layout = sources.split(seed, device), start.layout
    if x0 is not None and not (isinstance(x0, Tensor) and x0.is_floating_point()):
        start = start._replace(points=_in_accepted_dtype(start.points, objectives, data))
    function, point = Function(objectives, layout, device), start.points[0]
    box = layout.box(bounds, point) if layout else Box.parse(bounds, point)
    box.require_inside(start.points, "the start")
    require_clean_forward(function, point, data)
    _require_room(start.points, len(function.names), settings)
    data = sources.in_minibatches(data, function, point)
    if layout and function.module:
        function.adopt(calibrated(function.module, layout, function, point, data))
    traits = observe(function, point, data.first_of_training(), box)
    values = settle_scoring(function, data, Member(point, {}), box)
    if warn_unless_repeatable(function, point, data):
        traits += _gradient_traits(function, point, data, box, settings)
    start, stochastic = _choose_training(function, start, data, traits, settings)
    box.require_inside(start.points, "the start")
    require_gradients(
        function, point, data.first_of_training() if stochastic else data.first(), box, stochastic
    )
    # Stochastic scouts go one by one, so vmap is not worth a trial.
    setting = "loop" if stochastic and settings.evaluator == "auto" else settings.evaluator
    choice = choose_backend(function, point, data.first(), setting, values_only=stochastic)
    evaluator = Evaluator(function, data, box, ranks, choice)
    if validation:
        settle_scoring(function, validation, Member(point, {}), box)
    validator = evaluator.on(validation, point) if validation else None
    if stochastic:
        starts = _scored(_fitted(start, evaluator), evaluator, values if start.buffers else None)
    else:
        members = tuple(Member(point, {}) for point in start.points)
        starts = Archive(members, evaluator.values(start.points))
    state = first_validated(_first_state(evaluator, starts, seed), validator, settings)
    state = replace(state, record=state.result(settings.early_stopping))
    return Parts(evaluator, validator, stochastic, seed), state


def _scored(members: list[Member], evaluator: Evaluator, first: Floats | None) -> Archive:
    """Score the start members, sparing a pass over the data if the first one's values are known."""
    if first is None:
        return evaluator.score(members)
    evaluator.budget.used += 1
    rounded = to_host(torch.from_numpy(first).to(evaluator.function.dtype))
    return Archive.join([Archive((members[0],), rounded[None]), evaluator.score(members[1:])])


def _in_accepted_dtype(starts: Tensor, objectives: Callable[..., Any], data: Data) -> Tensor:
    """Lists and arrays become float64, unless the objectives only run in float32."""
    function, batch = Function(objectives, None, starts.device), data.first_of_training().copy()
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


def _gradient_traits(
    function: Function, point: Tensor, data: Data, box: Box, settings: Settings
) -> list[str]:
    """Warn of gradients that disagree with the values, unless stochastic scouts can use them."""
    off, reversed_ = compare_slopes(function, point, data.first_of_training(), box)
    trainable = function.module is not None and settings.search is not None
    if reversed_.any():
        warn(
            f"the gradient of {list(compress(function.names, reversed_))} points downhill, as "
            "under gradient reversal, but members are chosen by their values: the front keeps "
            "the lowest, and not those that fool an adversary; make your aim an objective",
        )
    elif off.any() and not (trainable or (settings.early_stopping and settings.search)):
        warn(
            f"the gradient of {list(compress(function.names, off))} is not the slope of its "
            "values, as with a straight-through estimator or a detach(), so line searches will "
            "stop short",
        )
    return ["has a surrogate gradient"] if off.any() and trainable else []


def _choose_training(
    function: Function, start: Start, data: Data, traits: list[str], settings: Settings
) -> tuple[Start, bool]:
    """Say whether stochastic scouts must train; if not, leave no member buffers of its own."""
    searching, module = settings.search is not None, function.module
    if module and start.buffers:
        frozen = parameter_keys(module) - function.written
        require_shared(start.buffers, frozen, "a frozen parameter, which all members share")
    if searching and (traits or settings.early_stopping or not data.trains_as_it_scores):
        return start, True
    if traits:
        warn(
            f"the model {' and '.join(traits)}, but with search=None it is trained in eval mode, "
            "on one random draw and with fixed buffers; leave search at its default to train it "
            "as it is written",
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
    usable = _finite_rows(starts.values, evaluator.function.names, evaluator.data.in_batches)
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
        search=SearchState(Effort.start(), Carryover({}, [])),
        region=None,
        indicator=None,
        piloted=False,
        record=front.values,
        idle=0,
        validation=None,
        plan=None,
    )


def _finite_rows(values: Floats, names: tuple[str, ...], in_batches: bool) -> np.ndarray:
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
    ranks = evaluator.ranks
    if ranks.size > 1:
        seen = ranks.gather(lambda: evaluator.measure([member])[0], member.point.device)
        if not all(np.allclose(values, seen[0], rtol=1e-4) for values in seen):
            raise ValueError(
                "all ranks need the same objectives and data, but at one point they gave "
                f"{[values.tolist() for values in seen]}"
            )
