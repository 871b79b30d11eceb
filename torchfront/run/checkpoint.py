"""The optimizer's state as tensors and plain values; docs/formats.md lists the entries."""

from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Floats, Indices, copied_rows
from ..base.precision import where_float64
from ..base.settings import Settings, plain
from ..base.storage import decoding, read, require_format
from ..base.trees import map_tensors
from ..base.types import DirectionName, PathLike
from ..directions.curvature import Curvature
from ..method.history import History
from ..method.quasi_newton import PAIRS
from ..models.layout import Layout, read_buffers
from ..models.outputs import Outputs
from ..optim.local import WarmStart
from ..proposers.exact.weighted_sum import WeightedSumState
from ..proposers.lexicographic import LexicographicState
from ..proposers.search import SearchState
from ..proposers.stochastic.central import CentralState
from ..proposers.stochastic.fine_tuning import FineTuningState
from ..proposers.stochastic.search import TrainingState
from ..sets.member import Member
from ..sets.normalization import Normalization
from ..sets.population import COLUMNS, Population
from .migrations import migrated
from .parts import Parts
from .state import Indicator, State

_FORMAT, _VERSION = "torchfront checkpoint", 8
_TABLES = ("values", "constraints", "violation")
STATES: dict[str, Any] = {
    "lexicographic ends": LexicographicState,
    "local search": WarmStart,
    "weighted sum": WeightedSumState,
    "training": TrainingState,
    "central run": CentralState,
    "fine-tuning": FineTuningState,
}
"""The parts of a search's state, by their names in a file. Fields are stored by their types."""


def encode(state: State, parts: Parts, settings: Settings, proposers: Any) -> dict[str, Any]:
    """``proposers`` has the states of the user's."""
    population, history, live = state.population, state.history, state.history.live
    function = parts.problem.function
    differentiated = live[population.has_jacobian(live)]
    on_host = {
        "members": {name: getattr(population, name)[live] for name in COLUMNS},
        "differentiated": np.searchsorted(live, differentiated),
        "fronts": [np.searchsorted(live, front) for front in history.fronts],
        "reference_set": np.searchsorted(live, history.reference_set),
        "nadir": history.nadir,
        "normalization": state.normalization and vars(state.normalization),
        "gauge": state.indicator and vars(state.indicator),
        "record": state.record,
    }
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "names": list(function.names),
        "settings": settings.describe(),
        "roles": function.outputs.describe(),
        "metrics": {name: name in function.outputs.higher for name in function.outputs.metrics},
        "layout": function.layout and function.layout.encode(),
        "step": state.step,
        "evaluations": float(state.evaluations),
        "seconds": state.seconds,
        "seed": state.seed,
        "idle": state.idle,
        "credit": float(state.credit),
        "complete": bool(state.search.complete),
        "points": population.points(live),
        "jacobians": population.jacobians(differentiated),
        "curvature": _encode_curvature(population, live),
        "buffers": map_tensors(torch.clone, [population.members[i].buffers for i in live]),
        "early_stopping": bool(state.early_stopping),
        "validation": _encode_members(state.validation) if state.validation else None,
        "interrupted": _encode_members(state.interrupted) if state.interrupted else None,
        "samples": parts.sample_sizes,
        "search": {
            name: _encode_state(part)
            for name in STATES
            if (part := state.search.part(STATES[name]))
        },
    }
    return {**_as_tensors(content | on_host), "proposers": proposers}


class Saved(NamedTuple):
    state: State
    layout: Layout | None
    names: tuple[str, ...]
    version: int
    roles: dict[str, Any]
    """The arguments that say what is maximised and what is constrained."""
    proposers: list[dict[str, Any]]
    """The states of the user's."""
    samples: list[int]
    """See ``Parts.sample_sizes``."""


def decode(content: Any, label: str, device: torch.device) -> Saved:
    """Read a checkpoint of any version, or raise a ValueError."""
    require_format(content, _FORMAT, _VERSION, label)
    with decoding(label):
        content = migrated(content)
        layout = content["layout"] and Layout.decode(content["layout"], device)
        points, names = content["points"].to(device), tuple(content["names"])
        state = _state(content, points, layout, len(names))
        roles = content.get("roles", Outputs().describe())
        proposers = [{"name": x["name"], "state": x["state"]} for x in content["proposers"]]
        training, validation = map(int, content["samples"])
        version, samples = content["version"], [training, validation]
        return Saved(state, layout, names, version, dict(roles), proposers, samples)


def saved_settings(path: PathLike) -> dict[str, Any]:
    """Return the settings in a checkpoint that can be passed on to any optimizer."""
    content = read(path)
    require_format(content, _FORMAT, _VERSION, str(path))
    with decoding(str(path)):
        settings = {**content["settings"], **content.get("roles", {})}
        if metrics := content.get("metrics"):
            higher = [name for name in metrics if metrics[name]]
            settings |= {"metrics": list(metrics), "maximize": settings["maximize"] + higher}
        del settings["solver"]  # The machine that resumes may lack qpth.
        settings.pop("optimizer", None)
        if isinstance(settings["sigma"], str):
            del settings["sigma"]
        if isinstance(settings["search"], list):
            settings["search"] = "auto" if "auto" in settings["search"] else None
        if settings.get("direction") not in (None, *get_args(DirectionName)):
            del settings["direction"]
    return settings


