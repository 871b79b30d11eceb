"""The optimizer's state as tensors and plain values; docs/formats.md lists the entries."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import Floats, to_host
from .data import map_tensors
from .evaluator import Evaluator
from .frame import Frame
from .function import Function
from .history import History
from .layout import Layout, require_same_shapes
from .pool import Pool
from .search.effort import Effort
from .search.scouts import Memory
from .search.step import SearchState
from .settings import Settings
from .state import Gauge, State
from .storage import PathLike, decoding, read, require_format

_FORMAT, _VERSION = "torchfront checkpoint", 1


def encode(state: State, function: Function, settings: Settings) -> dict[str, Any]:
    pool, history, live = state.pool, state.history, state.history.live
    differentiated = live[pool.has_jacobian(live)]
    on_host = {
        "members": {name: getattr(pool, name)[live] for name in Pool.TABLE},
        "differentiated": np.searchsorted(live, differentiated),
        "fronts": [np.searchsorted(live, front) for front in history.fronts],
        "reference_set": np.searchsorted(live, history.reference_set),
        "nadir": history.nadir,
        "effort": vars(state.search.effort),
        "scout_notes": state.search.memory.notes,
        "frame": state.frame and vars(state.frame),
        "gauge": state.gauge and vars(state.gauge),
        "record": state.record,
    }
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "names": list(function.names),
        "settings": settings.describe(),
        "layout": function.layout and function.layout.encode(),
        "step": state.step,
        "evaluations": float(state.evaluations),
        "seconds": state.seconds,
        "seed": state.seed,
        "idle": state.idle,
        "piloted": state.piloted,
        "points": pool.points[live],
        "jacobians": pool.jacobians(differentiated),
        "scout_tensors": map_tensors(torch.clone, state.search.memory.tensors),
        **_as_tensors(on_host),
    }


def decode(
    content: Any, label: str, evaluator: Evaluator, settings: Settings, reference: Floats | None
) -> State:
    """Rebuild a state for these objectives, or raise a ValueError and change nothing."""
    require_format(content, _FORMAT, _VERSION, label)
    function, like = evaluator.function, evaluator.box.lower
    with decoding(label):
        layout = content["layout"] and Layout.decode(content["layout"], like.device)
        points, names = content["points"].to(like.device), tuple(content["names"])
        state = _state(content, points, len(names))
    _require_same_variables(layout, points, function.layout, like, label)
    if names != function.names:
        raise ValueError(f"{label} has the objectives {list(names)}, not {list(function.names)}")
    evaluator.box.require_inside(points, f"a member of {label}")
    current = function.layout
    try:
        function.adopt(layout)
        _require_same_values(state, evaluator, label)
    except BaseException:
        function.adopt(current)
        raise
    return _with_settings(state, settings, reference)


def saved_settings(path: PathLike) -> dict[str, Any]:
    """Return the settings in a checkpoint that can be passed on to any optimizer."""
    content = read(path)
    require_format(content, _FORMAT, _VERSION, str(path))
    with decoding(str(path)):
        settings = dict(content["settings"])
        del settings["solver"]  # The machine that resumes may lack qpth.
        if isinstance(settings["sigma"], str):
            del settings["sigma"]
    return settings


def _state(content: Any, points: Tensor, m: int) -> State:
    def host(key: str) -> Any:
        return map_tensors(lambda tensor: tensor.cpu().numpy().copy(), content[key])

    pool, table = Pool(points, m), host("members")
    members = pool.add(points, table["values"])
    for name in Pool.TABLE:
        getattr(pool, name)[members] = table[name]
    pool.store_jacobians(members[host("differentiated")], content["jacobians"].to(points.device))
    fronts = tuple(members[front] for front in host("fronts"))
    if not fronts or not all(len(front) for front in fronts):
        raise ValueError("a front is empty")
    tensors = map_tensors(
        lambda tensor: tensor.to(points.device, copy=True), content["scout_tensors"]
    )
    return State(
        step=int(content["step"]),
        evaluations=float(content["evaluations"]),
        seconds=float(content["seconds"]),
        seed=int(content["seed"]),
        pool=pool,
        history=History(fronts, members[host("reference_set")], host("nadir")),
        search=SearchState(Effort(**host("effort")), Memory(host("scout_notes"), tensors)),
        frame=content["frame"] and Frame(**host("frame")),
        gauge=content["gauge"] and Gauge(**host("gauge")),
        piloted=bool(content["piloted"]),
        record=host("record"),
        idle=int(content["idle"]),
    )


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


def _require_same_values(state: State, evaluator: Evaluator, label: str) -> None:
    """Stored values are never computed again, so they must be those of these objectives."""
    front = state.history.front
    member = front[[len(front) // 2]]
    stored = state.pool.values[member][0]
    found = to_host(evaluator.mean(evaluator.backend.values, state.pool.points[member]))[0]
    rounding = 1000 * torch.finfo(evaluator.box.lower.dtype).eps
    frame = state.frame
    slack = rounding * (np.abs(stored) + (frame.unit if frame else 1))
    slack += 1e-4 * (frame.scale if frame else np.abs(stored))
    if evaluator.team.any(not (np.abs(found - stored) <= slack).all()):
        raise ValueError(
            f"{label} belongs to other objectives or other data: a member saved with the values "
            f"{stored.tolist()} now has {found.tolist()}; to start from its members, "
            "pass them as init= or x0="
        )


def _with_settings(state: State, settings: Settings, reference: Floats | None) -> State:
    """Let the resuming optimizer's memory and reference take over where they differ."""
    history, frame = state.history, state.frame
    history = replace(history, fronts=history.fronts[-max(settings.memory, 1) :])
    if settings.memory == 0:
        history = replace(history, reference_set=history.front)
    if frame and reference is not None and not (frame.given and (reference == frame.horizon).all()):
        frame = replace(frame, horizon=reference, given=True).fitted(
            state.pool.values[history.front]
        )
        state = replace(state, frame=frame, gauge=None)
    return replace(state, history=history)


def _as_tensors(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _as_tensors(item) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_as_tensors(item) for item in tree]
    return torch.from_numpy(tree.copy()) if isinstance(tree, np.ndarray) else tree
