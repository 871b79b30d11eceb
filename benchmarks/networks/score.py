"""The one score that every method gets."""

import copy
from collections.abc import Iterable, Mapping

import moocore
import numpy as np
from torch import Tensor

from benchmarks.networks.tasks import Task


def measure(task: Task, members: Iterable[Mapping[str, Tensor]]) -> np.ndarray:
    """Return the values `[N, m]` of state dicts, on the held-out rows if the task has them."""
    module = copy.deepcopy(task.objectives)
    rows = []
    for member in members:
        module.load_state_dict(member)
        # Gradients stay on, since a physics-informed loss takes derivatives in forward.
        values = module(*(task.held_out or task.data))
        rows.append([values[name].item() for name in task.reference])
    return np.array(rows)


def hypervolume(values: np.ndarray, reference: Mapping[str, float]) -> float:
    """Return the share of the box from zero to `reference` that `values [N, m]` dominate."""
    scaled = values / np.array(list(reference.values()))
    # This also drops the NaN of a diverged run.
    inside = scaled[(scaled < 1).all(axis=1)]
    return float(moocore.hypervolume(inside, ref=np.ones(len(reference)))) if len(inside) else 0.0
