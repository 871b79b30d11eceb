"""The optimizer's state as tensors and plain values; docs/formats.md lists the entries."""

from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Indices
from ..base.constraints import MOST_LINEARISED
from ..base.precision import where_float64
from ..base.settings import Settings, plain
from ..base.storage import decoding, read, require_format
from ..base.trees import map_tensors
from ..base.types import DirectionName, PathLike
from ..directions.curvature import Curvature
from ..method.history import History
from ..method.quasi_newton import PAIRS
from ..models.function import Function
from ..models.layout import Layout, read_buffers
from ..models.outputs import Outputs
from ..search.deterministic.depth import Depth
from ..search.deterministic.planner import SearchState
from ..search.scouts.protocol import Carryover
from ..search.stochastic.origin import Origin
from ..search.stochastic.plan import Plan
from ..search.stochastic.steps import Rates
from ..sets.member import Buffers, Member
from ..sets.population import COLUMNS, Population
from ..sets.region import Region
from .state import Indicator, State

_FORMAT, _VERSION = "torchfront checkpoint", 5
_TABLES = ("values", "constraints", "violation")
_PLAN_ARCHIVES = ("trunk", "parents")
# The share of a scale that the step size of version 2 is taken to be.
_VERSION_2_STEP = 0.05


def encode(state: State, function: Function, settings: Settings) -> dict[str, Any]:
    pool, history, live = state.pool, state.history, state.history.live
    differentiated = live[pool.has_jacobian(live)]
    on_host = {
        "members": {name: getattr(pool, name)[live] for name in COLUMNS},
        "differentiated": np.searchsorted(live, differentiated),
        "fronts": [np.searchsorted(live, front) for front in history.fronts],
        "reference_set": np.searchsorted(live, history.reference_set),
        "nadir": history.nadir,
        "scout_notes": state.search.carryover.notes,
        "frame": state.region and vars(state.region),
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
        "piloted": state.piloted,
        "points": pool.points(live),
        "jacobians": pool.jacobians(differentiated),
        "curvature": _encode_curvature(pool, live),
        "scout_tensors": map_tensors(torch.clone, state.search.carryover.tensors),
        "depth": state.search.depth and map_tensors(torch.clone, vars(state.search.depth)),
        "buffers": map_tensors(torch.clone, [pool.members[i].buffers for i in live]),
        "early_stopping": bool(state.early_stopping),
        "validation": _encode_archive(state.validation) if state.validation else None,
        "plan": state.plan and _encode_plan(state.plan),
    }
    return _as_tensors(content | on_host)


class Saved(NamedTuple):
    state: State
    layout: Layout | None
    names: tuple[str, ...]
    version: int
    roles: dict[str, Any]
    """The arguments that say what is maximised and what is constrained."""


def decode(content: Any, label: str, device: torch.device) -> Saved:
    """Read a checkpoint of any version, or raise a ValueError."""
    require_format(content, _FORMAT, _VERSION, label)
    with decoding(label):
        if content["version"] == 1:
            content = _from_version_1(content)
        if content["version"] <= 2:
            content = _from_version_2(content)
        if content["version"] <= 4:
            content = _from_version_4(content)
        layout = content["layout"] and Layout.decode(content["layout"], device)
        points, names = content["points"].to(device), tuple(content["names"])
        state = _state(content, points, layout, len(names))
        roles = content.get("roles", Outputs().describe())
        return Saved(state, layout, names, content["version"], dict(roles))


def _from_version_1(content: Any) -> dict[str, Any]:
    """Its members share all buffers, and it kept no validation front."""
    buffers: list[Buffers] = [{}] * len(content["points"])
    return {
        **content,
        "buffers": buffers,
        "early_stopping": False,
        "validation": None,
        "plan": None,
    }


def _from_version_2(content: Any) -> dict[str, Any]:
    """Its ``roomy`` region had the user's reference for its horizon."""
    plan, frame = content["plan"], content["frame"] and dict(content["frame"])
    if frame and frame.pop("roomy", False):
        frame |= {"goal": frame["horizon"], "horizon": frame["reference"], "given": False}
    content = {**content, "frame": frame, "plan": plan and _plan_from_version_2(plan)}
    constrained = content["members"].get("constraints", torch.empty(0)).numel() > 0
    return _constrained_from_version_2(content) if constrained else content


def _from_version_4(content: Any) -> dict[str, Any]:
    """Its members took steepest steps alone, and its shares of the effort are no longer used."""
    settled = torch.zeros(len(content["points"]), dtype=torch.bool)
    return {**content, "members": {**content["members"], "settled": settled}, "curvature": []}


def _constrained_from_version_2(content: Any) -> dict[str, Any]:
    """Its θ ignored the constraints, and its plan had other units for them. Both are found anew."""
    members = content["members"]
    (count, m), c = members["values"].shape, members["constraints"].shape[1]
    unsolved = {
        "solved": torch.zeros(count, dtype=torch.bool),
        "theta": torch.full((count,), -torch.inf),
        "weights": torch.zeros(count, m + min(c, MOST_LINEARISED)),
    }
    none = {"differentiated": torch.arange(0), "jacobians": content["jacobians"][:0]}
    return {**content, **none, "members": members | unsolved, "plan": None}


