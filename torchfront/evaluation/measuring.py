"""Measuring finished members on any objectives and data, as the optimizer would."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from ..base.box import Box
from ..base.budget import Budget
from ..base.precision import without_autocast
from ..base.ranks import Ranks
from ..loading.data import Data
from ..models.backends import Loop
from ..models.function import Function
from ..models.layout import Layout
from ..models.outputs import Outputs
from ..sets.member import Member
from .batching import settle_scoring
from .evaluator import Evaluator


@without_autocast()
def measure(
    objectives: Callable[..., Any],
    source: Any,
    members: list[Member],
    layout: Layout | None,
    outputs: Outputs,
    rows_only: bool = False,
) -> Tensor:
    """Return the rows ``[N, m + c]``. The ``outputs`` learn what they stand for."""
    if layout:
        if not isinstance(objectives, nn.Module):
            raise TypeError("the members are weights: pass a module or Objectives(model, fn)")
        state = objectives.state_dict()
        layout.require_fit(state, "the module")
        layout = layout if layout.fits_loss_of(objectives) else layout.without_loss()
        like, size = members[0].point, sum(layout.sizes)
        like = state.get(layout.names[0][0], like) if layout.names else like
        members = [Member(point[:size].to(like), own) for point, own in members]
    point = members[0].point
    data, box, alone = Data(source, point.device), Box.parse(None, point), Ranks()

    def attempt(tracked: bool, keep_graph: bool) -> Tensor:
        function = Function(objectives, layout, point.device, True, tracked, rows_only, outputs)
        function.expect(set().union(*(own for _, own in members)), host_noise=True)
        function.copy_data()
        loop, hooks = Loop(function, tracked), torch.autograd.graph.saved_tensors_hooks
        evaluator = Evaluator(function, data, loop, box, alone, Budget(alone))
        with nullcontext() if keep_graph else hooks(lambda tensor: None, _needs_graph):
            settle_scoring(function, data, members[0], box)
            return evaluator.one_by_one(members, loop)

    # Attention layers take another path unless the weights require a gradient, as they did in
    # training. The graph is kept only for a forward that calls autograd.
    for tracked, keep_graph in ((True, False), (True, True)):
        try:
            return attempt(tracked, keep_graph)
        except IndexError:
            if layout or rows_only:
                raise
            return measure(objectives, source, members, layout, outputs, True)  # As in x[:, 0].
        except RuntimeError as error:
            if "grad" not in str(error):
                raise
    return attempt(tracked=False, keep_graph=True)  # A measure may use NumPy.


def _needs_graph(packed: object) -> NoReturn:
    raise RuntimeError("the objectives call autograd")
