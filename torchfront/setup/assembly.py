"""From the user's arguments to the parts of a run and its first state, with every early check."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..base.box import Box
from ..base.budget import Budget
from ..base.ranks import Ranks
from ..base.settings import Settings
from ..evaluation.backend_choice import choose_backend
from ..evaluation.problem import CountedProblem
from ..evaluation.samples import first_sample
from ..evaluation.scoring import settle, settle_chunks, settle_scoring
from ..loading.data import Data
from ..models.function import Function
from ..models.norms import calibrated
from ..models.outputs import Outputs
from ..run.parts import Parts
from ..run.state import State
from ..sets.member import Member
from .behaviour import observe
from .checks import explaining_modes, require_clean_forward, warn_unless_repeatable
from .first_state import first_state
from .gradients import require_gradients
from .memory import affordable_cap, require_room_for_weights
from .sources import Sources
from .start import Start, read_start
from .training import choose_training, gradient_traits


def assemble(
    objectives: Callable[..., Any],
    x0: Any,
    init: Any,
    bounds: Any,
    outputs: Outputs,
    sources: Sources,
    settings: Settings,
    ranks: Ranks,
) -> tuple[Parts, State, Settings]:
    """The settings come back with the cap that there is room for."""
    if x0 is None:
        require_room_for_weights(objectives, settings)
    start = read_start(objectives, x0, init)
    device = start.points.device
    # Ranks that did not seed their models still start from the same weights.
    start, seed = ranks.lead(lambda: (start, settings.seed), device)
    data, held_out = sources.split(seed, device)
    if (rows_only := settings.evaluator == "batched") and start.layout:
        raise ValueError("evaluator='batched' is for a function of x; a module's weights use vmap")
    box = _box_around(start, bounds)  # Before any call: objectives may fail outside of it.
    build = partial(
        Function, objectives, start.layout, device, rows_only=rows_only, outputs=outputs
    )
    if x0 is not None and not (isinstance(x0, Tensor) and x0.is_floating_point()):
        start = start._replace(
            points=_in_accepted_dtype(start.points, build(outputs=copy(outputs)), data)
        )
        box = _box_around(start, bounds)

    function, point, roles = build(), start.points[0], copy(outputs)

    def fresh() -> Function:
        return build(outputs=copy(roles))

    # Runs on minibatches are set up on a sample. Only the rows that steer say what is feasible.
    member, all_rows = Member(point, {}), data
    on_minibatches = bool(settings.kinds and (data.loader or sources.in_minibatches))
    if on_minibatches and (settings.early_stopping or not outputs.constrained):
        data = first_sample(fresh(), data, member, box, steers=not settings.early_stopping)
    if sources.in_minibatches:  # First, so that no check runs on all rows at once.
        settle_chunks(fresh(), data, member, box)
    with sources.blaming_the_split(data, function, point), explaining_modes(fresh, point, data):
        require_clean_forward(function, point, data)
    function.started = True
    size, data = data.sample_size, sources.fitted(all_rows, function, point, box)
    if size:
        data = data.sample(size if data.loader or data.batch_size else 0)
        settle_chunks(function, data, member, box)
    if start.layout and function.module is not None:
        function.adopt(calibrated(function.module, start.layout, function, point, data))
    traits = observe(function, point, data.first_of_training(), box)
    with sources.blaming_the_split(data, function, point):
        values = settle_scoring(function, data, member, box)
    if repeatable := warn_unless_repeatable(function, point, data):
        traits += gradient_traits(function, point, data, box, settings)
    start, stochastic = choose_training(function, start, data, traits, settings)
    cap = ranks.lead(
        partial(affordable_cap, point, len(function.names), settings, stochastic), device
    )
    settings = replace(settings, max_points=cap)
    if not stochastic:
        data.score_in_chunks(1)
    if function.module is not None and function.layout and not settings.save_frozen:
        function.adopt(function.layout.leaving_out_frozen(function.module, function.written))
    box.require_inside(start.points, "the start")
    batch = data.first_of_training() if stochastic else data.first()
    flat = require_gradients(function, point, batch, box, training=stochastic)

    setting = settings.evaluator
    choice = choose_backend(function, point, data.first(), box, setting, values_only=stochastic)
    problem = CountedProblem(function, data, box, choice, ranks, Budget(ranks), sources.resample)
    validation = None
    if held_out is not None:
        with sources.blaming_the_split(held_out, function, point):
            may_vectorize = choice.vectorized or (stochastic and setting == "auto")
            if (data.loader or data.all_rows.batch_size) and stochastic and not outputs.constrained:
                held_out = first_sample(function, held_out, member, box)
            validation = _validation(problem, held_out, point, may_vectorize)
    parts = Parts(problem, validation, point, seed, stochastic, repeatable, flat)
    state = first_state(parts, start, values, settings)
    first = state.result_rows(np.arange(1)).members
    if parts.problem.redraw:
        parts.problem.redraw.require_usable(first[0])
    if outputs.metrics:  # A fault in one shows now, and not when the run is over.
        parts.meter(state.early_stopping).measure(first, strict=True)
    return parts, state, settings


def _box_around(start: Start, bounds: Any) -> Box:
    box = (start.layout.box if start.layout else Box.parse)(bounds, start.points[0])
    box.require_inside(start.points, "the start")
    return box


def _validation(
    problem: CountedProblem, data: Data, point: Tensor, may_vectorize: bool
) -> CountedProblem:
    function, box, ranks = problem.function, problem.box, problem.ranks
    settle(function, data, Member(point, {}), box)
    setting = "auto" if may_vectorize else "loop"
    choice = choose_backend(function, point, data.first(), box, setting, values_only=True)
    return CountedProblem(function, data, box, choice, ranks, Budget(ranks))


def _in_accepted_dtype(starts: Tensor, function: Function, data: Data) -> Tensor:
    """Lists and arrays become float64, unless the objectives only run in float32."""
    batch = data.first_of_training().copy()
    for points in (starts, starts.float()):
        try:
            function.values_at(Member(points[0], {}), batch)
        except RuntimeError as error:
            if "double" not in str(error).lower():
                raise
        else:
            return points
    return starts
