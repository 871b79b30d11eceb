"""From the user's arguments to an evaluator and a first state, with every early check."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from .arrays import to_host
from .backends import Loop
from .box import Box
from .capacity import require_memory
from .checks import require_gradients, require_no_side_doors, warn_unless_repeatable
from .data import Data, map_tensors
from .dominance import nondominated
from .evaluator import Evaluator
from .function import Function
from .history import History
from .norms import calibrated
from .pool import Pool
from .search.effort import Effort
from .search.scouts import Memory
from .search.step import SearchState
from .settings import Settings
from .start import read_start
from .state import State
from .team import Team
from .trial import choose_backend


def assemble(
    objectives: Callable[..., Any],
    x0: Any,
    init: Any,
    data: Any,
    bounds: Any,
    settings: Settings,
    team: Team,
) -> tuple[Evaluator, Tensor]:
    """Return the evaluator and the start points."""
    starts, layout = read_start(objectives, x0, init)
    device = starts.device
    # Ranks that did not seed their models still start from the same weights.
    starts, fixed = team.lead(lambda: (starts, layout.fixed if layout else {}), device)
    layout = layout and replace(layout, fixed=fixed)
    if team.size > 1 and isinstance(getattr(data, "sampler", None), DistributedSampler):
        raise ValueError("ranks share out members, not rows: drop the DistributedSampler")
    batches, function = Data(data, device), Function(objectives, layout, device)
    if x0 is not None and not (isinstance(x0, Tensor) and x0.is_floating_point()):
        starts = _in_accepted_dtype(starts, objectives, batches)
    box = layout.box(bounds, starts[0]) if layout else Box.parse(bounds, starts[0])
    box.require_inside(starts, "the start")
    require_no_side_doors(function, objectives, starts[0], batches)
    _require_room(starts, len(function.names), settings)
    if layout and isinstance(objectives, nn.Module):
        function.adopt(calibrated(objectives, layout, function, starts[0], batches))
    warn_unless_repeatable(function, starts[0], batches)
    first = batches.first()
    require_gradients(function, starts[0], first, box)
    backend, work = choose_backend(function, starts[0], first, settings.evaluator)
    return Evaluator(function, batches, box, team, backend, work), starts


def _in_accepted_dtype(starts: Tensor, objectives: Callable[..., Any], data: Data) -> Tensor:
    """Lists and arrays become float64, unless the objectives only run in float32."""
    function, first = Function(objectives, None, starts.device), data.first()
    batch = first._replace(content=map_tensors(torch.clone, first.content))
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


def first_state(evaluator: Evaluator, starts: Tensor, seed: int) -> State:
    """Evaluate the start points and keep the nondominated ones."""
    names, values = evaluator.function.names, evaluator.values(starts)
    finite = np.isfinite(values)
    usable = np.flatnonzero(finite.all(1))
    if len(usable) < len(values):
        culprits = [name for name, fine in zip(names, finite.all(0), strict=True) if not fine]
        if len(usable) == 0:
            raise ValueError(f"no start point has finite values: {culprits} gave NaN or infinity")
        dropped = len(values) - len(usable)
        warnings.warn(
            f"dropped {dropped} start points at which {culprits} are not finite", stacklevel=3
        )
    kept = usable[nondominated(values[usable])]
    _require_same_objectives(evaluator, starts[kept[:1]])
    pool = Pool(starts, len(names))
    history = History.start(pool.add(starts[kept], values[kept]), pool)
    return State(
        step=0,
        evaluations=evaluator.budget.used,
        seconds=0.0,
        seed=evaluator.team.lead(lambda: int(seed), starts.device),
        pool=pool,
        history=history,
        search=SearchState(Effort.start(), Memory({}, [])),
        frame=None,
        gauge=None,
        piloted=False,
        record=values[kept],
        idle=0,
    )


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


def _require_same_objectives(evaluator: Evaluator, point: Tensor) -> None:
    team = evaluator.team
    if team.size > 1:
        seen = team.gather(lambda: evaluator.mean(evaluator.backend.values, point), point.device)
        if not all(torch.allclose(values, seen[0], rtol=1e-4) for values in seen):
            raise ValueError(
                "all ranks need the same objectives and data, but at one point they gave "
                f"{[to_host(values)[0].tolist() for values in seen]}"
            )
