"""Naming the outputs whose gradients are not finite. Training passes over those entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import to_host
from ..evaluation.problem import CountedProblem
from ..loading.batch import Place
from ..loading.data import Data
from ..sets.member import Member

_TOPIC = "gradient"


class TrainingStep(NamedTuple):
    place: Place
    """In the data, after its batch."""
    sums: list[Tensor]
    """Of its gradients, still on the device."""


def warn_of_lost_gradients(
    problem: CountedProblem,
    data: Data,
    steps: Sequence[TrainingStep],
    ends: Sequence[Member],
    seed: int,
) -> None:
    """Look again at the last batch of these ``steps`` whose gradient was not finite.

    That is done where a run ``ends`` with finite values. So it is no fault if a run has diverged,
    or has since left a point without a gradient, as 0 is for ``sqrt``.
    """
    places = [place for place, sums in steps for _ in sums]
    if not (ends and places) or problem.has_warned(_TOPIC):
        return
    sums = to_host(torch.stack([one for step in steps for one in step.sums]))
    if not len(faulty := np.flatnonzero(~np.isfinite(sums))):
        return
    epoch, after = places[faulty[-1]]
    with data.read_on(Place(epoch, after - 1), seed) as batches:
        batch, _ = next(batches)
    outputs = problem.function.outputs
    how = {"noise": seed, "training": True, "columns": outputs.sample}
    values, jacobian = problem.slopes_on(batch, ends[0], **how)
    if not (lost := np.isfinite(values) & ~np.isfinite(to_host(jacobian.sum(1)))).any():
        return
    share = len({places[i] for i in faulty}) / len(steps)
    problem.warn_once(
        _TOPIC,
        f"the gradient of {[outputs.labels[j] for j in outputs.sample[lost]]} is not finite "
        f"although the value is, and {share:.0%} of the last {len(steps)} training steps lost "
        "some or all of theirs; look for a NaN that is masked after it was used, as with "
        "torch.where, or for sqrt, log or a division at 0",
        RuntimeWarning,
    )