def _plan_from_version_2(plan: Any) -> dict[str, Any]:
    """Its one step size served all tensors, and it kept no origin: decay now holds the trunk."""
    (step, decay), point = plan["rates"], plan["trunk"]["members"][0]["point"]
    origin = {"point": point, "scales": torch.full_like(point, step / _VERSION_2_STEP)}
    trunk, branches, blends = plan["yields"].tolist()
    return {
        **plan,
        "origin": origin,
        "rates": [_VERSION_2_STEP, decay],
        "yields": plan["yields"].new_tensor([trunk, branches, 0, blends]),
        "spreads": plan["units"][:0],
        "multipliers": plan["units"].new_empty(2, 0),
    }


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
        if isinstance(settings["sigma"], str):
            del settings["sigma"]
        if settings.get("direction") not in (None, *get_args(DirectionName)):
            del settings["direction"]
    return settings


def _state(content: Any, points: Tensor, layout: Layout | None, m: int) -> State:
    def host(key: str) -> Any:
        return _on_host(content[key])

    table = _unconstrained(len(points)) | host("members")
    buffers = read_buffers(content["buffers"], len(points), layout, points.device)
    stored = list(map(Member, torch.unbind_copy(points), buffers))
    pool, members = Population.of(stored, *map(table.get, _TABLES)), np.arange(len(points))
    for name in COLUMNS:
        getattr(pool, name)[members] = table[name]
    if len(differentiated := members[host("differentiated")]):
        pool.store_jacobians(differentiated, content["jacobians"].to(points.device))
    pool.curvature = _decode_curvature(content["curvature"], members, points)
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
        search=SearchState(
            Carryover(host("scout_notes"), tensors),
            content.get("depth") and _decode_depth(content["depth"], points.device),
        ),
        region=content["frame"] and Region(**host("frame")),
        indicator=content["gauge"] and Indicator(**host("gauge")),
        piloted=bool(content["piloted"]),
        record=host("record"),
        idle=int(content["idle"]),
        validation=content["validation"]
        and _decode_archive(content["validation"], layout, points, m),
        plan=content["plan"] and _decode_plan(content["plan"], layout, points, m),
        early_stopping=bool(content["early_stopping"]),
    )


def _encode_curvature(pool: Population, live: Indices) -> list[dict[str, Any]]:
    """Store each estimate once, with the positions of the members that share it."""
    entries: dict[int, dict[str, Any]] = {}
    for position, member in enumerate(live.tolist()):
        if member in pool.curvature:
            estimate = pool.curvature[member]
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


def _decode_depth(content: Any, device: torch.device) -> Depth:
    point = content["point"].to(device, copy=True)
    # A float64 matrix stays on the CPU where the device cannot hold it.
    curvature = [
        part.to((point if part.dtype == point.dtype else where_float64(point)).device, copy=True)
        for part in content["curvature"]
    ]
    arrays = _on_host({name: content[name] for name in ("sizes", "tilts", "path")})
    return Depth(**{**content, **arrays, "point": point, "curvature": curvature})


def _encode_archive(archive: Population) -> dict[str, Any]:
    members = map_tensors(torch.clone, [member._asdict() for member in archive.members])
    return {"members": members} | _as_tensors({name: getattr(archive, name) for name in _TABLES})


def _decode_archive(content: Any, layout: Layout | None, like: Tensor, m: int) -> Population:
    stored, values = content["members"], _on_host(content["values"])
    points = [member["point"].to(like.device, copy=True) for member in stored]
    if values.shape != (len(points), m) or any(point.shape != like.shape[1:] for point in points):
        raise ValueError("a set of members has another shape than the front")
    buffers = read_buffers([x["buffers"] for x in stored], len(points), layout, like.device)
    table = _unconstrained(len(points)) | _on_host({x: content[x] for x in _TABLES if x in content})
    return Population.of(list(map(Member, points, buffers)), *(table[name] for name in _TABLES))


def _unconstrained(count: int) -> dict[str, Any]:
    return {"constraints": np.empty((count, 0)), "violation": np.zeros(count)}


def _encode_plan(plan: Plan) -> dict[str, Any]:
    archives = {name: _encode_archive(getattr(plan, name)) for name in _PLAN_ARCHIVES}
    origin = map_tensors(torch.clone, plan.origin._asdict())
    rates = [float(rate) for rate in plan.rates]
    return _as_tensors(vars(plan) | archives | {"origin": origin, "rates": rates})


def _decode_plan(content: Any, layout: Layout | None, like: Tensor, m: int) -> Plan:
    archives = {name: _decode_archive(content[name], layout, like, m) for name in _PLAN_ARCHIVES}
    origin = Origin(
        *(content["origin"][name].to(like.device, copy=True) for name in Origin._fields)
    )
    if any(part.shape != like.shape[1:] for part in origin):
        raise ValueError("the origin has another shape than the front")
    rest = _on_host({name: content[name] for name in content.keys() - {*archives, "origin"}})
    return Plan(**rest | archives | {"origin": origin, "rates": Rates(*content["rates"])})


def _on_host(tree: Any) -> Any:
    return map_tensors(lambda tensor: tensor.cpu().numpy().copy(), tree)


def _as_tensors(tree: Any) -> Any:
    """Leave only what a safe load accepts: no NumPy array or number, and no fraction."""
    if isinstance(tree, dict):
        return {key: _as_tensors(item) for key, item in tree.items()}
    if isinstance(tree, list):
        return [_as_tensors(item) for item in tree]
    return torch.from_numpy(tree.copy()) if isinstance(tree, np.ndarray) else plain(tree)