def _state(content: Any, points: Tensor, layout: Layout | None, m: int) -> State:
    def host(key: str) -> Any:
        return _on_host(content[key])

    table = _unconstrained(len(points)) | host("members")
    buffers = read_buffers(content["buffers"], len(points), layout, points.device)
    stored = list(map(Member, copied_rows(points), buffers))
    population, members = Population.of(stored, *map(table.get, _TABLES)), np.arange(len(points))
    for name in COLUMNS:
        getattr(population, name)[members] = table[name]
    if len(differentiated := members[host("differentiated")]):
        population.store_jacobians(differentiated, content["jacobians"].to(points.device))
    population.curvature = _decode_curvature(content["curvature"], members, points)
    fronts = tuple(members[front] for front in host("fronts"))
    if not fronts or not all(len(front) for front in fronts):
        raise ValueError("a front is empty")
    normalization = content["normalization"] and Normalization(**host("normalization"))
    parts = [
        _decode_state(STATES[name], fields, layout, points, m)
        for name, fields in content["search"].items()
    ]
    return State(
        step=int(content["step"]),
        evaluations=float(content["evaluations"]),
        seconds=float(content["seconds"]),
        seed=int(content["seed"]),
        population=population,
        history=History(fronts, members[host("reference_set")], host("nadir")),
        search=SearchState(normalization, bool(content["complete"]), tuple(parts)),
        indicator=content["gauge"] and Indicator(**host("gauge")),
        credit=float(content["credit"]),
        record=host("record"),
        idle=int(content["idle"]),
        validation=content["validation"]
        and _decode_members(content["validation"], layout, points, m),
        early_stopping=bool(content["early_stopping"]),
        interrupted=content["interrupted"]
        and _decode_members(content["interrupted"], layout, points, m),
    )


def _encode_curvature(population: Population, live: Indices) -> list[dict[str, Any]]:
    """Store each estimate once, with the positions of the members that share it."""
    entries: dict[int, dict[str, Any]] = {}
    for position, member in enumerate(live.tolist()):
        if member in population.curvature:
            estimate = population.curvature[member]
            if id(estimate) not in entries:
                tensors = [part.clone() for part in estimate or ()]
                entries[id(estimate)] = {"members": [], "tensors": tensors}
            entries[id(estimate)]["members"].append(position)
    return list(entries.values())


def _decode_curvature(
    entries: Any, members: Indices, like: Tensor
) -> dict[int, tuple[Tensor, ...] | None]:
    shapes = [part.shape for part in Curvature.empty(like[:1], PAIRS)]
    curvature: dict[int, tuple[Tensor, ...] | None] = {}
    for entry in entries:
        tensors = tuple(part.to(like, copy=True) for part in entry["tensors"])
        if tensors and [part.shape for part in tensors] != shapes:
            raise ValueError("the L-BFGS pairs have another shape than the front")
        curvature |= dict.fromkeys(members[entry["members"]].tolist(), tensors or None)
    return curvature


def _encode_state(part: Any) -> Any:
    if isinstance(part, Population):
        return _encode_members(part)
    if hasattr(part, "_asdict"):
        return {key: _encode_state(x) for key, x in part._asdict().items()}
    return map_tensors(torch.clone, part)


def _decode_state(kind: Any, fields: Any, layout: Layout | None, like: Tensor, m: int) -> Any:
    def decoded(name: str, hint: Any) -> Any:
        stored = fields[name]
        if hint is Population:
            return _decode_members(stored, layout, like, m)
        if hasattr(hint, "_asdict"):
            return _decode_state(hint, stored, layout, like, m)
        if hint == Floats:
            return _on_host(stored)
        if hint is Tensor and stored.shape[-1:] != like.shape[-1:]:
            raise ValueError(f"the search's {name} has another shape than the front")
        # A float64 matrix stays on the CPU where the device cannot hold it.
        places = {torch.float64: where_float64(like[:0]).device, like.dtype: like.device}
        return map_tensors(lambda x: x.to(places.get(x.dtype, like.device), copy=True), stored)

    hints = get_type_hints(kind)
    return kind(**{name: decoded(name, hints[name]) for name in fields})


def _encode_members(population: Population) -> dict[str, Any]:
    members = map_tensors(torch.clone, [member._asdict() for member in population.members])
    return {"members": members} | _as_tensors({name: getattr(population, name) for name in _TABLES})


def _decode_members(content: Any, layout: Layout | None, like: Tensor, m: int) -> Population:
    stored, values = content["members"], _on_host(content["values"])
    points = [member["point"].to(like.device, copy=True) for member in stored]
    if values.shape != (len(points), m) or any(point.shape != like.shape[1:] for point in points):
        raise ValueError("a set of members has another shape than the front")
    buffers = read_buffers([x["buffers"] for x in stored], len(points), layout, like.device)
    table = _unconstrained(len(points)) | _on_host({x: content[x] for x in _TABLES if x in content})
    return Population.of(list(map(Member, points, buffers)), *(table[name] for name in _TABLES))


def _unconstrained(count: int) -> dict[str, Any]:
    return {"constraints": np.empty((count, 0)), "violation": np.zeros(count)}


def _on_host(tree: Any) -> Any:
    return map_tensors(lambda tensor: tensor.cpu().numpy().copy(), tree)


def _as_tensors(tree: Any) -> Any:
    """Leave only what a safe load accepts: no NumPy array or number, and no fraction."""
    if isinstance(tree, dict):
        return {key: _as_tensors(item) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_as_tensors(item) for item in tree]
    return torch.from_numpy(tree.copy()) if isinstance(tree, np.ndarray) else plain(tree)
