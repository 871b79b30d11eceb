"""Bringing a checkpoint of an earlier version into the present form."""

from typing import Any

import torch

from ..base.constraints import MOST_LINEARISED
from ..sets.member import Buffers

# The share of a scale that the step size of version 2 is taken to be.
_VERSION_2_STEP = 0.05


def migrated(content: Any) -> Any:
    steps = {
        1: _from_version_1,
        2: _from_version_2,
        4: _from_version_4,
        5: _from_version_5,
        6: _from_version_6,
        7: _from_version_7,
    }
    for version, migrate in steps.items():
        if content["version"] <= version:
            content = migrate(content)
    return content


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
    """Its ``roomy`` frame had the user's reference for its ``horizon``."""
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
    """It had one step size for all tensors, and no origin: the central run's member is one."""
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


def _from_version_5(content: Any) -> dict[str, Any]:
    """It had entries of its own for each part of the search, and other names."""
    frame, states = content["frame"] and dict(content["frame"]), {}
    if frame:
        frame["nadir"] = frame.pop("horizon")
    if content["scout_tensors"]:
        ends, curvature = content["scout_notes"]["ends"], content["scout_tensors"]
        states["local search"] = {"values": ends, "curvature": curvature}
    if depth := dict(content.get("depth") or {}):
        states["weighted sum"] = {"factors": depth.pop("tilts"), **depth}
    if plan := content["plan"]:
        states |= _from_plan(plan)
    renamed = {
        "normalization": frame,
        "indicator": content["gauge"],
        "complete": content["piloted"],
    }
    return {**content, **renamed, "search": states, "credit": 0.0, "proposers": []}


def _from_plan(plan: Any) -> dict[str, Any]:
    (learning_rate, weight_decay), (at_lower, at_upper) = plan["rates"], plan["multipliers"]
    return {
        "training": {
            "origin": plan["origin"]["point"],
            "scales": plan["origin"]["scales"],
            "parents": plan["parents"],
            "units": plan["units"],
            "work": plan["steps"],
            "gains": plan["yields"],
        },
        "central run": {
            "member": plan["trunk"],
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
            "perturbation": plan["challenge"],
            "spreads": plan["spreads"],
            "multipliers": at_upper - at_lower,
        },
        "fine-tuning": {"gains": plan["promise"]},
    }


def _from_version_6(content: Any) -> dict[str, Any]:
    """Its central run began a new epoch and optimizer each turn, on Shampoo's own exponent."""
    if not (central := dict(content["search"].get("central run", {}))):
        return dict(content)
    hyperparameters = {key: central.pop(key) for key in ("learning_rate", "weight_decay")}
    central |= {
        "hyperparameters": hyperparameters | {"exponent": 1 / 4},
        "place": {"epoch": content["step"], "batch": 0},
        "optimizer": {"steps": 0, "tensors": []},
        "retry": {"members": [], "values": central["member"]["values"][:0]},
    }
    states = {"central run": central, "training": content["search"]["training"] | {"heads": []}}
    return {**content, "search": content["search"] | states}


def _from_version_7(content: Any) -> dict[str, Any]:
    """It scored on all rows, and kept nothing of an interrupted step.

    Scripts read the reference point from the entry that all released versions have.
    """
    return {**content, "gauge": content["indicator"], "samples": [0, 0], "interrupted": None}
