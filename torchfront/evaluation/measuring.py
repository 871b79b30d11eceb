"""Measuring finished members on any objectives and data, as the optimizer would."""

from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from ..base.arrays import Floats, to_host
from ..base.box import Box
from ..base.budget import Budget
from ..base.precision import without_autocast
from ..base.ranks import Ranks
from ..base.warn import warn
from ..loading.data import Data
from ..models.backends import Loop
from ..models.function import Function
from ..models.layout import Layout
from ..models.outputs import Outputs
from ..models.state import Attributes
from ..sets.member import Member
from .batching import differ, draws_noise, no_mean_at, resettled, settle_scoring
from .chunks import settle_chunks
from .evaluator import Evaluator

UNREPEATABLE = (
    "two evaluations of one point differ, so members' values cannot be compared: the objectives "
    "keep state between calls, such as a counter or a metric that is never reset, or there are "
    "private generators in the model or the data, which torchfront cannot seed"
)


@without_autocast()
def measure(
    objectives: Callable[..., Any],
    source: Any,
    members: list[Member],
    layout: Layout | None,
    outputs: Outputs,
    stored: Floats,
    rows_only: bool = False,
) -> Tensor:
    """Return the rows ``[N, m + c]``. The ``outputs`` learn what they stand for.

    The members were chosen on one random draw, which would flatter them on new rows. So it is used
    only where it gives the first one's ``stored`` values again.
    """
    if layout:
        if not isinstance(objectives, nn.Module):
            raise TypeError("the members are weights: pass a module or Objectives(model, fn)")
        state = objectives.state_dict()
        layout.require_fit(state, "the module")
        layout = layout.with_frozen(state, "the front")
        layout = layout if layout.fits_loss_of(objectives) else layout.without_loss()
        like, size = members[0].point, sum(layout.sizes)
        like = state.get(layout.names[0][0], like) if layout.names else like
        members = [Member(point[:size].to(like), own) for point, own in members]
    point = members[0].point
    given, box, alone = Data(source, point.device), Box.parse(None, point), Ranks()
    attributes = Attributes(objectives)

    def attempt(tracked: bool, keep_graph: bool) -> Tensor:
        function = Function(objectives, layout, point.device, True, tracked, rows_only, outputs)
        function.expect(set().union(*(own for _, own in members)), host_noise=True)
        function.copy_data()
        trial = Function(objectives, layout, point.device, True, tracked, rows_only, copy(outputs))
        loop, hooks = Loop(function, tracked), torch.autograd.graph.saved_tensors_hooks

        def rows_of(some: list[Member], data: Data) -> Tensor:
            return Evaluator(function, data, loop, box, alone, Budget(alone)).one_by_one(some, loop)

        def settled_rows() -> tuple[Tensor, bool]:
            """Also say whether the first member, measured again after the others, is the same."""
            settle_scoring(function, data := copy(given), first := members[0], box)
            if draws_noise(function, data, first):
                again = to_host(rows_of([first], data))[0, : len(outputs.names)]
                data.role = data.role if _same(again, stored) else "evaluate"
            rows = rows_of([*members, first], data)
            rows, steady = rows[:-1], _same(*to_host(rows[[0, -1]]))
            if steady and (i := no_mean_at(function, data, members, to_host(rows))) is not None:
                rows = rows_of(members, resettled(function, data, members[i]))
            return rows, steady

        settle_chunks(trial, given, members[0], box)
        with nullcontext() if keep_graph else hooks(lambda tensor: None, _needs_graph):
            rows, steady = settled_rows()
            if not steady:  # Such as a metric that is never reset.
                function.before_call = attributes.restore
                rows, steady = settled_rows()
                attributes.restore()
        if not steady:
            warn(UNREPEATABLE)
        return rows

    # Attention layers take another path unless the weights require a gradient, as they did in
    # training. The graph is kept only for a forward that calls autograd.
    for tracked, keep_graph in ((True, False), (True, True)):
        try:
            return attempt(tracked, keep_graph)
        except IndexError:
            if layout or rows_only:
                raise
            return measure(objectives, source, members, layout, outputs, stored, True)  # x[:, 0]
        except RuntimeError as error:
            if "grad" not in str(error):
                raise
    return attempt(tracked=False, keep_graph=True)  # A measure may use NumPy.


def _same(a: Floats, b: Floats) -> bool:
    return a.shape == b.shape and not differ(a, b).any()


def _needs_graph(packed: object) -> NoReturn:
    raise RuntimeError("the objectives call autograd")
